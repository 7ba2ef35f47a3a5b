"""When the tables of quaternions start. With dates, their files say so only roughly, or in an unnamed format."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from madam.formats.litebird.dates import Date, dates_of
from madam.formats.litebird.header import Header, Rotations

EXACT = 1.1e-3  # seconds: as good as astropy's usual three decimals


def covers(table: Rotations, start_time: float, header: Header) -> bool:
    first = (header.start_time - start_time) * table.rate
    return -0.01 <= first <= table.rows - (header.samples - 1) * table.rate / header.fsample


def _is_whole_files_before(date: Date, first: Header) -> bool:
    """A simulation's files are equally long to within a sample."""
    samples = (first.start_time - date.seconds) * first.fsample
    files = round(samples / max(first.samples, 1))
    is_on_a_sample = abs(samples - round(samples)) <= EXACT * first.fsample
    return is_on_a_sample and abs(round(samples) - files * first.samples) <= files


def _start(table: Rotations, first: Header, last: Header) -> float | None:
    """`first` and `last` are of the files that share it."""
    dates = dates_of(table.written_start)
    spare_rows = table.rows - (last.start_time + last.samples / last.fsample - first.start_time) * table.rate
    starts_simulation = first.rank == first.local_index == 0 or spare_rows < 2

    def snapped(date: Date) -> Date:
        is_near = abs(first.start_time - date.seconds) <= date.rounding + 1e-5
        return Date(first.start_time, 0.0) if is_near and (starts_simulation or date.rounding < EXACT) else date

    fitting = [each for each in map(snapped, dates) if all(covers(table, each.seconds, end) for end in (first, last))]
    if starts_simulation and any(each.seconds == first.start_time for each in fitting):
        return first.start_time
    exact = [each for each in fitting if each.rounding < EXACT]
    for found in (exact, [each for each in fitting if _is_whole_files_before(each, first)]):
        if found and max(found).seconds - min(found).seconds < EXACT:
            return found[0].seconds
    return None


def with_table_starts(headers: Sequence[Header]) -> list[Header]:
    """A start that cannot be told stays unknown, which counts only if the run uses the table."""
    sharing = defaultdict(list)
    for each in sorted(headers, key=lambda each: (each.start_time, each.rank)):
        sharing[each.telescope].append(each)

    @functools.cache
    def start(table: Rotations, telescope: bytes) -> float | None:
        return _start(table, sharing[telescope][0], sharing[telescope][-1])

    def dated(table: Rotations, header: Header) -> Rotations:
        if not table.written_start:
            return table
        return replace(table, start_time=start(replace(table, field=None), header.telescope))

    def of(header: Header) -> Header:
        mounts = header.mounts
        if any(each.written_start for each in mounts):
            mounts = tuple(dated(each, header) for each in mounts)
        return replace(header, boresight=header.boresight and dated(header.boresight, header), mounts=mounts)

    return [of(each) for each in headers]
