"""Signal that follows the half-wave plate, or the sweeps of a ground telescope.

The residual is fitted with functions of the plate's angle or of the place along the sweep. The same functions, shifted
a little in frequency, show what noise alone would give.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from madam.estimate.excerpts import Excerpt, Place, places, read_excerpts
from madam.estimate.first_map import FirstMap
from madam.noise.lines import taper
from madam.parallel.team import Team
from madam.products.goodness import Misfit

SECONDS = 900.0  # of an excerpt, to hold several sweeps
SHORTEST, LONGEST, TOTAL = 8192, 1 << 15, 1 << 17  # samples
FUNCTIONS = 8  # harmonics of the plate, and orders along the sweep
SWEEP_SHIFTS, PLATE_SHIFTS = (2,), (2, 4, 6)  # cycles in an excerpt, from the taper's first null on
LEAST_CYCLES = 4
ELONGATED = 5  # the variance along a sweep over that across it
CHANCE_SIGMAS, LEAST_RATIO = 3.5, 4.0  # the power in step must pass both
TRACK_POINTS = 1024

# Sums for each function: of the power in step with it, beside it, and in step before the map was taken off.
IN_STEP, BESIDE, OF_RAW, EXCERPTS = range(4)


def _plate_functions(first: FirstMap, place: Place) -> np.ndarray | None:
    angles = first.timelines.plate_angles(place.start, place.stop)
    if angles is None:
        return None
    turns = np.where(np.isfinite(angles), np.exp(1j * np.nan_to_num(angles, posinf=0, neginf=0)), 0)
    if np.abs(np.angle(turns[1:] * turns[:-1].conj()).sum()) < 2 * np.pi * LEAST_CYCLES:  # a stepped plate
        return None
    return np.cumprod(np.broadcast_to(turns, (FUNCTIONS, turns.size)), axis=0)


def _sweep_functions(first: FirstMap, place: Place, excerpt: Excerpt) -> np.ndarray | None:
    """None unless the track goes back and forth. Less the sky's own drift, the place along it is the azimuth."""
    pixel_grid = first.reader.pixel_grid
    pixels = first.timelines.pointing(excerpt.row, place.start, place.stop, pixel_grid).pixels
    times = np.flatnonzero(pixels >= 0)
    times = times[:: -(-times.size // TRACK_POINTS)]
    track = pixel_grid.centres(pixels[times]).T
    drift = np.vander(times / pixels.size, 2)
    track -= drift @ np.linalg.lstsq(drift, track, rcond=None)[0]
    variances, axes = np.linalg.eigh(track.T @ track)
    if not variances[2] > ELONGATED * variances[1] + 1e-20:
        return None

    along = np.interp(np.arange(pixels.size), times, track @ axes[:, 2])
    if np.abs(np.fft.rfft(along)).argmax() < LEAST_CYCLES:
        return None
    functions = np.polynomial.legendre.legvander(along / np.abs(along).max(), FUNCTIONS)[:, 1:].T
    return functions - functions.mean(axis=1, keepdims=True)


def _powers(functions: np.ndarray, shifts: Sequence[int], excerpts: Sequence[Excerpt], first: FirstMap) -> np.ndarray:
    """(4, FUNCTIONS), of one place."""
    size = functions.shape[1]
    scales = np.array([1 / first.rough_sigmas[each.name] for each in excerpts])
    residuals = np.array([each.residual.bridged() for each in excerpts]).T * scales
    raw = np.array([each.raw.bridged() for each in excerpts]).T * scales
    tapered = functions * taper(size)
    phases = 2 * np.pi * np.arange(size) / size

    def power(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.sum((rows.real @ columns) ** 2 + (rows.imag @ columns) ** 2, axis=1)

    beside = np.mean(
        [
            power(tapered * wave, residuals)
            for each in shifts
            for wave in np.exp([1j * each * phases, -1j * each * phases])
        ],
        axis=0,
    )
    return np.array([power(tapered, residuals), beside, power(tapered, raw), np.ones(FUNCTIONS)])


def _chance_ratio(modes: float, reference_modes: float) -> float:
    """The ratio of two mean squares that noise hardly ever passes. Their cube roots are nearly Gaussian."""
    spread, reference_spread = 2 / (9 * modes), 2 / (9 * reference_modes)
    roots = np.geomspace(1, 100, 500)
    sigmas = (roots * (1 - reference_spread) - (1 - spread)) / np.sqrt(spread + roots**2 * reference_spread)
    return float(np.min(roots[sigmas > CHANCE_SIGMAS], initial=np.inf) ** 3)


def _evident(sums: np.ndarray, modes: int, reference_modes: int, sky_left: float) -> np.ndarray:
    """For each function. The modes are those of one excerpt, since the detectors may share their noise.

    A share `sky_left` of the sky may still be in the residual, and that follows the scan too.
    """
    count = sums[EXCERPTS, 0]
    if not count:
        return np.zeros(FUNCTIONS, bool)
    least = max(_chance_ratio(modes * count, reference_modes * count), LEAST_RATIO)
    above_noise = sums[IN_STEP] / least > sums[BESIDE]
    not_the_sky = sums[IN_STEP] > sky_left**2 * sums[OF_RAW]
    not_the_map = sums[OF_RAW] > sums[IN_STEP] / 4
    return above_noise & not_the_sky & not_the_map


def synchronous_signals(first: FirstMap, names: Sequence[str], team: Team) -> Iterator[Misfit]:
    """Collective, from the detectors with these `names`."""
    size = int(np.clip(SECONDS * first.timelines.fsample, SHORTEST, LONGEST))
    of_plate, of_sweep = sums = np.zeros((2, 4, FUNCTIONS))
    with team.together():
        for place in places(first.reader.plan.layout, size, TOTAL):
            excerpts = list(read_excerpts(first, place, names))
            if excerpts and (functions := _plate_functions(first, place)) is not None:
                of_plate += _powers(functions, PLATE_SHIFTS, excerpts, first)
            if excerpts and (functions := _sweep_functions(first, place, excerpts[0])) is not None:
                of_sweep += _powers(functions, SWEEP_SHIFTS, excerpts, first)
    of_plate, of_sweep = team.sum(sums)

    if harmonics := (1 + np.flatnonzero(_evident(of_plate, 2, 12, 0.05))).tolist():
        yield Misfit(
            "plate",
            f"There is a signal that follows the half-wave plate, at {', '.join(map(str, harmonics))} times its angle. "
            "The map takes it for sky, most of all in Q and U. "
            f"Set plate_harmonics = {max(harmonics[-1], 4)} or more, and if it drifts, raise plate_drift_order.",
        )
    if _evident(of_sweep, 1, 2, min(0.05 + 2 * first.lost_sky, 0.5)).any():
        yield Misfit(
            "azimuth",
            "There is a signal that repeats with each sweep and so follows the azimuth, as ground pickup does. "
            "The map takes much of it for sky. Set azimuth_order = 8, or higher if it is set.",
        )
