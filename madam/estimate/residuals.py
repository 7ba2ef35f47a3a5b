"""One pass over the timelines less the first map, which adds up the bends of noise/octaves.py."""

from collections.abc import Iterable

import numpy as np

from madam.config.keys import Settings
from madam.destripe.samples import QUANTA, Chunk, Samples
from madam.estimate.bends import Bends, BendSums
from madam.estimate.first_map import FirstMap
from madam.kernels.compiled import kernel
from madam.kernels.simd import prefetch
from madam.noise.octaves import COUNT, PROBE, TIME, VALUE
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.timelines.passes import walk

STUCK = 32  # equal samples in a row, which noise does not give even if it is coarsely quantised


@kernel
def _residuals(
    pixels: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray,
    signal: np.ndarray,
    sky: np.ndarray,
    excluded: np.ndarray,
    edges: np.ndarray,
    length: int,
) -> np.ndarray:
    """Blocks of one sample, with `length` for each baseline. A sample's pointing weights are weights · scales."""
    blocks, nnz = np.zeros((4, (edges.size - 1) * length)), scales.size
    for b in range(edges.size - 1):
        for i in range(edges[b], edges[b + 1]):
            prefetch(sky, 2 * nnz * np.int64(pixels[min(i + 24, pixels.size - 1)]))
            if pixels[i] < 0 or (excluded.size and excluded[pixels[i]]):
                continue
            pixel, at, value, probe = np.uint64(pixels[i]), np.uint64(b * length + i - edges[b]), signal[i], 0.0
            for k in range(nnz):
                weight = weights[np.uint64(i), k] * scales[k]
                value, probe = value - weight * sky[pixel, k], probe + weight * sky[pixel, nnz + k]
            blocks[COUNT, at], blocks[TIME, at], blocks[VALUE, at], blocks[PROBE, at] = 1, i, value, probe
    return blocks


def _pointing_weights(samples: Samples, sign: int) -> tuple[np.ndarray, np.ndarray]:
    if samples.general is not None:
        return samples.general, np.ones(samples.general.shape[1])
    if samples.rows is None:
        return np.ones((samples.pixels.size, 1), np.int32), np.ones(1)
    return samples.rows, np.array([1, sign / QUANTA, sign / QUANTA])


def stuck_samples(signal: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The places of the unflagged samples that lie in a run of `STUCK` equal ones."""
    some = signal[:: STUCK // 4]
    if not np.any((some[2:] == some[1:-1]) & (some[2:] == some[:-2]) & (pixels[:: STUCK // 4][2:] >= 0)):
        return np.zeros(0, np.int64)
    good = np.flatnonzero(pixels >= 0)
    runs = np.diff(np.flatnonzero(np.diff(signal[good])) + 1, prepend=0, append=good.size)
    return good[np.repeat(runs >= STUCK, runs)]


def _earliest(places: Iterable[tuple[str, int]]) -> dict[str, int]:
    """The lowest sample of each name, which comes last and so is kept."""
    return dict(sorted(places, reverse=True))


def measure_bends(first: FirstMap, settings: Settings, team: Team, log: Log) -> tuple[Bends, dict[str, int]]:
    """Collective. Stuck samples would pass for low noise, and are left out; also gives each detector's first one."""
    reader, timelines, length = first.reader, first.timelines, first.reader.plan.length or 1
    excluded = np.zeros(0, np.uint8) if first.excluded is None else first.excluded
    sums = BendSums(timelines, reader.plan, settings, team)
    stuck_from: list[tuple[str, int]] = []  # a detector and a sample, for each chunk that has any

    def unstuck_pixels(samples: Samples, name: str, signal: np.ndarray) -> np.ndarray:
        stuck = stuck_samples(signal, samples.pixels)
        if not stuck.size:
            return samples.pixels
        stuck_from.append((name, reader.plan.layout.origin + samples.chunk.start + int(stuck[0])))
        pixels = samples.pixels.copy()
        pixels[stuck] = -1
        return pixels

    def add(worker: int, chunk: Chunk) -> None:
        found: dict[int, np.ndarray] = {}
        for samples in reader.read(timelines, chunk):  # a pair may come in several parts
            each_detector = samples.chunk.detectors, reader.names_in(samples.chunk), samples.signals, (1, -1)
            for row, name, signal, sign in zip(*each_detector, strict=False):
                inputs = *_pointing_weights(samples, sign), signal, first.values, excluded, samples.edges, length
                blocks = _residuals(unstuck_pixels(samples, name, signal), *inputs)
                found[row] = found[row] + blocks if row in found else blocks
        for row, blocks in found.items():
            sums.add_samples(worker, chunk, row, blocks)

    walk(reader.chunks, add, team, log)
    of_ranks = team.gather(_earliest(stuck_from))
    return sums.finish(), _earliest(item for each in of_ranks for item in each.items())
