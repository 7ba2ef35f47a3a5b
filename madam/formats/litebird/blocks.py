"""Files that hold the same samples of different detectors."""

from collections.abc import Sequence

from madam.formats.litebird.header import Header

Block = list[Header]


def in_blocks(headers: Sequence[Header]) -> list[Block]:
    """In time order. Files with the same detector stay apart, to be refused as repeats."""
    found: dict[tuple, list[tuple[Block, set[str]]]] = {}
    for each in sorted(headers, key=lambda each: (each.start_time, each.rank)):
        job = each.telescope, each.needs_plate_origin and each.ranks
        alike = found.setdefault((round(each.start_time * each.fsample * 100), each.samples, job), [])
        names = {record.name for record in each.records}
        if not alike or not alike[-1][1].isdisjoint(names):
            alike.append(([], set()))
        alike[-1][0].append(each)
        alike[-1][1].update(names)
    return [block for alike in found.values() for block, _ in alike]
