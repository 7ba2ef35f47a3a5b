"""What destriping does to smooth skies, judged from a few tracks of the scan before anything is solved.

Baselines can mimic a smooth sky s, so it keeps only the share λ(s) = sᵀN⁻¹s / sᵀC⁻¹s of its white weight.

*The weakest* of these shares says whether CG will be slow to settle some large-scale mode.

*The loss.* The model's sky P m is constant in each pixel, and differs from s by a sawtooth δ. For a wave of wavenumber
k and pixels of size Δ, δ² is (kΔ)² / 12 of s². The sawtooth is fast, so it keeps its weight, and tells against the
wave. The fit lowers the wave by δ² (λ(δ) − λ(Pm)) / λ(Pm). A sloped model leaves only a share of δ².
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from madam.diagnosis.tracks import Track
from madam.model import Model
from madam.parallel.team import Team
from madam.pointing.grid import PixelGrid
from madam.timelines.dataset import Description

WAVE_PIXELS = 48  # the wavelength that stands for a smooth sky, where the field is that wide
WAVES = 12  # in different directions
HEADING = 8  # pixels that show a track's direction
NARROWEST = 4  # pixels; a field below this has no smooth sky
DISTINCT = 1e-10  # of the white weight: below this, a sum of the smooth skies is only rounding error


@dataclass(frozen=True)
class SmoothSky:
    weakest: float  # the least λ of uniform maps and gradients, in any component, but for the monopole
    lost: float  # the share of a wave that the map loses
    wavelength: float  # of that wave, in radians


def _weakest(tracks: Sequence[Track], nnz: int, team: Team) -> float:
    """Collective. Each track's mean is free, so the true shares are if anything larger."""
    white, kept = grams = np.zeros((2, 4 * nnz, 4 * nnz))
    for track in tracks:
        shapes = np.vstack([np.ones(track.crossings.size), track.centres])
        skies = (track.stokes[:, None] * shapes).reshape(4 * nnz, -1)
        modes = track.weighted_modes(skies)
        white += skies @ skies.T * (track.weight / track.good.size)
        kept += modes @ modes.T
    white, kept = team.sum(grams)

    sizes, sums = np.linalg.eigh(white)
    distinct = sizes > DISTINCT * sizes[-1]
    whitening = sums[:, distinct] / np.sqrt(sizes[distinct])
    shares = np.linalg.eigvalsh(whitening.T @ kept @ whitening)
    has_monopole = white[0, 0] > 0 and kept[0, 0] <= DISTINCT * white[0, 0]
    return float(shares[int(has_monopole) :].min(initial=1)) if shares.size else 0.0


def _sawtooth(crossings: np.ndarray) -> np.ndarray:
    """Of variance 1. Pixel edges come in two families, and the offset from the centre starts anew at one of each."""
    teeth = crossings // 2
    sizes = np.bincount(teeth)
    position = np.arange(teeth.size) - (np.cumsum(sizes) - sizes)[teeth]
    return ((position + 0.5) / sizes[teeth] - 0.5) * 12**0.5


def _directions(count: int) -> np.ndarray:
    """(count, 3): evenly spread over a hemisphere, on a Fibonacci spiral."""
    z = (np.arange(count) + 0.5) / count
    phi = math.pi * (3 - 5**0.5) * np.arange(count)
    return np.stack([np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z], axis=1)


def _without_steps(track: Track, directions: np.ndarray, pixel_size: float) -> np.ndarray:
    """Heights along the directions, as if the track went straight on at its first heading, and not pixel by pixel."""
    ahead = min(int(np.searchsorted(track.crossings, HEADING)), track.crossings.size - 1)
    heading = track.centres[:, ahead] - track.centres[:, 0]
    heading /= np.linalg.norm(heading) or 1
    pixels_per_time = (track.span[1] - track.span[0]) / track.samples_per_pixel / track.good.size
    return np.outer(directions @ heading, pixel_size * pixels_per_time * np.flatnonzero(track.good))


def _lost(tracks: Sequence[Track], pixel_grid: PixelGrid, wavelength: float, left: float, team: Team) -> float:
    """Collective: the mean over waves in several directions.

    Pinned ends hold a sky only where scans end, and the map can give way there alone. So they count for half.
    """
    wavenumber = 2 * math.pi / wavelength
    directions = _directions(WAVES)
    against, of_wave, of_ends = sums = np.zeros((3, WAVES))
    for track in tracks:
        heights = directions @ track.centres
        if left == 1:
            phases = (wavenumber * (heights - heights[:, :1])).astype(np.float32)
        else:
            phases = wavenumber * _without_steps(track, directions, pixel_grid.pixel_size)
        waves = np.vstack([np.cos(phases), np.sin(phases)])
        modes = track.weighted_modes(np.vstack([_sawtooth(track.crossings), waves]))
        powers = np.sum(modes**2, axis=1)
        own_wave = powers[1:].reshape(2, -1).sum(axis=0)

        along_sky = np.mean(1 - heights**2, axis=1)
        sawtooth_power = left * along_sky * (wavenumber * pixel_grid.pixel_size) ** 2 / 12
        against += sawtooth_power * (powers[0] - own_wave)
        of_wave += own_wave if left == 1 else own_wave + sawtooth_power * powers[0]
        of_ends += track.pinned_power(waves).reshape(2, -1).sum(axis=0)
    against, of_wave, of_ends = team.sum(sums)
    free_and_pinned = np.maximum([of_wave, of_wave + of_ends], 1e-300)
    return float(np.mean(np.clip(against / free_and_pinned, 0, 1)))


def sawtooth_left(model: Model, has_directions: bool, width: float) -> float:
    """The share of its power that the model does not fit, for a wave of `width` pixels."""
    if not model.is_sloped:
        return 1.0
    of_curvature = (2 * math.pi / width) ** 2 / 44  # the mean over its directions
    return of_curvature + (0 if has_directions else model.cross_grid.pixels / model.map_grid.pixels)


def judge_smooth_sky(
    tracks: Sequence[Track], model: Model, description: Description, seen_pixels: int, team: Team
) -> SmoothSky:
    """Collective."""
    width = min(math.sqrt(seen_pixels), WAVE_PIXELS)
    wavelength = width * model.cross_grid.pixel_size
    lost = 0.0
    if width >= NARROWEST:
        left = sawtooth_left(model, description.has_directions, width)
        lost = _lost(tracks, model.cross_grid, wavelength, left, team)
    return SmoothSky(_weakest(tracks, description.nnz, team), lost, wavelength)
