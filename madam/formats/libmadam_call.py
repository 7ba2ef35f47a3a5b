"""The flat arrays of a libmadam call, checked and read in place."""

import collections
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.formats.numeric import numbers
from madam.timelines.dataset import Dataset, Description, Observation, Pixels, Signal

LEAST_GOOD = 1e-3  # a period with a smaller fraction of good samples is dropped


@dataclass(frozen=True)
class CallArrays:
    timestamps: np.ndarray
    pixels: np.ndarray  # (detectors, samples)
    weights: np.ndarray  # (detectors, samples, nnz)
    signal: np.ndarray

    @property
    def nnz(self) -> int:
        return self.weights.shape[2]


def check(
    settings: Settings, names: Sequence[str], timestamps: Any, pixels: Any, pixweights: Any, signal: Any
) -> CallArrays:
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise InputError(f"Detector {name!r} is in dets {count} times. Give each its own name.")
    if settings.nside_cross > settings.nside_map and settings.kfirst:
        raise InputError(
            "nside_cross cannot be above nside_map in a libmadam call, whose pixels are at nside_map. Lower it."
        )
    times, flat_pixels = numbers("timestamps", timestamps), numbers("pixels", pixels)
    weights, flat_signal = numbers("pixweights", pixweights), numbers("signal", signal)
    shape, total = (len(names), times.size), len(names) * times.size
    nnz = weights.size // total if total else 0
    for label, array, expected in (
        ("pixels", flat_pixels, total),
        ("signal", flat_signal, total),
        ("pixweights", weights, total * max(nnz, 1)),
    ):
        if array.size != expected:
            listed = ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")
            raise InputError(
                f"{label} has {array.size} values, but {len(names)} detectors ({listed}) with {times.size} timestamps "
                f"need {'a multiple of ' * (label == 'pixweights')}{total}."
            )
    if total and flat_pixels.dtype.kind == "f":
        raise InputError("pixels must be integers.")
    in_place = isinstance(signal, np.ndarray) and np.may_share_memory(signal, flat_signal) and signal.flags.writeable
    if settings.write_tod and total and not (in_place and signal.dtype.kind == "f"):
        raise InputError("write_tod destripes signal in place, so it must be a writable, contiguous array of floats.")
    return CallArrays(times, flat_pixels.reshape(shape), weights.reshape(*shape, nnz), flat_signal.reshape(shape))


def describe(
    settings: Settings, observation: Observation, nnz: int, relative_weights: bool, warnings: Sequence[str]
) -> Description:
    assert settings.fsample
    return Description(
        settings.fsample,
        [observation],
        {"signal": 1.0},
        1 if settings.temperature_only else nnz,
        relative_weights=relative_weights,
        has_directions=False,
        shared=False,
        least_good=LEAST_GOOD,
        summary={"source": "arrays"},
        warnings=warnings,
    )


class CallDataset(Dataset):
    def __init__(self, description: Description, arrays: CallArrays, nside: int) -> None:
        self.description, self._arrays, self._nside = description, arrays, nside

    def signal(self, observation: int, detector: int, component: str, start: int, stop: int) -> Signal:
        return Signal(self._arrays.signal[detector, start:stop])

    def pointing(self, observation: int, detector: int, start: int, stop: int) -> Pixels:
        own = detector, slice(start, stop)
        return Pixels(self._arrays.pixels[own], self._nside, weights=self._arrays.weights[own])

    def time_stamps(self, observation: int, start: int, stop: int) -> np.ndarray:
        return self._arrays.timestamps[start:stop]

    def in_memory(self, observation: int, detector: int, component: str) -> np.ndarray:
        return self._arrays.signal[detector]
