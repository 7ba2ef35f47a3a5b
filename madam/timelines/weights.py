"""Detector weights, C⁻¹, and the horns that some settings need."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.timelines.dataset import Detector

# The letter that tells the two detectors of a horn apart: 19a, LFI27M, 0A_T, D0A-150.
_ARM = re.compile(r"(.+?)[ABTMSab]([-_]\d+)?")


def horn_of(name: str) -> str:
    match = _ARM.fullmatch(name)
    return f"{match[1]}*{match[2] or ''}" if match else ""


def horn_mates(
    detectors: Sequence[Detector], settings: Settings, everyone: Sequence[str], warn: Callable[[str], None]
) -> list[list[int]]:
    """For each detector, all those of its horn, itself included. `everyone` names all ranks' detectors."""
    alone = [[d] for d in range(len(detectors))]
    if settings.mode_detweight != 2 and not settings.flag_by_horn:
        return alone
    key = "flag_by_horn = T" if settings.flag_by_horn else "mode_detweight = 2"
    horns = [each.horn or horn_of(each.name) for each in detectors]
    members = defaultdict(list)
    for detector, horn in enumerate(horns):
        members[horn].append(detector)
    members.pop("", None)
    for name in sorted(set(everyone) - {each.name for each in detectors}):
        if horn_of(name) in members:
            raise InputError(
                f"{key} needs both detectors of a horn on the same rank, and {name!r} is apart. Keep them together."
            )
    mates = [members.get(horn, own) for horn, own in zip(horns, alone, strict=True)]
    if mates == alone and alone:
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


def detector_weights(detectors: Sequence[Detector], mode: int, mates: Sequence[Sequence[int]]) -> list[Weights]:
    variances = [
        Weights(np.array([n.start for n in each.noise]), np.array([n.sigma**2 for n in each.noise], float))
        for each in detectors
    ]
    result = []
    for detector, own in enumerate(variances):
        group = [variances[mate] for mate in mates[detector]] if mode == 2 else [own]
        starts = np.unique(np.concatenate([each.starts for each in group]))
        members, used = np.array([each.at(starts) for each in group]), np.isfinite(own.at(starts))
        counted = np.isfinite(members) | ~used  # a skipped mate does not count
        variance = np.mean(members, axis=0, where=counted)
        result.append(Weights(starts, used.astype(float) if mode == 1 else 1 / variance))
    return result
