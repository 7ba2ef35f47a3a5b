"""Detector weights, C⁻¹, and the horns that some settings need."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from madam.errors import InputError
from madam.model import Weighting
from madam.timelines.dataset import Detector
from madam.timelines.observations import ObservationGroup
from madam.timelines.timelines import Timelines

# The letter that tells the two detectors of a horn apart: 19a, LFI27M, 0A_T, D0A-150.
_ARM = re.compile(r"(.+?)[ABTMSab]([-_]\d+)?")


def horn_of(name: str) -> str:
    match = _ARM.fullmatch(name)
    return f"{match[1]}*{match[2] or ''}" if match else ""


Mates = dict[int, list[int]]  # by row: all rows of its horn, itself included; only where there are several


def _mates(group: ObservationGroup, elsewhere: Sequence[str], key: str) -> Mates:
    members = defaultdict(list)
    for row, each in group.detectors.items():
        members[each.horn or horn_of(each.name)].append(row)
    members.pop("", None)
    for name in elsewhere:
        if horn_of(name) in members:
            raise InputError(
                f"{key} needs both detectors of a horn on the same rank, and {name!r} is apart. Keep them together."
            )
    return {row: rows for rows in members.values() if len(rows) > 1 for row in rows}


def horn_mates(
    groups: Sequence[ObservationGroup], weighting: Weighting, everyone: Sequence[str], warn: Callable[[str], None]
) -> list[Mates]:
    """For each group; empty unless the weighting needs them. `everyone` names all ranks' detectors."""
    if weighting.mode != 2 and not weighting.flag_by_horn:
        return [{} for _ in groups]
    key = "flag_by_horn = T" if weighting.flag_by_horn else "mode_detweight = 2"
    own = {each.name for group in groups for each in group.detectors.values()}
    elsewhere = sorted(set(everyone) - own)
    mates = [_mates(group, elsewhere, key) for group in groups]
    if own and not any(mates):
        warn(
            f"{key} has no effect: no two detectors share a horn. A horn is one point_ID, or two names that differ "
            "in a last letter A/B, a/b, T/B or M/S."
        )
    return mates


@dataclass(frozen=True)
class Weights:
    """One detector's weight from each of the samples `starts` on."""

    starts: np.ndarray
    values: np.ndarray

    def at(self, samples: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.starts, samples, "right") - 1]


def _variances(detector: Detector) -> Weights:
    starts, sigmas = zip(*((each.start, each.sigma) for each in detector.noise), strict=True)
    return Weights(np.array(starts), np.square(sigmas, dtype=float))


def _mean_of_horn(own: Weights, horn: Sequence[Weights]) -> Weights:
    starts = np.unique(np.concatenate([each.starts for each in horn]))
    members, used = np.array([each.at(starts) for each in horn]), np.isfinite(own.at(starts))
    counted = np.isfinite(members) | ~used  # a skipped mate does not count
    return Weights(starts, np.mean(members, axis=0, where=counted))


def _horn_variances(groups: Sequence[ObservationGroup], mates: Sequence[Mates], rows: int) -> list[Weights]:
    found: list[list[Weights]] = [[] for _ in range(rows)]
    for group, horns in zip(groups, mates, strict=True):
        own = {row: _variances(each) for row, each in group.detectors.items()}
        absent = Weights(np.array([group.start]), np.array([np.inf]))
        for row, parts in enumerate(found):
            horn = [own[mate] for mate in horns.get(row, ())]
            parts.append(_mean_of_horn(own[row], horn) if horn else own.get(row, absent))
    return [
        Weights(np.concatenate([each.starts for each in parts]), np.concatenate([each.values for each in parts]))
        for parts in found
    ]


def detector_weights(timelines: Timelines, mode: int, mates: Sequence[Mates]) -> list[Weights]:
    """For each row, by `mode_detweight`."""
    if mode == 2:
        variances = _horn_variances(timelines.observations.groups, mates, len(timelines.detectors))
    else:
        variances = [_variances(each) for each in timelines.detectors]
    return [
        Weights(each.starts, 1.0 * np.isfinite(each.values) if mode == 1 else 1 / each.values) for each in variances
    ]
