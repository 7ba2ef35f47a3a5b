"""Another package's objects, mapped where they lie in memory. Each rank brings its own observations."""

import importlib
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.parallel.team import Team
from madam.timelines.dataset import Dataset, Description, Detector, Noise, Observation, Signal

# By the package of the object's class: a module with `communicator`, `known_detectors` and `open_objects`.
PACKAGES = {"litebird_sim": "madam.formats.litebird.live", "toast": "madam.formats.toast.live"}
_OF_FILES = ("files", "table_bytes", "listing_sha256")  # in a summary
_AGREED = ("fsample", "frame", "unit", "components", "velocity_frame")


def reader_of(given: Any) -> Any:
    """One of those modules, or None if it is no such object, nor a list of them."""
    first = given[0] if isinstance(given, (list, tuple)) and given else given
    packages = (each.__module__.partition(".")[0] for each in type(first).__mro__)
    return next((importlib.import_module(PACKAGES[each]) for each in packages if each in PACKAGES), None)


class _Idle(Dataset):
    """Of a rank without samples."""

    def __init__(self, description: Description) -> None:
        self.description = description

    def signal(self, observation: int, detector: int, component: str, start: int, stop: int) -> Signal:
        raise AssertionError("it has no samples")

    def plate(self, observation: int, start: int, stop: int) -> np.ndarray:
        return np.zeros(0)  # the ranks with samples say whether there is one


def _require_agreement(descriptions: list[Description]) -> None:
    for name in _AGREED:
        values = list(dict.fromkeys(str(getattr(each, name)) for each in descriptions))
        if len(values) > 1:
            raise InputError(f"The ranks' observations differ in {name}: {values[0]} and {values[1]}. Map them apart.")
    if len({each.summary.get("demodulated_in") for each in descriptions}) > 1:
        raise InputError("The ranks find different frames for the demodulated Q and U. Set dataset.demodulated_in.")


class _Share(NamedTuple):
    """What other ranks need to know of one rank's."""

    description: Description  # without its observations
    detectors: list[Detector]  # of the first, and left out
    times: tuple[float, float]  # at which the first and the last observation start

    @classmethod
    def of(cls, description: Description) -> "_Share":
        observations = description.observations
        left_out = [replace(each, noise=(Noise(math.inf),)) for each in observations[0].detectors]
        times = observations[0].start_time or 0.0, observations[-1].start_time or 0.0
        return cls(replace(description, observations=()), left_out, times)


def _order_warnings(shares: list[_Share], settings: Settings) -> list[str]:
    """Ranks with the same detectors make one timeline in the order of the ranks, whatever their times."""
    ends: dict[tuple[str, ...], float] = {}
    is_ordered = True
    for each in shares:
        names = tuple(detector.name for detector in each.detectors)
        is_ordered &= each.times[0] > ends.get(names, -math.inf)
        ends[names] = each.times[1]
    if is_ordered:
        return []
    remedy = "Give each rank one stretch of time, or map the saved files."
    if settings.gain_periods or settings.file_gains_apply:
        raise InputError(f"Gains need the observations in time order across the ranks, and these take turns. {remedy}")
    if settings.kfilter and settings.prior_span == "stream":
        return [f"The ranks' observations take turns in time, so the prior starts anew with each. {remedy}"]
    return []


def _require_usable(descriptions: list[Description], settings: Settings) -> None:
    if not descriptions:
        raise InputError("There are no samples to map. Check that the object has observations, with detectors in use.")
    _require_agreement(descriptions)
    weights = descriptions[0].components
    if settings.write_tod and (len(weights) > 1 or set(weights.values()) != {1}):
        raise InputError("write_tod destripes the timelines in place, so it needs one component. Name it with tod.")


def open_objects(reader: Any, given: Any, settings: Settings, team: Team) -> Dataset:
    """Collective."""
    if {"files", "format"} & set(settings.dataset or {}):
        raise InputError("dataset.files and dataset.format name files, and this call passes objects. Remove them.")
    with team.together():
        own = reader.known_detectors(given)
    known = list(dict.fromkeys(name for each in team.gather(own) for name in each))
    dataset: Dataset | None = reader.open_objects(given, known, settings, team)

    shares = list(filter(None, team.gather(_Share.of(dataset.description) if dataset else None)))
    _require_usable([each.description for each in shares], settings)
    first = shares[0]
    dataset = dataset or _Idle(replace(first.description, observations=[Observation(0, first.detectors)]))
    dataset.description = replace(
        dataset.description,
        nnz=max(each.description.nnz for each in shares),
        shared=False,
        files=frozenset(),
        summary={key: value for key, value in first.description.summary.items() if key not in _OF_FILES},
        warnings=[*dataset.description.warnings, *_order_warnings(shares, settings)],
    )
    return dataset
