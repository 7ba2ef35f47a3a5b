"""What happened, for the summary and for the Python interface. Steps return their own, and these add up."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from madam.noise.fitting import NoiseEstimate
from madam.parallel.log import Log
from madam.products.kept_maps import KeptMap


@dataclass(frozen=True)
class Record:
    solves: list[dict[str, Any]] = field(default_factory=list)
    maps: list[dict[str, Any]] = field(default_factory=list)
    files: list[dict[str, str]] = field(default_factory=list)
    traffic: list[dict[str, int]] = field(default_factory=list)  # of each solve: the most that any rank holds or sends
    arrays: dict[str, KeptMap] = field(default_factory=dict)  # by kind, if kept
    baselines: dict[str, np.ndarray] = field(default_factory=dict)  # by detector, if kept
    templates: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)  # by name and detector, likewise
    couplings: dict[str, np.ndarray] = field(default_factory=dict)  # by detector
    streams: dict[str, np.ndarray] = field(default_factory=dict)  # by group
    gains: dict[str, np.ndarray] = field(default_factory=dict)  # by detector, as are the next three
    gain_errors: dict[str, np.ndarray] = field(default_factory=dict)
    sky_amplitudes: dict[str, np.ndarray] = field(default_factory=dict)
    sky_amplitude_errors: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # of what was decided for the user
    realisations: dict[int, KeptMap] = field(default_factory=dict)  # their destriped maps, if kept
    noise: dict[str, NoiseEstimate] = field(default_factory=dict)  # by detector, unless the stated one was used
    stuck: dict[str, np.ndarray] = field(default_factory=dict)  # by detector, (n, 2): samples that the estimate flags
    misfits: list[str] = field(default_factory=list)  # the kinds that estimating the noise showed

    def __add__(self, other: "Record") -> "Record":
        pairs = ((getattr(self, each.name), getattr(other, each.name)) for each in fields(self))
        return Record(*(ours | theirs if isinstance(ours, dict) else ours + theirs for ours, theirs in pairs))  # type: ignore[arg-type]

    @property
    def converged(self) -> bool:
        return all(each["converged"] for each in self.solves)

    @property
    def fit(self) -> dict[str, Any] | None:
        """That of all the data where there is one, or else the worst, as in `Goodness.entry`."""
        entries = [each for each in (*self.solves, *self.maps) if "fit" in each]  # earlier releases' marks have none
        fits = [each["fit"] for each in entries if not each["of"]] or [each["fit"] for each in entries]
        if not fits:
            return None
        worst = max(fits, key=lambda each: (each["good"] is False, each["chi2_per_dof"] or 0))
        misfits = sorted({*self.misfits, *(kind for each in fits for kind in each["misfits"])})
        return worst | {"good": False if misfits else worst["good"], "misfits": misfits}


def file_entry(kind: str, label: str, path: Path) -> dict[str, str]:
    return {"kind": kind, "of": label, "path": str(path.absolute())}


def wrote(kind: str, label: str, path: Path, log: Log) -> Record:
    log.say(f"  Wrote {path}")
    return Record(files=[file_entry(kind, label, path)])
