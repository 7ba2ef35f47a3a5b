"""What correlated noise that is faster than a baseline adds to χ² and to the map.

Frequencies f are in cycles per sample, and S(f) is the noise's power over its white level. Baselines of T samples take
the share g = P_a / (1 + P_a) of what they can fit. They leave w = 1 − g sinc²(fT) of a wave, and their own steps fold
in noise from the frequencies f + m/T. A mode of the map is seen at all frequencies that the scan's directions give it,
and, through its steps at the pixels' edges, at the rate at which pixels are crossed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from madam.diagnosis.tracks import Track
from madam.parallel.team import Team

ALIASES = np.arange(-3, 4)[:, None, None]
WAVENUMBERS = np.geomspace(1 / 48, 1 / 2, 12)[:, None]  # cycles per pixel
COSINES = np.cos((np.arange(6) + 0.5) * np.pi / 12)  # of the angle between the scan and a wave
STEP_RATES = np.array([[0.7, 1.0, 1.4]])  # cycles per pixel
STEP_POWERS = (2 * np.pi * WAVENUMBERS[:, 0]) ** 2 / 12  # over the wave's own
NEGLIGIBLE = 0.3  # of the white level, at the baselines' Nyquist frequency
NEARLY_BEST = 1.1  # times the least noise that the map could have


@dataclass(frozen=True)
class FastNoise:
    excess: float = 0.0  # in χ² per sample
    noisier: float = 1.0  # the map's rms noise in I, over that with the shortest baselines
    advised: int = 0  # samples: the longest baselines that give nearly the best map


def _excess(track: Track, length: int) -> float:
    edges = np.geomspace(0.01 / length, 0.5, 100)
    cycles = np.sqrt(edges[1:] * edges[:-1])
    fitted = (np.sinc(cycles * length) / np.sinc(cycles)) ** 2
    return float(2 * np.sum(track.correlated(cycles) * (1 - fitted) * np.diff(edges)))


def _response(track: Track, per_pixel: np.ndarray, length: int, with_prior: bool) -> np.ndarray:
    """(2, rows): w, and the noise's power after destriping, as means over each row of cycles `per_pixel`."""
    cycles = np.minimum(per_pixel / track.samples_per_pixel, 0.5)
    order = np.rint(cycles * length)
    aliases = np.maximum(np.abs(cycles + (ALIASES - order) / length), 1e-9)
    fitted = (np.sinc(aliases * length) / np.sinc(np.minimum(aliases, 0.5))) ** 2 * (aliases <= 0.5)
    correlated = track.correlated(aliases)

    prior = np.sum(fitted * correlated, axis=0)
    taken = prior / (1 + prior) if with_prior else 1.0
    own = (np.sinc(cycles * length) / np.sinc(cycles)) ** 2
    folded_in = np.sum(fitted * (1 + correlated), axis=0, where=order != ALIASES)
    left = 1 - taken * own
    power = (1 + track.correlated(cycles)) * left**2 + taken**2 * own * folded_in
    return np.mean([left, power], axis=2)


def _map_noise(tracks: Sequence[Track], length: int, with_prior: bool, team: Team) -> float:
    """Collective: the rms, in no particular unit."""
    sums = np.zeros((2, WAVENUMBERS.size))
    for track in tracks:
        of_wave = _response(track, WAVENUMBERS * COSINES, length, with_prior)
        of_steps = _response(track, STEP_RATES, length, with_prior)
        sums += track.weight * (of_wave + STEP_POWERS * of_steps)
    left, power = team.sum(sums)
    return float(np.sqrt(np.sum(WAVENUMBERS[:, 0] ** 2 * power / left**2)))


def judge_fast_noise(tracks: Sequence[Track], length: int, with_prior: bool, team: Team) -> FastNoise:
    """Collective, for constant baselines of `length` samples."""
    at_nyquist = max((float(each.correlated(np.array([0.5 / length]))[0]) for each in tracks), default=0.0)
    if length == 1 or team.max(at_nyquist) < NEGLIGIBLE:
        return FastNoise()
    total, count = team.sum(np.array([sum(_excess(each, length) for each in tracks), len(tracks)], float))
    best = _map_noise(tracks, 1, True, team)
    noisier = _map_noise(tracks, length, with_prior, team) / best

    advised = length
    while advised > 1 and noisier > NEARLY_BEST and _map_noise(tracks, advised, True, team) > NEARLY_BEST * best:
        advised = max(advised // (16 if advised > 1024 else 2), 1)
    return FastNoise(float(total / count), noisier, advised)
