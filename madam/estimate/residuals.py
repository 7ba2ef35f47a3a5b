"""The timelines less a map, as the blocks of noise/octaves.py; and the pass that adds up their bends."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from madam.config.keys import Settings
from madam.destripe.samples import QUANTA, Chunk, Samples
from madam.estimate.bends import Bends, BendSums
from madam.estimate.first_map import FirstMap
from madam.estimate.stuck import merged, stuck_in_chunk
from madam.kernels.compiled import kernel
from madam.kernels.simd import prefetch
from madam.noise.lines import Line, Stretch, without_lines
from madam.noise.octaves import COUNT, PROBE, ROWS, SKY, TIME, VALUE
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.timelines.passes import walk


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
    """(ROWS, baselines · length): blocks of one sample. A sample's pointing weights are weights · scales.

    `pixels` is int32 (samples,), `signal` (samples,), and `edges` int64 (baselines + 1,). `weights` is (samples, nnz or
    more), perhaps int32, and `scales` (nnz,). `sky` is (local pixels, 2 nnz): the map, then the probe. `excluded` has a
    byte for each pixel, or is empty.
    """
    blocks, nnz = np.zeros((ROWS, (edges.size - 1) * length)), scales.size
    for b in range(edges.size - 1):
        for i in range(edges[b], edges[b + 1]):
            prefetch(sky, 2 * nnz * np.int64(pixels[min(i + 24, pixels.size - 1)]))
            if pixels[i] < 0 or (excluded.size and excluded[pixels[i]]):
                continue
            pixel = np.uint64(pixels[i])
            scanned = probe = 0.0
            for k in range(nnz):
                weight = weights[np.uint64(i), k] * scales[k]
                scanned += weight * sky[pixel, k]
                probe += weight * sky[pixel, nnz + k]
            at = np.uint64(b * length + i - edges[b])
            blocks[COUNT, at] = 1
            blocks[TIME, at] = i
            blocks[VALUE, at] = signal[i] - scanned
            blocks[PROBE, at] = probe
            blocks[SKY, at] = scanned
    return blocks


def _pointing_weights(samples: Samples, sign: int, components: int) -> tuple[np.ndarray, np.ndarray]:
    """`sign` is that of Q and U. The map has that many `components`, which may or may not include slopes."""
    if samples.slopes is not None and components > samples.slopes.shape[1] // 2:
        signs = np.array([1.0] + [sign] * (components // 3 - 1))
        return samples.weights(), np.concatenate([signs, signs.repeat(2)])
    if samples.general is not None:
        return samples.general, np.ones(samples.general.shape[1])
    if samples.rows is None:
        return np.ones((samples.pixels.size, 1), np.int32), np.ones(1)
    return samples.rows, np.array([1, sign / QUANTA, sign / QUANTA])


def residual_blocks(first: FirstMap, read: Sequence[Samples]) -> dict[int, np.ndarray]:
    """By row, for a chunk as it was read. Each baseline has its full length, so the last of a period is padded."""
    excluded = np.zeros(0, np.uint8) if first.excluded is None else first.excluded
    found: dict[int, np.ndarray] = {}
    for samples in read:  # a pair may come in several parts
        for row, signal, sign in zip(samples.chunk.detectors, samples.signals, (1, -1), strict=False):
            if first.extras:
                signal = first.extras.subtract(first.timelines, row, samples.chunk.start, signal)
            weights, scales = _pointing_weights(samples, sign, first.values.shape[1] // 2)
            blocks = _residuals(
                samples.pixels, weights, scales, signal, first.values, excluded, samples.edges, first.length
            )
            found[row] = found[row] + blocks if row in found else blocks
    return found


def _take_off_lines(blocks: np.ndarray, chunk: Chunk, lines: Sequence[Line], first: FirstMap) -> None:
    """Within each period, since time may jump between them."""
    firsts = np.unique(np.clip(first.reader.plan.layout.grid.period_firsts, chunk.first, chunk.last))
    for start, stop in itertools.pairwise(((firsts - chunk.first) * first.length).tolist()):
        good = blocks[COUNT, start:stop] > 0
        blocks[VALUE, start:stop] = good * without_lines(Stretch(blocks[VALUE, start:stop], good), lines).values


class Residuals(NamedTuple):
    bends: Bends
    stuck: dict[str, np.ndarray]  # by detector, (n, 2) along all ranks' samples: stuck stretches that have no flag


def measure_bends(
    first: FirstMap, lines: Mapping[str, Sequence[Line]], settings: Settings, team: Team, log: Log
) -> Residuals:
    """Collective: one pass."""
    reader, timelines = first.reader, first.timelines
    sums = BendSums(timelines, reader.plan, settings, team)
    stuck: list[tuple[str, np.ndarray]] = []

    def note_stuck(samples: Samples) -> None:
        for row, name, signal in zip(
            samples.chunk.detectors, reader.names_in(samples.chunk), samples.signals, strict=True
        ):
            ranges = stuck_in_chunk(timelines, samples.chunk, row, signal, samples.pixels)
            if ranges.size:
                stuck.append((name, reader.plan.layout.origin + ranges))

    def add(worker: int, chunk: Chunk) -> None:
        read = reader.read(timelines, chunk)
        for samples in read:
            note_stuck(samples)
        names = dict(zip(chunk.detectors, reader.names_in(chunk), strict=True))
        for row, blocks in residual_blocks(first, read).items():
            if names[row] in lines:
                _take_off_lines(blocks, chunk, lines[names[row]], first)
            sums.add_samples(worker, chunk, row, blocks)

    walk(reader.chunks, add, team, log)
    by_name = defaultdict(list)
    for name, ranges in itertools.chain(*team.gather(stuck)):
        by_name[name].append(ranges)
    return Residuals(sums.finish(), {name: merged(np.concatenate(each)) for name, each in sorted(by_name.items())})
