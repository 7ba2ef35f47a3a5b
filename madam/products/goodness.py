"""How well the model fits: χ² per degree of freedom, and the other reasons to doubt a map."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from madam.model import Weighting
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.timelines.timelines import Timelines

HIGHEST = 2.0  # χ² per degree of freedom, beside its own scatter: as much is unexplained as explained
SIGMAS = 5  # of that scatter
ROUNDING = 1e-12  # of yᵀC⁻¹y, from which χ² is found by subtraction
KNOWN_TO = 0.1  # of χ²


class Misfit(NamedTuple):
    kind: str  # as the summary lists it
    warning: str  # with the remedy


def warn_of(misfits: Iterable[Misfit], log: Log, label: str = "") -> list[str]:
    """Each kind once in a run. Returns the kinds."""
    kinds = []
    for kind, warning in misfits:
        log.warn(f"{label.capitalize()}: {warning}" if label else warning, kind)
        kinds.append(kind)
    return kinds


def is_scaled(timelines: Timelines, weighting: Weighting, team: Team) -> bool:
    """Collective: are the weights 1/σ²?"""
    relative = timelines.description.relative_weights and not weighting.is_measured
    return not team.max(int(relative or weighting.mode == 1))


@dataclass(frozen=True)
class Goodness:
    chi2: float
    dof: float
    energy: float  # yᵀC⁻¹y
    scaled: bool

    @property
    def per_dof(self) -> float | None:
        """None if nothing is left over, or if rounding hides it."""
        size = max(self.chi2, self.dof if self.scaled else 0)
        if self.dof < 1 or ROUNDING * self.energy > KNOWN_TO * size:
            return None
        return max(self.chi2, 0.0) / self.dof

    @property
    def too_high(self) -> bool:
        return self.scaled and self.per_dof is not None and self.per_dof > HIGHEST + SIGMAS * math.sqrt(2 / self.dof)

    @property
    def too_low(self) -> bool:
        """No fault, since a simulation may have no noise; but then χ² vouches for nothing."""
        return (
            self.scaled and self.per_dof is not None and self.per_dof < 1 / HIGHEST - SIGMAS * math.sqrt(2 / self.dof)
        )

    def __str__(self) -> str:
        if self.per_dof is None:
            reason = "there are as many unknowns as samples" if self.dof < 1 else "it is below the signal's rounding"
            return f"chi-square is not known: {reason}"
        remark = "" if self.scaled else "; it is unscaled, since the weights are only relative"
        if self.too_low:
            remark = "; the data have far less noise than sigma says"
        return f"chi-square per degree of freedom: {self.per_dof:.4g}, of {self.dof:,.0f} degrees{remark}"

    def complaint(self) -> str:
        return (
            f"The model does not fit the data: chi-square per degree of freedom is {self.per_dof:.3g}, "
            "so the map's errors are larger than its covariance says."
        )

    def entry(self, misfits: list[str]) -> dict[str, Any]:
        """For the summary. `good` is None where χ² cannot tell."""
        can_tell = self.scaled and self.per_dof is not None and not self.too_low
        return {
            "chi2_per_dof": self.per_dof,
            "dof": max(round(self.dof), 0),
            "scaled": self.scaled,
            "good": False if misfits or self.too_high else (True if can_tell else None),
            "misfits": misfits,
        }
