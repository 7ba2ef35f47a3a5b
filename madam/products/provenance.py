"""The cards that every FITS output carries."""

from collections.abc import Sequence
from typing import Any

from madam.config.keys import Settings
from madam.config.load import as_plain
from madam.products.headers import Card
from madam.timelines.timelines import Timelines
from madam.version import VERSION


def unit_of(timelines: Timelines, settings: Settings) -> str:
    return settings.unit_tod or timelines.description.unit


def provenance(timelines: Timelines, solves: Sequence[dict[str, Any]], settings: Settings) -> list[Card]:
    cards: list[Card] = [
        ("CREATOR", "madam-mapmaker", ""),
        ("VERSION", VERSION, ""),
        ("FSAMPLE", timelines.fsample, "Hz"),
        ("POLCCONV", "IAU" if timelines.description.iau_maps else "COSMO", "The sign of U"),
    ]
    if coordinates := timelines.pointer.coordinates:
        cards.append(("COORDSYS", coordinates, "E ecliptic, G Galactic, C equatorial"))
    if solves:
        converged = all(each["converged"] for each in solves)
        cards += [
            ("CONVERGD", converged, "CG reached cglimit" if converged else "CG DID NOT CONVERGE"),
            ("CGSTEPS", max(len(each["residuals"]) for each in solves), "CG steps taken"),
            ("CGRESID", max((each["residuals"] or [0.0])[-1] for each in solves), "Final r.r / r0.r0"),
        ]
    if known := [each["fit"]["chi2_per_dof"] for each in solves if each.get("fit", {}).get("chi2_per_dof")]:
        unscaled = "" if solves[-1]["fit"]["scaled"] else ", unscaled"
        cards.append(("CHI2DOF", max(known), f"Chi-square per degree of freedom{unscaled}"))
    plain = as_plain(settings)
    plain["dataset"] = plain["dataset"] and "(see the summary)"
    shown = (key for key, value in plain.items() if value not in (None, "", []) and not key.startswith("realisation"))
    return cards + [("HISTORY", f"{key} = {plain[key]}", "") for key in shown]
