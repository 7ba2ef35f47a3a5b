"""Detectors that do not see the sky which the others see.

The bends name suspects at no cost, but a map holds each detector's own noise, so they cannot convict. For that, the
other detectors make two maps from alternate stretches of time. What both hold is sky, and a live suspect shows it too.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madam.destripe import pixel_matrices
from madam.destripe.samples import Chunk
from madam.estimate.bends import Bends
from madam.estimate.first_map import FirstMap
from madam.estimate.residuals import residual_blocks
from madam.kernels import buffers
from madam.maps.binning import Selection, bin_selection, exchange_for
from madam.maps.residual import ANY_MODES
from madam.noise.octaves import (
    COUNT,
    POWER,
    PROBE,
    PROBE_POWER,
    RAW_POWER,
    SKY,
    SKY_POWER,
    SQUARED_WEIGHT,
    TIME,
    VALUE,
    WEIGHT,
)
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.timelines.passes import walk
from madam.timelines.timelines import Timelines

QUIET = 0.2  # of the median sigma
BLIND, SEEING = 0.3, 0.5  # gains
LEAST_SKY = 0.05  # of the map's power along a detector's scan
BLOCK_PIXELS, LEAST_BLOCK = 4, 16  # the mean of each block of so many pixels and samples is taken off
TURN_BLOCKS = 8  # that go to one map in a row
BINS = 4093  # of pixels, whose scatter gives the errors


class Gain(NamedTuple):
    """Of the sky, in one detector."""

    value: float
    error: float


def _rough_gain(moments: np.ndarray, own_share: float) -> Gain | None:
    """The detector's bends regressed on the map's. None if the map is only noise.

    The detector's noise, as it is in the map, gives them `own_share` of the probe's power in common.
    """
    moments = moments[(moments[:, WEIGHT] > 0) & (moments[:, SKY_POWER] > 0)]
    modes = moments[:, WEIGHT] ** 2 / moments[:, SQUARED_WEIGHT] / 2
    residual, probe, sky, raw = (moments[:, [POWER, PROBE_POWER, SKY_POWER, RAW_POWER]] / moments[:, [WEIGHT]]).T
    weights = modes / np.maximum(raw, 1e-6 * sky)
    true_sky = weights @ (sky - probe)
    if not true_sky > LEAST_SKY * (weights @ sky):
        return None
    common = (raw + sky - residual) / 2 - own_share * probe
    return Gain(weights @ common / true_sky, (weights @ sky) ** 0.5 / true_sky)


def too_quiet(sigmas: Mapping[str, float], factor: float = QUIET) -> list[str]:
    """Against the median of the others."""
    ranked = sorted(each for each in sigmas.values() if each < np.inf)
    return [name for name, each in sigmas.items() if each < factor * ranked[len(ranked) // 2]]


def suspects(bends: Bends, sigmas: Mapping[str, float], first: FirstMap, team: Team) -> list[str]:
    """Collective. `sigmas` are the fitted ones of all detectors."""
    shares = {name: (sigmas[name] / first.rough_sigmas[name]) ** 2 for name in bends.moments if sigmas[name] < np.inf}
    own = {name: _rough_gain(bends.total(name), share) for name, share in shares.items()}
    gains = {name: gain for each in team.gather(own) for name, gain in each.items() if gain}
    found = set(too_quiet(sigmas))
    if gains:
        usual = np.quantile([each.value for each in gains.values()], 0.75, method="higher")
        found |= {name for name, each in gains.items() if each.value < min(usual / 2, usual - 4 * each.error)}
    return sorted(found)


def _blocks(timelines: Timelines, samples: np.ndarray, size: int) -> np.ndarray:
    """A number for each sample's block, from 0."""
    numbers = samples // size + timelines.period_edges.searchsorted(samples, "right")
    return numbers - numbers[:1]


