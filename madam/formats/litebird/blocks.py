"""Files that hold the same samples of different detectors, and when their plate started."""

import itertools
import math
from collections.abc import Sequence

from madam.formats.litebird.header import Header

Block = list[Header]


def in_blocks(headers: Sequence[Header]) -> list[Block]:
    """In time order. Files with the same detector stay apart, to be refused as repeats."""
    found: dict[tuple, list[tuple[Block, set[str]]]] = {}
    for each in sorted(headers, key=lambda each: (each.start_time, each.rank)):
        alike = found.setdefault((round(each.start_time * each.fsample * 100), each.samples, each.telescope), [])
        names = {record.name for record in each.records}
        if not alike or not alike[-1][1].isdisjoint(names):
            alike.append(([], set()))
        alike[-1][0].append(each)
        alike[-1][1].update(names)
    return [block for alike in found.values() for block, _ in alike]


def _continues(before: Header, after: Header) -> bool:
    """Could `after` be the next rank's share of the observation that `before` is a share of?"""
    follows = abs((after.start_time - before.start_time) * before.fsample - before.samples) < 0.5
    return follows and after.local_index == before.local_index and after.rank > before.rank


def plate_origins(blocks: Sequence[Block], restarts: str) -> tuple[list[float], str]:
    """For each block the time at which its plate is at the start angle, and a warning if that is a guess.

    The plate restarts with each observation, whose start is not saved where ranks split it in time.
    `restarts` is "file", "observation", or empty to judge by how the ranks numbered their files.
    """
    firsts = [block[0] for block in blocks]
    origins, latest = [], dict[tuple[bytes, str], tuple[Header, float]]()
    for each in firsts:
        key = each.telescope, each.records[0].name if each.records else ""
        before, origin = latest.get(key, (None, 0.0))
        origins.append(origin if before and _continues(before, each) else each.start_time)
        latest[key] = each, origins[-1]
    own = [each.start_time for each in firsts]
    if restarts:
        return own if restarts == "file" else origins, ""
    if any(each.local_index for each in itertools.chain(*blocks)):
        return origins, ""
    for each, origin in zip(firsts, origins, strict=True):
        turned = each.plate[1] * (each.start_time - origin) if each.plate and not each.plate_angles else 0.0
        if abs(math.remainder(turned, math.pi / 2)) > 1e-6:
            return own, (
                f"{each.path} may be an observation of its own, or a rank's share of one, and the plate's angle "
                "depends on which. It is taken as its own. If n_blocks_time was above 1, Q and U are wrong: set "
                "dataset.plate_restarts = observation. plate_restarts = file ends this warning."
            )
    return own, ""
