"""Which pieces' levels the data tie together, whatever the sky.

Two pieces that see a pixel at the same angle see the same sky there, so the data fix the difference of their levels.
A chain of such ties has one free level at most. Other ties go unnoticed, which only makes the chains shorter.
"""

from collections.abc import Iterable

import numpy as np

from madam.destripe.samples import QUANTA
from madam.kernels import buffers
from madam.kernels.compiled import inline, kernel

SAME_ANGLE = 0.02  # in the Q and U weights
ENOUGH_ENTRIES = 32  # of a piece; where there are more, only some pixels are looked at

# The last entry in a pixel: its two detectors' pieces, and its mean weights.
VISIT = np.dtype([("first", np.int32), ("second", np.int32), ("q", np.float32), ("u", np.float32)])


@inline
def _root(parents: np.ndarray, node: int) -> np.uint32:
    at = np.uint32(node)
    while parents[at] != at:
        parents[at] = parents[parents[at]]
        at = parents[at]
    return at


@inline
def _join(parents: np.ndarray, one: int, other: int) -> None:
    if one and other and parents[np.uint32(one)] != parents[np.uint32(other)]:
        a, b = _root(parents, one), _root(parents, other)
        parents[max(a, b)] = min(a, b)


@kernel
def _tie(
    words: np.ndarray,
    blocks: np.ndarray,
    packing: tuple[int, int, int],
    labels: np.ndarray,
    excluded: np.ndarray,
    visits: np.ndarray,
    parents: np.ndarray,
) -> None:
    """`packing` is the words in an entry, the count's shift, and how many low bits of a chosen pixel are zero."""
    width, count_shift, skipped = packing
    pixel_mask, skipped_mask = (1 << count_shift) - 1, ((1 << skipped) - 1) << 2
    for block in blocks:
        ended = 0
        for at in range(width * block.start, width * block.stop, width):
            word, b = np.int64(np.uint32(words[np.uint64(at)])), ended
            ended += int(word & 1)
            if word & skipped_mask or not word >> count_shift:
                continue
            pixel, q, u = (word & pixel_mask) >> 2, 0.0, 0.0
            if excluded.size and excluded[np.uint64(pixel)]:
                continue
            if width > 1:
                scale = 1 / (QUANTA * (word >> count_shift))
                q, u = words[np.uint64(at + 1)] * scale, words[np.uint64(at + 2)] * scale
            first = np.int32(labels[np.uint64(block.first + b)])
            second = np.int32(labels[np.uint64(block.second + b)] * (block.second_weight > 0))
            last = visits[np.uint64(pixel >> skipped)]
            if abs(q - last.q) + abs(u - last.u) < SAME_ANGLE:
                _join(parents, first, last.first)
                _join(parents, second, last.second)
            last.first, last.second, last.q, last.u = first, second, q, u


@kernel
def _flatten(parents: np.ndarray) -> None:
    for node in range(parents.size):  # a parent comes before its children
        parents[node] = parents[parents[node]]


def find_chains(
    runs: Iterable[tuple[np.ndarray, np.ndarray]],
    packing: tuple[int, int],
    entries: int,
    labels: np.ndarray,
    pieces: int,
    pixels: int,
    excluded: np.ndarray | None,
) -> np.ndarray:
    """Each piece's chain, as a number. `runs` are packed words with their blocks, best a detector at a time.

    `labels` holds 1 + the piece of each baseline, or 0 where it is not to be tied.
    """
    skipped = min(max(entries // (ENOUGH_ENTRIES * pieces), 1).bit_length() - 1, 6)
    visits, parents = buffers.zeros(1 + (pixels >> skipped), VISIT), np.arange(1 + pieces, dtype=np.uint32)
    left_out = np.zeros(0, np.uint8) if excluded is None else excluded
    for words, blocks in runs:
        _tie(words, blocks, (*packing, skipped), labels, left_out, visits, parents)
    _flatten(parents)
    return parents[1:]
