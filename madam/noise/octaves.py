"""A timeline's power in octaves, in a way that flags cannot disturb.

Level j holds the means of blocks of 2ʲ samples. Three neighbours give one *bend*: how far the middle mean lies off the
line through the outer two, each placed at the mean time of its unflagged samples. A bend ignores offsets and drifts,
so steep spectra do not leak, and its white variance is known exactly, however many samples are missing.
"""

import functools

import numpy as np

from madam.kernels.compiled import kernel, summing_kernel
from madam.kernels.simd import prefer_wide_vectors

LEVELS = 40
LEAST_FILL = 0.01  # of a block; fuller ones count for more
PEAK = 0.4  # where a level responds most, in cycles per block
FULL_BEND = 1.5  # the squared coefficients of three evenly spaced means

# Rows of `blocks`, which are sums over unflagged samples. The probe is a second timeline with the same flags,
# and SKY is what was taken off the raw timeline to leave VALUE.
COUNT, TIME, VALUE, PROBE, SKY = range(5)
ROWS = 5
# Weighted sums over a level's bends. WHITE is their variance for white noise of variance 1.
WEIGHT, SQUARED_WEIGHT, POWER, WHITE, PROBE_POWER, SKY_POWER, RAW_POWER = range(7)
MOMENTS = 7


@summing_kernel
def _add_bends(blocks: np.ndarray, first: int, last: int, size: float, means: np.ndarray, out: np.ndarray) -> None:
    """Add those of blocks first..last to `out` (MOMENTS,). `blocks` is (ROWS, n), and `means` is room of that shape."""
    prefer_wide_vectors()
    count, inverse = blocks[COUNT, first:last], means[COUNT, first:last]
    time, value, probe = means[TIME, first:last], means[VALUE, first:last], means[PROBE, first:last]
    sky = means[SKY, first:last]
    for i in range(count.size):
        inverse[i] = 1 / max(count[i], 1.0)
    for row in (TIME, VALUE, PROBE, SKY):
        sums, own = blocks[row, first:last], means[row, first:last]
        for i in range(count.size):
            own[i] = sums[i] * inverse[i]
    total = squares = power = white = of_probe = of_sky = of_raw = 0.0
    for i in range(count.size - 2):
        usable = min(count[i], count[i + 1], count[i + 2]) > LEAST_FILL * size
        weight = (count[i] * count[i + 1] * count[i + 2] * size**-3) ** 2 if usable else 0.0
        late = (time[i + 1] - time[i]) / (time[i + 2] - time[i]) if usable else 0.0
        early = 1 - late
        total, squares = total + weight, squares + weight * weight
        bend = early * value[i] + late * value[i + 2] - value[i + 1]
        sky_bend = early * sky[i] + late * sky[i + 2] - sky[i + 1]
        power += weight * bend**2
        of_sky += weight * sky_bend**2
        of_raw += weight * (bend + sky_bend) ** 2
        of_probe += weight * (early * probe[i] + late * probe[i + 2] - probe[i + 1]) ** 2
        white += weight * (early * early * inverse[i] + late * late * inverse[i + 2] + inverse[i + 1])
    for k, each in enumerate((total, squares, power, white, of_probe, of_sky, of_raw)):
        out[k] += each


@kernel
def add_levels(blocks: np.ndarray, origin: int, runs: np.ndarray, level: int, stop: int, out: np.ndarray) -> int:
    """Add the bends of levels level..stop to out[k] (levels, MOMENTS), for each run (first block, end, k).

    `blocks` (ROWS, n) are those of `level`, from number `origin` on. They end as those of level `stop`, whose count is
    returned. A block at an even number merges with the next; one that a run's end divides has no bend. `runs` is int64
    (runs, 3).
    """
    count, means = blocks.shape[1], np.empty_like(blocks)
    for up in range(stop - level):
        for first, last, k in runs:
            low, high = -(-first >> up) - (origin >> up), (last >> up) - (origin >> up)
            if high - low >= 3:
                _add_bends(blocks, low, high, 2.0 ** (level + up), means, out[k, level + up])
        odd = origin >> up & 1
        whole = (count - odd) // 2
        for row in blocks:
            source, target = row[odd:], row[odd:]
            for i in range(whole):
                target[i] = source[2 * i] + source[2 * i + 1]
            if (count - odd) & 1:
                target[whole] = source[2 * whole]
        count = odd + (count - odd + 1) // 2
    return count


def frequencies(levels: np.ndarray) -> np.ndarray:
    """In cycles per sample."""
    return PEAK * 0.5**levels


@functools.cache
def responses() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frequencies in cycles per sample, and two (LEVELS, frequencies) that turn a two-sided spectrum into variances.

    The first gives that of a bend of full blocks. The second gives that of a sample about its block's trend, which
    acts as white noise where samples are missing.
    """
    edges = 0.5 ** np.arange(1, LEVELS + 10, 1 / 48)
    cycles, widths, sizes = np.sqrt(edges[1:] * edges[:-1]), -2 * np.diff(edges), 2.0 ** np.arange(LEVELS)[:, None]
    per_block = cycles * sizes
    ripple = np.where(per_block < 8, np.sin(np.pi * per_block) ** 6, 5 / 16)  # its mean, where the grid is too coarse
    bends = 4 * ripple / (sizes * np.sin(np.pi * cycles)) ** 2
    return cycles, bends * widths, widths / (1 + (0.55 / per_block) ** 4)
