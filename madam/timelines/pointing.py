"""From a format's angles, pixels or attitude to flagged pixels and weights, with the detector's own properties."""

import cmath
import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.parallel.local_sky import LocalSky
from madam.pointing import directions, frames, locating, offsets, plate, transport
from madam.pointing.frames import IDENTITY, TO_GALACTIC, Quaternion, between
from madam.pointing.grid import Healpix, PixelGrid
from madam.pointing.locating import Located
from madam.pointing.satellite import Attitude
from madam.timelines.calibration import centres_in
from madam.timelines.common import Common, CommonReads
from madam.timelines.dataset import Angles, Dataset, Detector, Flags, Pixels, UniformPlate
from madam.timelines.flags import bad_samples, without
from madam.timelines.focal_plane import opposite_pairs
from madam.timelines.observations import Observations
from madam.timelines.pixel_weights import Pointing, checked_pixels, joined_pointing, weighted_pointing

COUNTED_AT_ONCE = 1 << 16  # samples
MOST_RECENT = 10  # what is read and made for one chunk of a pair

T = TypeVar("T")


class _Recent(threading.local):
    """Each thread's latest results, for a run whose dipoles and templates ask for a chunk's pointing again."""

    def __init__(self, is_needed: bool) -> None:
        self._most = MOST_RECENT * is_needed
        self._kept: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        if not self._most:
            return make()
        if key not in self._kept:
            made = make()
            while len(self._kept) >= self._most:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = made
        return self._kept[key]


def _known_pairs(observations: Observations) -> dict[int, int]:
    """By the second row of each, the first: rows that are an opposite pair wherever both are present."""
    planes = [(present, opposite_pairs(dict(sorted(present.items())))) for _, present in observations.focal_planes()]
    leaders = {}
    taken: set[int] = set()
    for first, second in (pair for _, pairs in planes for pair in pairs):
        if taken.isdisjoint((first, second)):
            leaders[second] = first
            taken |= {first, second}

    for present, pairs in planes:
        together = {(leaders[row], row) for row in present if leaders.get(row) in present}
        for _, second in together.difference(pairs):
            del leaders[second]
    return leaders


def _require_colatitudes(theta: np.ndarray, origin: object, start: int) -> None:
    if locating.any_outside_sphere(theta):
        theta = np.where(np.abs(theta) < locating.LARGEST_ANGLE, theta, 1)
        at = int(np.abs(theta - math.pi / 2).argmax())
        cause = (
            "The angles seem to be in degrees: give radians, or give a table's columns TUNIT = 'deg'"
            if theta[at] > 2 * math.pi
            else "theta must be the colatitude, in radians unless its TUNIT = 'deg'. "
            "If a table's column is a latitude, name it with dataset.pointing.latitude; it must be within ±90°"
        )
        raise InputError(f"{origin}: theta is {theta[at]:g} rad at sample {start + at}, outside 0 to pi. {cause}.")


def _of(located: Located) -> Pointing:
    return Pointing(located.pixels, located.q, located.u, x=located.x, y=located.y)


def _with_offsets(pointing: Pointing, pixel_grid: PixelGrid) -> Pointing:
    """If the grid asks for any. Without directions, they are those of the pixels' centres."""
    if not pixel_grid.offsets_side:
        return pointing
    x, y = offsets.from_pixels(pointing.pixels, pixel_grid.side, pixel_grid.offsets_side)
    return pointing._replace(x=x, y=y)


def _to_map_frame(frame: str, settings: Settings) -> tuple[str, Quaternion]:
    """The map's frame, and the rotation into it from the pointing's."""
    if settings.to_galactic:  # pointing that does not name its system is then ecliptic
        return "G", TO_GALACTIC.get(frame or "E", IDENTITY)
    wanted = settings.geometry.frame if settings.geometry else frame
    if not frame or frame == wanted:
        return wanted, IDENTITY
    x, y, z, w = between(frame, wanted).tolist()
    return wanted, (x, y, z, w)


