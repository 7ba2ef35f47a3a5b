"""One pass over the timelines less the first map, which adds up the bends of noise/octaves.py."""

import numpy as np

from madam.config.keys import Settings
from madam.destripe.samples import QUANTA, Chunk, Samples
from madam.kernels.compiled import kernel
from madam.kernels.simd import prefetch
from madam.noise.octaves import COUNT, PROBE, TIME, VALUE
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.timelines.passes import walk
from madam.uncertainty.bends import Bends, BendSums
from madam.uncertainty.first_map import FirstMap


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


def measure_bends(first: FirstMap, settings: Settings, team: Team, log: Log) -> Bends:
    """Collective."""
    reader, timelines, length = first.reader, first.timelines, first.reader.plan.length or 1
    excluded = np.zeros(0, np.uint8) if first.excluded is None else first.excluded
    sums = BendSums(timelines, reader.plan, settings, team)

    def add(worker: int, chunk: Chunk) -> None:
        found: dict[int, np.ndarray] = {}
        for samples in reader.read(timelines, chunk):  # a pair may come in several parts
            for row, signal, sign in zip(samples.chunk.detectors, samples.signals, (1, -1), strict=False):
                inputs = *_pointing_weights(samples, sign), signal, first.values, excluded, samples.edges, length
                blocks = _residuals(samples.pixels, *inputs)
                found[row] = found[row] + blocks if row in found else blocks
        for row, blocks in found.items():
            sums.add_samples(worker, chunk, row, blocks)

    walk(reader.chunks, add, team, log)
    return sums.finish()
