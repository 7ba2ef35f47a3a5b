"""Short tracks of the scan across the sky, each with the weight that destriping leaves to a signal along it.

The map is the fit of P m to y with the weight N⁻¹ = C⁻¹ − C⁻¹F K⁻¹ FᵀC⁻¹. Along a stationary stretch of constant
baselines of duration T, N⁻¹ is C⁻¹ times

    kept(f) = 1 − sinc²(fT) · P_a / (1 + P_a)

where P_a is the prior's power in units of a baseline's white noise. The stretch's mean is free, so it has no weight.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from madam.destripe.baselines import Basis
from madam.destripe.prior.taps import baseline_spectrum
from madam.timelines.pixel_weights import Pointing
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines
from madam.timelines.windows import Window, spread_windows, stretch_around

FEWEST, MOST = 24, 48  # tracks
SAMPLES_PER_TRACK = 1 << 18  # of all the data; it keeps their cost near 2 % of a run
CROSSINGS = 64  # pixels; a track is made longer until it crosses so many
SHORTEST, LONGEST = 512, 1 << 15  # samples
POINTS = 512  # a longer track is thinned to these

# From rows along a track to rows whose products are the mean of x N⁻¹ y over C⁻¹.
Filter = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Track:
    """Arrays run along evenly spaced times. Flagged and masked times are bridged by straight lines."""

    row: int
    span: tuple[int, int]  # its samples
    weight: float  # C⁻¹
    correlated: Callable[[np.ndarray], np.ndarray]  # from cycles per sample to the noise's power over its white level
    samples_per_pixel: float
    good: np.ndarray  # bool (times,)
    pixels: np.ndarray  # (good times,)
    centres: np.ndarray  # (3, good times): of those
    stokes: np.ndarray  # (components, good times): the pointing weights
    crossings: np.ndarray  # (good times,): how many pixel edges lie behind
    filter: Filter  # with free ends
    pinning: np.ndarray  # (2,): what each end's offset from the mean adds to x N⁻¹ x, if the prior pins it

    def weighted_modes(self, values: np.ndarray) -> np.ndarray:
        """Turn rows at the good times into rows whose products are the mean of x N⁻¹ y along the track."""
        if not self.good.all():
            times = np.arange(self.good.size)
            values = np.array([np.interp(times, times[self.good], row) for row in values])
        return self.filter(values) * self.weight**0.5

    def pinned_power(self, values: np.ndarray) -> np.ndarray:
        """What pinned ends add to the mean of x N⁻¹ x, for each row."""
        ends = values[:, [0, -1]] - values.mean(axis=1, keepdims=True)
        return ends**2 @ self.pinning * (self.weight / self.good.size)


def _by_frequency(kept: np.ndarray) -> Filter:
    """`kept` is of each cosine mode but the mean."""
    size = kept.size + 1
    factors = np.exp(-0.5j * np.pi * np.arange(1, size) / size) * np.sqrt(kept / 2) / size

    def modes(values: np.ndarray) -> np.ndarray:
        mirrored = np.fft.rfft(np.concatenate([values, values[:, ::-1]], axis=1))
        return (mirrored[:, 1:size] * factors).real

    return modes


def _by_fitting(basis: Basis, points: int, damping: float) -> Filter:
    """For baselines of several functions, with so many `points` each. They have no prior."""
    functions = np.linalg.qr(basis.values(np.array([0, points]), points))[0]
    fitted = 1 - (damping / (1 + damping)) ** 0.5

    def modes(values: np.ndarray) -> np.ndarray:
        baselines = values[:, : values.shape[1] // points * points].reshape(len(values), -1, points)
        left = baselines - fitted * (baselines @ functions @ functions.T)
        return left.reshape(len(values), -1) / left[0].size ** 0.5

    return modes


def _samples_per_pixel(pixels: np.ndarray) -> float:
    """In the time that the scan takes to move by a pixel's side, in which it crosses 4/π edges."""
    seen = pixels[pixels >= 0]
    return 4 / np.pi * seen.size / (1 + np.count_nonzero(np.diff(seen)))


