"""What all detectors share, read once for each range of samples: flags, the boresight and the plate."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from madam.pointing import plate
from madam.pointing.boresight import Boresight
from madam.pointing.frames import IDENTITY, Quaternion
from madam.timelines.dataset import Dataset, Flags, UniformPlate
from madam.timelines.flags import bad_samples

T = TypeVar("T")
KEPT_SAMPLES = 1 << 16  # beside the latest range; a chunk that crosses observations is several


class Common:
    """Of samples start..stop of one observation. Each is read when first asked for."""

    def __init__(self, dataset: Dataset, rotation: Quaternion, fits_plate: bool, span: tuple[int, int, int]) -> None:
        self._fits_plate = fits_plate
        self._dataset, self._rotation, self._span = dataset, rotation, span
        self._read: dict[str, Any] = {}  # functools.cached_property would let only one thread read at a time
        self.samples = span[2] - span[1]

    def _once(self, name: str, read: Callable[[], T]) -> T:
        if name not in self._read:
            self._read[name] = read()
        return self._read[name]

    def _read_flags(self) -> np.ndarray | None:
        dataset = self._dataset
        observation, *span = self._span
        shared = (name for name, is_shared in dataset.description.auxiliary.items() if is_shared)
        missing = [Flags(~np.isfinite(dataset.auxiliary(observation, name, 0, *span))) for name in shared]
        if self._fits_plate and isinstance(angles := dataset.plate(*self._span), np.ndarray):
            missing.append(Flags(~np.isfinite(angles)))
        return bad_samples([*dataset.common_flags(*self._span), *missing])

    def flags(self) -> list[Flags]:
        bad = self._once("flags", self._read_flags)
        return [] if bad is None else [Flags(bad)]

    def boresight(self) -> Boresight:
        return self._once("boresight", lambda: Boresight.of(self._dataset.boresight(*self._span), self._rotation))

    def _read_stokes_boresight(self) -> Boresight | None:
        given = self._dataset.stokes_boresight(*self._span)
        if given is None and self._rotation != IDENTITY:
            given = self._dataset.boresight(*self._span)
        return None if given is None else Boresight.of(given, IDENTITY)

    def stokes_boresight(self) -> Boresight | None:
        """In the frame of demodulated detectors' Q and U; None if that is the map's."""
        return self._once("stokes_boresight", self._read_stokes_boresight)

    def _read_plate(self) -> plate.Turns | UniformPlate | None:
        given, sense = self._dataset.plate(*self._span), -1 if self._dataset.description.iau_angles else 1
        if isinstance(given, UniformPlate):
            return UniformPlate(sense * given.turns_per_sample, sense * given.first_turns)
        return None if given is None else plate.Turns.of(given, sense)

    def plate(self) -> plate.Turns | UniformPlate | None:
        return self._once("plate", self._read_plate)


class CommonReads(threading.local):
    """Each thread keeps its latest ranges, since it reads all detectors of one before it goes on."""

    def __init__(self, dataset: Dataset, rotation: Quaternion, fits_plate: bool) -> None:
        self._dataset, self._rotation = dataset, rotation
        self._fits_plate = fits_plate
        self._kept: dict[tuple[int, int, int], Common] = {}

    def at(self, observation: int, start: int, stop: int) -> Common:
        span = observation, start, stop
        if span not in self._kept:
            while sum(each.samples for each in self._kept.values()) > KEPT_SAMPLES or len(self._kept) > 32:
                del self._kept[next(iter(self._kept))]
            self._kept[span] = Common(self._dataset, self._rotation, self._fits_plate, span)
        return self._kept[span]
