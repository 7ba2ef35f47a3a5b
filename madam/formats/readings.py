"""Where files can be read in several ways that turn Q and U differently, the data can tell which is right.

Under the right reading, all visits to a pixel show the same polarisation, so one Q and U for each pixel take the most
from χ². Two readings are compared cell by cell on the sky. With dᶜ the difference in cell c, Σ dᶜ / √(Σ dᶜ²) has a
spread of 1 if the data prefer neither, whatever the noise level is.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from madam.config.keys import Settings
from madam.parallel.team import Team
from madam.pointing.grid import Healpix
from madam.timelines.dataset import Dataset
from madam.timelines.scan import Findings
from madam.timelines.timelines import Timelines, assemble

BUDGETS = (1 << 19, 1 << 22, 1 << 25)  # samples; more are read only if fewer do not decide
AT_ONCE = 1 << 16
BINS = 12 * 64**2  # finer pixels share these, which only adds noise
DECISIVE = 5.0
RIDGE = 1e-3  # keeps a pixel that is seen at one angle from fitting anything


class Search(NamedTuple):
    """Each visit to a cell loses its mean, and with that the intensity and the slow noise."""

    nsides: tuple[int, ...]  # the finest first; the one that decides best counts
    pixels_in_cell: int


# A plate tells Q and U from the mean within one pixel. Without one, they show only in how pixels differ.
MODULATED = Search((64, 16, 4), 1)
DEMODULATED = Search((512, 128, 32), 16)


class Verdict(NamedTuple):
    best: int  # of the readings
    significance: float  # of its lead over the next, in standard deviations

    @property
    def is_clear(self) -> bool:
        return self.significance >= DECISIVE


class _Stretch(NamedTuple):
    row: int
    weight: float
    start: int
    stop: int


def _stretches(timelines: Timelines, numbers: Sequence[int], budget: int) -> Iterator[_Stretch]:
    """Of these observations, the ends and the starts in turn: where one follows another, they see the same sky."""
    observations, share = timelines.observations, budget // len(numbers)
    for turn, number in enumerate(numbers):
        observation = observations.all[number]
        detectors = {row: observation.detectors[place] for row, place in observations.places(number).items()}
        rows = [row for row, each in detectors.items() if each.efficiency and each.noise[0].sigma < math.inf]
        rows.sort(key=lambda row: detectors[row].mount or ())  # a detector's Q and U streams stay together
        rows = rows[: 2 * max(share // max(2 * observation.samples, 1), 1)]
        length = min(observation.samples, share // max(len(rows), 1))
        first = int(observations.edges[number]) + (0 if turn % 2 else observation.samples - length)
        for start, row in itertools.product(range(first, first + length, AT_ONCE), rows):
            yield _Stretch(row, detectors[row].noise[0].sigma ** -2, start, min(start + AT_ONCE, first + length))


def _less_visit_means(values: np.ndarray, visits: np.ndarray) -> np.ndarray:
    lengths = np.diff(visits, append=values.size)
    return values - np.repeat(np.add.reduceat(values, visits) / lengths, lengths)


def _add(sums: np.ndarray, readings: Sequence[Timelines], stretch: _Stretch, search: Search) -> None:
    """`sums` is (nsides, readings, 5, BINS): of y q, y u, q q, q u and u u."""
    span = stretch.row, stretch.start, stretch.stop
    signal = readings[0].signal(*span)
    pointings = [each.pointing(*span, Healpix(search.nsides[0])) for each in readings]
    good = np.isfinite(signal) & np.all([each.pixels >= 0 for each in pointings], axis=0)
    if not good.any():
        return
    polarised = [each.general_weights()[good, -2:].T for each in pointings]
    for level, nside in enumerate(search.nsides):
        pixels = pointings[0].pixels[good] // (search.nsides[0] // nside) ** 2
        visits = np.flatnonzero(np.diff(pixels // search.pixels_in_cell, prepend=-1))
        y = _less_visit_means(signal[good], visits)
        for reading, (q, u) in enumerate(polarised):
            if search.pixels_in_cell == 1:
                q, u = _less_visit_means(q, visits), _less_visit_means(u, visits)
            for total, product in zip(sums[level, reading], (y * q, y * u, q * q, q * u, u * u), strict=True):
                total += stretch.weight * np.bincount(pixels % BINS, product, BINS)


def _gains(sums: np.ndarray, search: Search) -> np.ndarray:
    """(readings, cells): what fitting Q and U takes from χ²."""
    yq, yu, qq, qu, uu = np.moveaxis(sums, 1, 0)
    ridge = RIDGE * (qq + uu)
    qq, uu = qq + ridge, uu + ridge
    determinant = qq * uu - qu**2
    gains = (uu * yq**2 - 2 * qu * yq * yu + qq * yu**2) / np.where(determinant > 0, determinant, np.inf)
    return gains.reshape(len(sums), -1, search.pixels_in_cell).sum(axis=2)


def _lead(ours: np.ndarray, theirs: np.ndarray) -> float:
    differences = (ours - theirs)[np.abs(ours - theirs) > 1e-5 * ours]  # the rest is rounding
    return float(differences.sum() / np.linalg.norm(differences)) if differences.size else 0.0


def _verdict(gains: np.ndarray) -> Verdict:
    leads = [
        min(_lead(ours, theirs) for other, theirs in enumerate(gains) if other != own) for own, ours in enumerate(gains)
    ]
    return Verdict(int(np.argmax(leads)), max(leads))


def likeliest(
    datasets: Sequence[Dataset], observations: Sequence[int], search: Search, settings: Settings, team: Team
) -> Verdict:
    """Collective: which of two or more datasets, alike but for their Q and U weights, these observations prefer."""
    with team.together():
        readings = [assemble(each, settings, found=Findings()) for each in datasets]
    verdict, done = Verdict(0, 0.0), None
    for budget in BUDGETS:
        stretches = list(_stretches(readings[0], observations, budget))
        if verdict.is_clear or stretches == done:
            break
        sums = np.zeros((len(search.nsides), len(readings), 5, BINS))
        with team.together(), np.errstate(over="ignore", invalid="ignore"):
            for stretch in stretches[team.rank :: team.size]:
                _add(sums, readings, stretch, search)
                team.poll()
        sums = np.nan_to_num(team.sum(sums), posinf=0, neginf=0)
        verdict = team.from_root(max((_verdict(_gains(each, search)) for each in sums), key=lambda v: v.significance))
        done = stretches
    return verdict