def _less_means(values: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    return values - np.bincount(blocks, values)[blocks] / np.bincount(blocks)[blocks]


def _two_maps(first: FirstMap, others: Collection[str], size: int, team: Team, log: Log) -> FirstMap:
    """Collective: with one in the map's place, and one in the probe's."""
    reader, timelines, nnz = first.reader, first.without_lines, first.reader.nnz
    exchange = exchange_for(reader, team, reader.pixel_grid)
    values = buffers.zeros((reader.table.count, reader.table.pixels_per_submap(reader.pixel_grid), 2 * nnz))
    for turn in (0, 1):

        def own_turns(row: int, start: int, signal: np.ndarray, turn: int = turn) -> np.ndarray:
            signal = timelines.subtracted(row, start, signal) if timelines.subtracted else signal
            samples = start + np.flatnonzero(first.timelines.usable(row, start, start + signal.size, reader.pixel_grid))
            samples = samples[samples // (TURN_BLOCKS * size) % 2 == turn]
            left = np.full(signal.size, np.nan)
            left[samples - start] = _less_means(signal[samples - start], _blocks(timelines, samples, size))
            return left

        of_turn = replace(timelines, subtracted=own_turns)
        binned = bin_selection(of_turn, reader, Selection(frozenset(others)), None, reader.pixel_grid, team, log)
        inverses = pixel_matrices.invert(binned.matrices, nnz, replace(ANY_MODES, limit=1e-2))
        values[exchange.owned, :, turn * nnz : (turn + 1) * nnz] = pixel_matrices.solve(inverses, binned.sums, nnz)
    exchange.share(values)
    return replace(first, values=values.reshape(-1, 2 * nnz))


def _gain(seen: np.ndarray, sky: np.ndarray, noise: np.ndarray) -> Gain | None:
    """From sums over each bin of pixels. None unless the two maps clearly have a sky in common."""
    if not sky.sum() > 6 * np.sqrt(noise @ noise):
        return None
    value = seen.sum() / sky.sum()
    return Gain(float(value), float(np.linalg.norm(seen - value * sky) / sky.sum()))


def measure_gains(first: FirstMap, names: list[str], team: Team, log: Log) -> dict[str, Gain]:
    """Collective: of the suspects with these `names`, where the others' maps can show it. It takes two passes."""
    reader, timelines = first.reader, first.without_lines
    size = max(round(BLOCK_PIXELS * first.samples_per_pixel), LEAST_BLOCK)
    maps = _two_maps(first, set(reader.plan.layout.all_names) - set(names), size, team, log)
    sums = np.zeros((team.workers.count, len(names), 3, BINS))

    def add(worker: int, chunk: Chunk) -> None:
        name_of = dict(zip(chunk.detectors, reader.names_in(chunk), strict=True))
        for row, blocks in residual_blocks(maps, reader.read(timelines, chunk)).items():
            blocks = blocks[:, blocks[COUNT] > 0]
            places = blocks[TIME].astype(np.int64)
            numbers = _blocks(timelines, chunk.start + places, size)
            signal, one, other = (
                _less_means(each, numbers) for each in (blocks[VALUE] + blocks[SKY], blocks[SKY], blocks[PROBE])
            )
            bins = timelines.pointing(row, chunk.start, chunk.stop, reader.pixel_grid).pixels[places] % BINS
            products = signal * (one + other) / 2, one * other, (one - other) ** 2 / 2
            sums[worker, names.index(name_of[row])] += [np.bincount(bins, each, BINS) for each in products]

    walk(Selection(frozenset(names)).chunks(reader), add, team, log)
    gains = (_gain(*each) for each in team.sum(sums.sum(axis=0)))
    return {name: gain for name, gain in zip(names, gains, strict=True) if gain}


def is_blind(gain: Gain) -> bool:
    return gain.value < min(BLIND, 1 - 4 * gain.error)


def sees(gain: Gain) -> bool:
    return gain.value > max(SEEING, 3 * gain.error)
