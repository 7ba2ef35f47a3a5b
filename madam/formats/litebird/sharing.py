"""The ways in which a job's ranks may have shared its observations, by the numbers and times of its files.

Either each file starts an observation, or all ranks split each one: rank r then has share r mod `parts` of its time,
and the first shares are one sample longer than the others. Any of the files may be missing.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from madam.formats.litebird.header import Header


@dataclass(frozen=True)
class Sharing:
    origins: dict[str, float]  # by path: when its observation started
    is_split: bool
    is_regular: bool = False  # as create_observations and one call of write_observations leave it
    unsure: Sequence[str] = ()  # files whose origin may be a few samples earlier


@dataclass
class _Observation:
    """Each pair of first sample and length is one that its files allow."""

    firsts: np.ndarray
    lengths: np.ndarray
    files: list[Header] = field(default_factory=list)

    def narrow(self, allowed: np.ndarray) -> bool:
        """Unless that would leave nothing."""
        if allowed.any():
            self.firsts = self.firsts[allowed]
            self.lengths = self.lengths[allowed]
        return bool(allowed.any())


def _sample(time: float, files: Sequence[Header]) -> int:
    return round((time - files[0].start_time) * files[0].fsample)


def _share(lengths: np.ndarray, place: int, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Its first sample in observations of these lengths, and its own length."""
    shortest, longer = np.divmod(lengths, parts)
    return place * shortest + np.minimum(place, longer), shortest + (place < longer)


def _divides_detectors(files: Sequence[Header], parts: int) -> bool:
    rows: dict[str, int] = {}
    lists = {(id(each.records), each.rank // parts): each.records for each in files}
    return all(rows.setdefault(each.name, row) == row for (_, row), records in lists.items() for each in records)


def _observations(files: Sequence[Header], parts: int) -> list[_Observation] | None:
    """None if they would overlap."""
    found: list[_Observation] = []
    for each in files:
        first, place = _sample(each.start_time, files), each.rank % parts
        last = found[-1] if found else None
        if last and last.files[0].local_index == each.local_index:
            offsets, samples = _share(last.lengths, place, parts)
            if last.narrow((last.firsts + offsets == first) & (samples == each.samples)):
                last.files.append(each)
                continue
        lengths = parts * (each.samples - 1) + place + 1 + np.arange(parts)
        found.append(_Observation(first - _share(lengths, place, parts)[0], lengths, [each]))
        if last and not found[-1].narrow(found[-1].firsts >= (last.firsts + last.lengths).min()):
            return None
    return found


def _narrow_to_neighbours(before: _Observation, after: _Observation) -> bool:
    """Can they be of a run of observations without gaps, of which the first are one sample longer than the others?"""
    between = after.files[0].local_index - before.files[0].local_index - 1
    firsts, lengths = before.firsts[:, None], before.lengths[:, None]
    gaps = after.firsts - (firsts + lengths)
    allowed = (between * after.lengths <= gaps) & (gaps <= between * lengths)
    allowed &= (after.lengths <= lengths) & (lengths <= after.lengths + 1)
    return between >= 0 and before.narrow(allowed.any(axis=1)) and after.narrow(allowed.any(axis=0))


def _split(files: Sequence[Header], parts: int) -> Sharing | None:
    found = _observations(files, parts) if _divides_detectors(files, parts) else None
    if found is None:
        return None
    table = files[0].boresight
    if table and table.rows > 1 and table.start_time is not None:  # that is when the simulation started
        for each in found:
            earlier, spare = np.divmod(each.firsts - _sample(table.start_time, files), np.maximum(each.lengths, 1))
            each.narrow(spare <= earlier)
    neighbours = list(itertools.pairwise(found))
    fits = [_narrow_to_neighbours(*each) for each in neighbours + neighbours[::-1]]
    origins: dict[str, float] = {}
    for each in found:
        earliest = each.files[0]
        missing = _sample(earliest.start_time, files) - int(each.firsts.max())
        origins |= {file.path: earliest.start_time - missing / earliest.fsample for file in each.files}
    unsure = [file.path for each in found if np.ptp(each.firsts) for file in each.files]
    return Sharing(origins, True, all(fits), unsure)


def _by_detectors(files: Sequence[Header]) -> list[list[Header]]:
    found = defaultdict(list)
    for each in files:
        found[each.records[0].name if each.records else ""].append(each)
    return list(found.values())


def _is_dealt_in_order(before: Header, after: Header) -> bool:
    if before.rank != after.rank:
        return before.rank < after.rank
    steps = after.local_index - before.local_index
    return abs(_sample(after.start_time, [before]) - steps * before.samples) <= steps


def whole(files: Sequence[Header]) -> Sharing:
    pairs = (pair for own in _by_detectors(files) for pair in itertools.pairwise(own))
    return Sharing({each.path: each.start_time for each in files}, False, all(_is_dealt_in_order(*p) for p in pairs))


def _chained(files: Sequence[Header]) -> Sharing:
    """For ranks in another order: a file goes on from the one that it follows, if a later rank numbered it alike."""
    origins = {each.path: each.start_time for each in files}
    for own in _by_detectors(files):
        for before, after in itertools.pairwise(own):
            follows = _sample(after.start_time, [before]) == before.samples
            if follows and after.local_index == before.local_index and after.rank > before.rank:
                origins[after.path] = origins[before.path]
    return Sharing(origins, True)


def possible_sharings(files: Sequence[Header], is_split: bool) -> list[Sharing]:
    """The commonest first. `files` are one job's, in time order. `is_split` says that the user knows so."""
    ranks = max(files[0].ranks, *(each.rank + 1 for each in files))
    every_parts = [parts for parts in range(ranks, 1, -1) if ranks % parts == 0]
    split = [found for parts in every_parts if (found := _split(files, parts))]
    regular, unsplit = [each for each in split if each.is_regular], whole(files)
    if is_split:
        return regular or split or [_chained(files)]
    if regular:
        return regular + [unsplit] * unsplit.is_regular
    if not unsplit.is_regular:
        return [*(split or [_chained(files)]), unsplit]
    return [unsplit, _chained(files)] if len({each.local_index for each in files}) == 1 else [unsplit]