class _Sampler:
    def __init__(self, timelines: Timelines, reader: Reader) -> None:
        self._timelines = timelines
        self._reader = reader
        self._prior = prior = reader.model.prior
        self._pinned = prior is not None and not prior.free_ends
        self._damping = reader.model.damping
        self._length = reader.plan.layout.grid.length

        self._edges = edges = reader.plan.layout.grid.period_edges  # of what has one free mean
        if prior and not prior.per_period:
            breaks = np.clip(np.array(timelines.breaks, np.int64), edges[0], edges[-1])
            self._edges = np.union1d(edges[[0, -1]], breaks)

    def _read(self, window: Window) -> tuple[Pointing, tuple[int, int]]:
        size = SHORTEST
        while True:
            start, stop = stretch_around(window.centre, size, self._edges)
            pointing = self._timelines.pointing(window.row, start, stop, self._reader.cross_grid)
            crossings = int(np.count_nonzero(np.diff(pointing.pixels)))
            if crossings >= CROSSINGS or stop - start < size or size == LONGEST:
                return pointing, (start, stop)
            size = min(size * (2 + CROSSINGS // (crossings + 1)), LONGEST)

    def _correlated(self, window: Window) -> Callable[[np.ndarray], np.ndarray]:
        noise, fsample = self._timelines.noise_at(window.row, window.centre), self._timelines.fsample
        spectrum = noise.spectrum
        if spectrum is None:
            return np.zeros_like
        return lambda cycles: spectrum(cycles * fsample) * fsample / noise.sigma**2

    def _resisted(self, window: Window, cycles: np.ndarray) -> np.ndarray:
        """1 / (1 + P_a), at these cycles per baseline."""
        spectrum = self._timelines.noise_at(window.row, window.centre).spectrum
        if not (self._prior and spectrum):
            return np.full(cycles.size, self._damping / (1 + self._damping))
        folded = np.maximum(np.abs(cycles - np.rint(cycles)), 1e-9)
        power = baseline_spectrum(spectrum, self._length / self._timelines.fsample, folded)
        return 1 / (1 + power * window.weight * self._length)

    def _filter(self, window: Window, times: int, stride: int) -> tuple[Filter, float]:
        """With the weight of a pinned end, which is twice that of a step."""
        basis = self._reader.basis
        if not basis.is_constant:
            points = min(max(round(self._length / stride), 2 * basis.size), times)
            return _by_fitting(basis, points, self._damping), 0.0
        per_point = np.arange(1, times) / (2 * times)  # cycles
        per_sample = per_point / stride
        resisted = self._resisted(window, per_sample * self._length)
        fitted = (np.sinc(per_sample * self._length) / np.sinc(per_sample)) ** 2

        of_end = np.sum(fitted * resisted / np.sin(np.pi * per_point) ** 2) / (2 * times)
        return _by_frequency(np.maximum(1 - fitted, 0) + fitted * resisted), of_end if self._pinned else 0.0

    def track(self, window: Window) -> Track | None:
        """None where nearly all is flagged."""
        pixel_grid = self._reader.cross_grid
        mask = self._reader.model.mask
        pointing, span = self._read(window)
        stride = -(-pointing.pixels.size // POINTS)
        pixels = pointing.pixels[::stride]
        good = pixels >= 0
        if mask:
            good[good] = ~mask.covers(pixels[good], pixel_grid)
        if np.count_nonzero(good) < 2:
            return None

        thinned = Pointing(*(None if each is None else each[::stride][good] for each in pointing))  # type: ignore[arg-type]
        with_free_ends, of_end = self._filter(window, good.size, stride)
        crossings = np.cumsum(np.diff(thinned.pixels, prepend=thinned.pixels[0]) != 0)
        return Track(
            window.row,
            span,
            window.weight,
            self._correlated(window),
            _samples_per_pixel(pointing.pixels),
            good,
            thinned.pixels.astype(np.int64),
            pixel_grid.centres(thinned.pixels),
            thinned.general_weights().T,
            crossings,
            with_free_ends,
            of_end * np.isin(span, self._edges),
        )


def sample_tracks(timelines: Timelines, reader: Reader) -> Iterator[Track]:
    """This rank's."""
    sampler = _Sampler(timelines, reader)
    count = min(max(reader.plan.layout.all_samples // SAMPLES_PER_TRACK, FEWEST), MOST)
    return filter(None, map(sampler.track, spread_windows(reader.plan, count)))
