"""The one unit in which a run sums its components, and the factors that bring files and noise models to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.formats import units
from madam.timelines.selection import first_sum

RECALIBRATION = 0.1  # a weight this close to ±1 leaves the unit as it is; any other may be meant to convert it
UNCONVERTED = 30.0  # a weight that is this many times off the factor between two units does not convert them

Stored = tuple[str, str]  # a component, and a unit in which some of its files are


@dataclass(frozen=True)
class SignalUnits:
    unit: str  # of the sum; empty where unknown
    scales: Mapping[Stored, float]  # they apply beside the components' weights
    multiple_of: tuple[str, float] = ("", 1.0)  # the sum is this many times a signal in that unit
    notes: Sequence[str] = field(default_factory=list)
    warnings: Sequence[str] = field(default_factory=list)

    def scale(self, component: str, unit: str) -> float:
        return self.scales.get((component, unit), 1.0)

    def converted(self, values: np.ndarray, component: str, unit: str) -> np.ndarray:
        scale = self.scale(component, unit)
        return values if scale == 1 else np.multiply(values, scale, dtype=np.float64)

    def noise_factor(self, noise_unit: str) -> float | None:
        """What brings a sigma that the files state to the scale of the sum."""
        unit, weight = self.multiple_of
        factor = units.factor(noise_unit, unit) if unit else None
        return factor and factor * weight

    def unscaled_noise(self, noise_unit: str) -> str:
        """A warning, for when there is no such factor."""
        if self.unit:
            cause, remedy = f"the signal is in {self.unit}", "Give sigma in dataset.detectors"
        else:
            cause, remedy = (
                "the weighted sum of the components has no known unit",
                "Name it with unit_tod, or give sigma",
            )
        return f"The files' noise is in {noise_unit}, and {cause}. The covariance may be off by a factor. {remedy}."


def _keeps_unit(weight: float) -> bool:
    return abs(abs(weight) - 1) <= RECALIBRATION


def _renamed(named: Mapping[Stored, str], weights: Mapping[str, float], unit_tod: str) -> list[str]:
    for (component, unit), where in named.items():
        factor = units.factor(unit, unit_tod)
        if _keeps_unit(weights[component]) and factor not in (None, 1):
            return [
                f"{where} is in {unit}, and unit_tod = {unit_tod} only renames that. "
                f"To convert it, give the component the weight {factor:g}."
            ]
    return []


def _multiple_of(unit: str, own_units: Mapping[str, str], summed: Mapping[str, float]) -> tuple[str, float]:
    """One weight for all that is summed scales the noise too."""
    kinds = {
        (unit if _keeps_unit(weight) else own_units.get(name, ""), abs(weight))
        for name, weight in summed.items()
        if weight
    }
    return kinds.pop() if len(kinds) == 1 else (unit, 1.0)


def reconcile(found: Mapping[Stored, str], weights: Mapping[str, float], settings: Settings) -> SignalUnits:
    """`found` names a file for each, the earliest first. The first component's first file sets the unit."""
    named = {key: where for key, where in found.items() if units.is_stated(key[1]) and weights[key[0]]}
    summed = {name: weights[name] for name in first_sum(settings, list(weights)) if name in weights}
    own_units = dict(reversed(named.keys()))
    candidates = [name for name in (*summed, *weights) if name in own_units and _keeps_unit(weights[name])]
    leader = min(candidates, key=lambda name: weights[name] != 1, default="")
    unit = own_units.get(leader, "")
    multiple_of = _multiple_of(unit, own_units, summed)
    if settings.unit_tod:
        if units.factor(settings.unit_tod, "K") or not multiple_of[0]:
            multiple_of = settings.unit_tod, 1.0
        return SignalUnits(settings.unit_tod, {}, multiple_of, warnings=_renamed(named, weights, settings.unit_tod))

    scales, notes, warnings = dict[Stored, float](), [], []
    for (component, stored), where in named.items():
        weight = weights[component]
        model = leader if _keeps_unit(weight) and units.factor(own_units[component], unit) else component
        model = leader if weight == 1 else model
        wanted = own_units[model]
        scale = units.factor(stored, wanted)
        if scale is None:
            raise InputError(
                f"{named[model, wanted]} is in {wanted} and {where} in {stored}: the units differ, and do not convert. "
                "Give one component a weight that converts it, or set unit_tod if they mean the same."
            )
        if scale != 1:
            scales[component, stored] = scale
            notes.append(f"{where} and files like it are converted from {stored} to {wanted}.")
        needed = units.factor(wanted, unit) if unit else None
        if needed not in (None, 1) and needed and not 1 / UNCONVERTED < abs(weight) / needed < UNCONVERTED:
            warnings.append(
                f"{where} is in {stored} and the map in {unit}. Its weight, {weight:g}, is taken to convert that, "
                f"which needs the factor {needed:g}. Correct the weight, or set unit_tod."
            )
    return SignalUnits(unit, scales, multiple_of, notes, warnings)
