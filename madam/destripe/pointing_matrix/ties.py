"""What the packed entries show of how the data tie the pieces' levels together, whatever the sky.

Both tests use only some of the data. They may miss a tie, but never find one that is not there.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from madam.destripe.pointing_matrix.packed import STREAM_AHEAD
from madam.destripe.samples import QUANTA
from madam.kernels import buffers
from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import prefetch

SAME_ANGLE = 0.2  # in the Q and U weights; about 5°

# The last piece to enter a pixel, that of its pair's second detector, and the mean weights of that entry.
VISIT = np.dtype([("first", np.uint32), ("second", np.uint32), ("q", np.float32), ("u", np.float32)])

Runs = Iterable[tuple[np.ndarray, np.ndarray]]  # packed words, and their blocks


class Entries(NamedTuple):
    """How to read the runs, and which of their pixels to use."""

    width: int
    count_shift: int
    skipped: int  # low bits that are zero in such a pixel
    labels: np.ndarray  # uint32 for each baseline: 1 + its piece, or 0
    excluded: np.ndarray  # a byte for each local pixel, or none


@kernel
def _choose(words: np.ndarray, block: Any, entries: tuple, chosen: np.ndarray) -> int:
    """Count a block's entries in those pixels, and note each one's position, baseline, pixel and samples.

    `words` is flat int32, `block` one BLOCK, and `entries` an `Entries` as a plain tuple. The notes overwrite `chosen`,
    uint32 (the block's entries or more, 4).
    """
    width, count_shift, skipped, _, excluded = entries
    low_bits, found, b = ((1 << skipped) - 1) << 2, np.uint64(0), 0
    for at in range(width * block.start, width * block.stop, width):
        prefetch(words, at + STREAM_AHEAD)
        word = np.int64(np.uint32(words[np.uint64(at)]))
        if not word & low_bits:
            pixel, count = (word & (1 << count_shift) - 1) >> 2, word >> count_shift
            if count and not (excluded.size and excluded[np.uint64(pixel)]):
                chosen[found, 0], chosen[found, 1], chosen[found, 2], chosen[found, 3] = at, b, pixel, count
                found += np.uint64(1)
        b += int(word & 1)
    return int(found)


def _room_for(blocks: np.ndarray) -> np.ndarray:
    return np.empty((1 + np.max(blocks["stop"] - blocks["start"]), 4), np.uint32)


@inline
def _root(parents: np.ndarray, node: int) -> np.uint32:
    at = np.uint32(node)
    while parents[at] != at:
        parents[at] = parents[parents[at]]
        at = parents[at]
    return at


@inline
def _join(parents: np.ndarray, one: int, other: int) -> None:
    if parents[one] != parents[other] and parents[one] and parents[other]:
        a, b = _root(parents, one), _root(parents, other)
        parents[max(a, b)] = parents[one] = parents[other] = min(a, b)


@kernel
def _tie(
    words: np.ndarray, blocks: np.ndarray, entries: tuple, chosen: np.ndarray, visits: np.ndarray, parents: np.ndarray
) -> None:
    """Join the pieces that enter a pixel one after the other, at the same angle.

    `blocks` is BLOCK (chunks,), and `words`, `entries` and the room `chosen` are as in `_choose`. It updates `visits`,
    VISIT (pixels in use,), and `parents`, uint32 (1 + pieces,): a forest of labels, with 0 for a piece that may not be
    tied.
    """
    width, _, skipped, labels, _ = entries
    for block in blocks:
        firsts, seconds, paired = labels[block.first :], labels[block.second :], block.second_weight > 0
        for k in range(_choose(words, block, entries, chosen)):
            at, b, pixel, count = chosen[k, 0], chosen[k, 1], chosen[k, 2], chosen[k, 3]
            last, first, second = visits[pixel >> skipped], firsts[b], np.uint32(seconds[b] * paired)
            scale = np.float32((width > 1) / QUANTA) / np.float32(count)
            q, u = np.float32(words[at + 1]) * scale, np.float32(words[at + 2]) * scale
            if abs(q - last.q) + abs(u - last.u) < SAME_ANGLE:
                _join(parents, first, last.first)
                _join(parents, second, last.second)
            last.first, last.second, last.q, last.u = first, second, q, u


@kernel
def _number_chains(parents: np.ndarray) -> None:
    """Replace each piece's parent in uint32 (1 + pieces,) by the number of its chain, from 0.

    A parent comes before its children, so it has its number already.
    """
    count = 0
    for piece in range(1, parents.size):
        is_first = parents[piece] == piece or parents[piece] == 0
        parents[piece] = count if is_first else parents[parents[piece]]
        count += is_first


def chain_pieces(runs: Runs, entries: Entries, pixels: int, may_tie: np.ndarray) -> np.ndarray:
    """Each piece's chain, numbered from 0. `runs` come best a detector at a time.

    Two pieces that see a pixel at the same angle see the same sky there, so the data fix the difference of their
    levels. A chain of such ties has one free level at most.
    """
    visits, parents = (
        buffers.zeros(1 + (pixels >> entries.skipped), VISIT),
        np.arange(1 + may_tie.size, dtype=np.uint32),
    )
    parents[1:] *= may_tie
    for words, blocks in runs:
        _tie(words, blocks, tuple(entries), _room_for(blocks), visits, parents)
    _number_chains(parents)
    return parents[1:]


@kernel
def _add_probes(
    words: np.ndarray,
    blocks: np.ndarray,
    entries: tuple,
    chosen: np.ndarray,
    probes: np.ndarray,
    nodes: np.ndarray,
    sums: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """Add to `sums` (probes, 3, nodes) and `matrices` (probes, 3, 3), as `add_probes` says.

    `probes` is int64 (pixels in use,), and `nodes` int8 (pieces,). The first four are as in `_tie`.
    """
    (width, _, skipped, labels, _), row = entries, np.zeros(3)
    for block in blocks:
        for found in range(_choose(words, block, entries, chosen)):
            at, b, probe, count = (
                chosen[found, 0],
                chosen[found, 1],
                probes[chosen[found, 2] >> skipped],
                chosen[found, 3],
            )
            for arm in range((probe >= 0) * (1 + (block.second_weight > 0))):
                piece = np.int64(labels[(block.second if arm else block.first) + b]) - 1
                node, row[0] = nodes[piece] if piece >= 0 else -1, count
                for k in range(1, width):
                    row[k] = words[at + k] * ((1 - 2 * arm) / QUANTA)
                for j in range(3 * (node >= 0)):
                    sums[probe, j, node] += row[j]
                    for k in range(3):
                        matrices[probe, j, k] += row[j] * row[k] / count


def add_probes(
    runs: Runs, entries: Entries, probes: np.ndarray, nodes: np.ndarray, sums: np.ndarray, matrices: np.ndarray
) -> None:
    """Add PᵀF (probes, 3, nodes) and PᵀP (probes, 3, 3) of some pixels, with one baseline for each node.

    `probes` numbers the pixels in use, by pixel >> `skipped`, and `nodes` numbers the pieces. −1 leaves either out.
    """
    for words, blocks in runs:
        _add_probes(words, blocks, tuple(entries), _room_for(blocks), probes, nodes, sums, matrices)
