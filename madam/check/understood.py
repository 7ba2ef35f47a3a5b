"""What `madam check` understood of the data, for the user to compare with what they know."""

import numpy as np

from madam.config.keys import Settings
from madam.model import Model
from madam.parallel.log import size
from madam.parallel.team import Team
from madam.pointing.frames import FRAME_NAMES
from madam.pointing.grid import Healpix
from madam.timelines.plan import Plan
from madam.timelines.timelines import Timelines

PROBE = 1 << 13  # samples
PROBES = 1024  # data with no more than this many are read whole
NAMES_SHOWN = 24


def _flagged(timelines: Timelines, plan: Plan, team: Team) -> str:
    """Collective. Samples of a detector that is absent or has no weight are not counted."""
    start, stop = plan.layout.grid.period_edges[[0, -1]].tolist()
    rows, windows = plan.layout.rows, -(-(stop - start) // PROBE)
    count, counts = min(rows * windows, PROBES), np.zeros(2, np.int64)
    random = np.random.default_rng(0)  # an even stride could fall in step with the detectors or the scan
    picks = np.sort(random.choice(rows * windows, count, replace=False)).tolist()
    with team.together():
        for window, row in (divmod(pick, rows) for pick in picks[team.rank :: team.size]):
            span = start + window * PROBE, min(start + (window + 1) * PROBE, stop)
            used = plan.weights[row].at(np.arange(*span)) > 0
            if used.any():
                good = (timelines.pointing(row, *span, Healpix(1)).pixels >= 0) & np.isfinite(
                    timelines.signal(row, *span)
                )
                counts += np.count_nonzero(used & ~good), np.count_nonzero(used)
    bad, read = team.sum(counts).tolist()
    share = f"{100 * bad / max(read, 1):.2f} %"
    return f"{share} of the samples" if count == rows * windows else f"about {share}, from {read:,} samples"


def _pointing(timelines: Timelines, settings: Settings) -> str:
    description = timelines.description
    frame = FRAME_NAMES.get(description.frame, "unnamed (taken as ecliptic)" if settings.to_galactic else "unnamed")
    rotated = ", rotated to Galactic" * (settings.to_galactic and description.frame != "G")
    if timelines.nnz == 1:
        return f"{frame} frame{rotated}; intensity only"
    angles, maps = ("IAU" if iau else "COSMO" for iau in (description.iau_angles, description.iau_maps))
    stokes = "Q, U" if timelines.nnz == 2 else "I, Q, U"
    return f"{frame} frame{rotated}; {angles} angles, and maps of {stokes} in the {maps} convention"


def _extras(model: Model) -> str:
    found = [f"{each.size} templates of {each.name!r}" for each in model.templates]
    if modes := model.common_modes:
        groups = f"each {modes.column!r}" if modes.column else ", ".join(repr(each.name) for each in modes.sets)
        found.append(f"{modes.streams} common modes for {groups or 'all detectors'}")
    return "; ".join(found)


def understood(timelines: Timelines, plan: Plan, settings: Settings, team: Team) -> list[str]:
    """Collective."""
    names, description = plan.layout.all_names, timelines.description
    more = f" and {len(names) - NAMES_SHOWN} more" * (len(names) > NAMES_SHOWN)
    manoeuvres = f", {len(timelines.manoeuvres)} manoeuvres" * bool(timelines.manoeuvres.size)
    lines = [
        f"Detectors: {', '.join(names[:NAMES_SHOWN])}{more}",
        f"Time: {len(description.observations)} observations, {len(timelines.breaks)} gaps{manoeuvres}",
        f"Pointing: {_pointing(timelines, settings)}",
    ]
    if plan.model.has_extras:
        lines.append(f"Fitted with the baselines: {_extras(plan.model)}")
    if team.max(len(description.files)):  # rank 0 alone may have them
        table_bytes = description.summary.get("table_bytes")
        lines.append(f"Flagged: {_flagged(timelines, plan, team)}")
        if isinstance(table_bytes, int):
            lines.append(f"Files: {description.summary['files']}, with {size(table_bytes)} to read")
    return lines