class Pointer:
    def __init__(
        self,
        dataset: Dataset,
        observations: Observations,
        attitude: Attitude | None,
        period_edges: np.ndarray,
        settings: Settings,
    ) -> None:
        self._dataset = dataset
        self._observations = observations
        self._attitude = attitude
        self._period_edges = period_edges
        self._nnz = dataset.description.nnz

        self.coordinates, self._rotation = _to_map_frame(dataset.description.frame, settings)
        self._turn = frames.matrix(self._rotation)
        self._common = CommonReads(dataset, self._rotation, bool(settings.plate_harmonics))
        self._iau_angles = dataset.description.iau_angles
        self._recent = _Recent(settings.calibrates)
        self._centres = None
        if settings.remove_dipole and not dataset.description.has_directions:
            pixel_grid = Healpix(settings.nside_map)
            self._centres = LocalSky(pixel_grid, 3, lambda pixels: pixel_grid.centres(pixels).T)

        detectors = [each for _, present in observations.focal_planes() for each in present.values()]
        self.has_general_weights = any(each.demodulated for each in detectors)
        # Pointing from quaternions is cheap enough to make again at every solver step.
        self.recomputable = all(each.mount for each in detectors) and not self.has_general_weights

        self._leaders = _known_pairs(observations)
        self.opposite_pairs = sorted((first, second) for second, first in self._leaders.items())
        self._nearly_empty: dict[tuple[int, int], bool] = {}

    def _in_cosmo(self, psi: np.ndarray, detector: Detector) -> tuple[np.ndarray, float]:
        """psi and the detector's own angle, in radians."""
        return (-psi, -math.radians(detector.angle)) if self._iau_angles else (psi, math.radians(detector.angle))

    def _from_angles(
        self, angles: Angles, bad: np.ndarray | None, detector: Detector, start: int, pixel_grid: PixelGrid
    ) -> Located:
        theta = angles.theta if bad is None else np.where(bad, np.nan, angles.theta)  # flagged ones may be anything
        _require_colatitudes(theta, angles.origin, start)
        psi = angles.phi if angles.psi is None else angles.psi  # any will do without polarisation
        psi, turn = self._in_cosmo(psi, detector)
        return locating.from_angles(theta, angles.phi, psi, pixel_grid, turn, self._rotation)

    def _from_pixels(self, given: Pixels, detector: Detector, start: int, pixel_grid: PixelGrid) -> Pointing:
        pixels = checked_pixels(given.pixels, given.nside, pixel_grid.side, detector.name, start)
        if given.weights is not None:
            return weighted_pointing(pixels, given.weights, self._nnz, detector.name, start)
        if given.psi is None:
            return Pointing(pixels)
        nowhere = np.zeros(pixels.size)
        psi, turn = self._in_cosmo(given.psi, detector)
        valid, q, u, *_ = locating.from_angles(nowhere, nowhere, psi, Healpix(1), turn)
        return Pointing(without(pixels, valid < 0), q, u)

    def _polarised(self, pointing: Pointing, efficiency: float, common: Common, start: int) -> Pointing:
        """Apply the plate and the efficiency, in place."""
        pixels, q, u, weights, x, y = pointing
        if self._nnz == 1 or q is None or u is None:
            return Pointing(pixels, weights=weights, x=x, y=y)
        turns = common.plate()
        if isinstance(turns, UniformPlate):
            plate.turn_uniformly(turns.first_turns, turns.turns_per_sample, start, q, u)
        elif turns is not None:
            turns.apply(pixels, q, u)
        if efficiency != 1:
            q *= np.float32(efficiency)
            u *= np.float32(efficiency)
        if self._dataset.description.iau_maps:
            np.negative(u, out=u)
        return pointing

    def _demodulated(self, pointing: Pointing, detector: Detector, common: Common) -> Pointing:
        """Q and U turn by the difference of the detector's position angles in the map's frame and in their own."""
        pixels, q, u, _, x, y = pointing
        assert detector.mount and q is not None and u is not None
        turns = np.full(pixels.size, detector.efficiency * cmath.exp(2j * math.radians(detector.angle)))
        if (own_frame := common.stokes_boresight()) is not None:
            _, own_q, own_u, *_ = own_frame.pointing(detector.mount, Healpix(1))
            turns *= (q + 1j * u) * (own_q - 1j * own_u)
            pixels = without(pixels, own_frame.bad)

        weights = np.zeros((pixels.size, self._nnz))
        weights[:, -2] = turns.real
        weights[:, -1] = -turns.imag if self._dataset.description.iau_maps else turns.imag
        return Pointing(pixels, weights=weights, x=x, y=y)

    def _turn_to_centres(self, pointing: Pointing, pixel_grid: PixelGrid) -> None:
        """In place."""
        pixels, q, u, weights, x, y = pointing
        assert x is not None and y is not None
        sense = -1 if self._dataset.description.iau_maps else 1
        if weights is not None:
            q, u = np.array(weights[:, -2:].T, np.float32, order="C")
        if q is not None and u is not None:
            transport.to_centres(pixels, x, y, pixel_grid, sense, q, u)
        if weights is not None:
            weights[:, -2], weights[:, -1] = q, u

    def _absent(self, samples: int) -> Pointing:
        pixels = np.full(samples, -1, np.int32)
        if self._nnz == 3:
            return Pointing(pixels, *np.zeros((2, samples), np.float32))
        return Pointing(pixels, weights=None if self._nnz == 1 else np.zeros((samples, self._nnz)))

    def _given(self, observation: int, place: int, start: int, stop: int) -> Angles | Pixels:
        key = observation, place, start, stop
        return self._recent.get(key, lambda: self._dataset.pointing(*key))

    def _within(
        self, observation: int, place: int | None, start: int, stop: int, pixel_grid: PixelGrid, flagged: bool
    ) -> Pointing:
        key = observation, place, start, stop, pixel_grid, flagged
        return self._recent.get(key, lambda: self._made(*key)) if flagged else self._made(*key)

    def _made(
        self, observation: int, place: int | None, start: int, stop: int, pixel_grid: PixelGrid, flagged: bool
    ) -> Pointing:
        if place is None:
            return _with_offsets(self._absent(stop - start), pixel_grid)
        detector = self._observations.all[observation].detectors[place]
        common = self._common.at(observation, start, stop)
        flags = common.flags() if flagged else []

        if detector.mount and self._attitude:
            first = int(self._observations.edges[observation])
            pointing = _of(
                self._attitude.pointing(detector.mount, first + start, first + stop, pixel_grid, self._rotation)
            )
            bad = bad_samples(flags)
        elif detector.mount:
            boresight = common.boresight()
            pointing = _of(boresight.pointing(detector.mount, pixel_grid))
            bad = bad_samples([*flags, Flags(boresight.bad)])
        else:
            given = self._given(observation, place, start, stop)
            bad = bad_samples([*flags, *given.flags])
            if isinstance(given, Angles):
                pointing = _of(self._from_angles(given, bad, detector, start, pixel_grid))
            else:
                pointing = _with_offsets(self._from_pixels(given, detector, start, pixel_grid), pixel_grid)

        if detector.demodulated:
            pointing = self._demodulated(pointing, detector, common)
        else:
            pointing = self._polarised(pointing, detector.efficiency, common, start)
        if pixel_grid.offsets_side and self._dataset.description.has_directions:
            self._turn_to_centres(pointing, pixel_grid)
        return pointing if bad is None else pointing._replace(pixels=without(pointing.pixels, bad))

    def _across(self, detector: int, start: int, stop: int, pixel_grid: PixelGrid, flagged: bool = True) -> Pointing:
        spans = []
        for observation, place, first, last in self._observations.spans(detector, start, stop):
            leader = self._observations.places(observation).get(self._leaders.get(detector, -1))
            if place is None or leader is None:
                spans.append(self._within(observation, place, first, last, pixel_grid, flagged))
            else:  # exactly opposite, whatever the rounding
                spans.append(self._within(observation, leader, first, last, pixel_grid, flagged).opposite())
        return joined_pointing(spans)

    def _directions(self, observation: int, place: int | None, start: int, stop: int) -> np.ndarray:
        detector = None if place is None else self._observations.all[observation].detectors[place]
        if place is None or detector is None or detector.demodulated:
            return directions.unknown(stop - start)
        if detector.mount and self._attitude:
            first = int(self._observations.edges[observation])
            return self._attitude.directions(detector.mount, first + start, first + stop, self._rotation)
        if detector.mount:
            return directions.of_boresight(*self._common.at(observation, start, stop).boresight(), detector.mount)

        given = self._given(observation, place, start, stop)
        if isinstance(given, Angles):
            return directions.of_angles(given.theta, given.phi, self._turn)
        assert self._centres
        return centres_in(self._centres, self._within(observation, place, start, stop, self._centres.pixel_grid, True))

    def directions(self, detector: int, start: int, stop: int) -> np.ndarray:
        """In the map's frame, as pointing/directions.py gives them. They are unknown for a detector that sees no I.

        Input that has only pixels gives their centres.
        """
        spans = []
        for observation, place, first, last in self._observations.spans(detector, start, stop):
            leader = self._observations.places(observation).get(self._leaders.get(detector, -1))
            key = observation, place if place is None or leader is None else leader, first, last
            spans.append(self._recent.get((*key, "directions"), functools.partial(self._directions, *key)))
        return spans[0] if len(spans) == 1 else np.hstack(spans)

    def _is_nearly_empty(self, detector: int, period: int) -> bool:
        start, stop = self._period_edges[period : period + 2].tolist()
        if (detector, period) not in self._nearly_empty:
            missing = self._dataset.description.least_good * (stop - start)
            for first in range(start, stop, COUNTED_AT_ONCE):
                if missing > 0:
                    pixels = self._across(detector, first, min(first + COUNTED_AT_ONCE, stop), Healpix(1)).pixels
                    missing -= np.count_nonzero(pixels >= 0)
            self._nearly_empty[detector, period] = missing > 0
        return self._nearly_empty[detector, period]

    def _drop_nearly_empty_periods(self, detector: int, start: int, pixels: np.ndarray) -> None:
        """Only a period whose samples here are too few needs counting as a whole."""
        edges = self._period_edges
        stop = start + pixels.size
        first = int(edges.searchsorted(start, "right")) - 1
        last = int(edges.searchsorted(stop))

        needed = self._dataset.description.least_good * (edges[first + 1 : last + 1] - edges[first:last])
        cuts = np.minimum(np.maximum(edges[first : last + 1], start), stop) - start
        good = cuts[1:] - cuts[:-1] if pixels.min() >= 0 else np.add.reduceat(pixels >= 0, cuts[:-1], dtype=np.int64)
        for k in np.nonzero(good < needed)[0].tolist():
            if good[k] and self._is_nearly_empty(detector, first + k):
                pixels[cuts[k] : cuts[k + 1]] = -1

    def pointing(self, detector: int, start: int, stop: int, pixel_grid: PixelGrid) -> Pointing:
        pointing = self._across(detector, start, stop, pixel_grid)
        if self._dataset.description.least_good:
            self._drop_nearly_empty_periods(detector, start, pointing.pixels)
        return pointing

    def without_flags(self, detector: int, start: int, stop: int, pixel_grid: PixelGrid) -> Pointing:
        """For a caller that has kept them."""
        return self._across(detector, start, stop, pixel_grid, flagged=False)
