"""When the plate was at its start angle. It restarts with each observation, whose start the files do not save."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from madam.config.keys import Settings
from madam.formats.litebird.blocks import Block
from madam.formats.litebird.header import Header
from madam.formats.litebird.sharing import Sharing, possible_sharings
from madam.formats.readings import MODULATED, likeliest
from madam.parallel.team import Team
from madam.timelines.dataset import Dataset

PAIRS_TRIED = 16  # of neighbouring files
SAME_ANGLE = 1e-5  # radians
SUGGESTIVE = 3.0  # standard deviations: too few to end the doubt, and enough to overrule the commonest layout

# Makes a dataset of the blocks with these numbers, from the plate's origins by path.
Reader = Callable[[Sequence[int], Mapping[str, float]], Dataset]


@dataclass
class PlateOrigins:
    times: dict[str, float] = field(default_factory=dict)  # by path; for other files, their own start
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _turns_weights(header: Header, seconds: float) -> bool:
    assert header.plate
    return abs(math.remainder(header.plate[1] * seconds, math.pi / 2)) > SAME_ANGLE


def _distinct(sharings: Sequence[Sharing], files: Sequence[Header]) -> list[Sharing]:
    kept: list[Sharing] = []
    for each in sharings:
        if all(any(_turns_weights(f, each.origins[f.path] - other.origins[f.path]) for f in files) for other in kept):
            kept.append(each)
    return kept


def _tried(numbers: Sequence[int]) -> list[int]:
    """Neighbours, since they see the same sky."""
    firsts = range(0, len(numbers), 2 * math.ceil(len(numbers) / (2 * PAIRS_TRIED)))
    return [number for first in firsts for number in numbers[first : first + 2]]


def _doubt(path: str, chosen: Sharing, sharings: Sequence[Sharing]) -> str:
    if all(each.is_split for each in sharings):
        return (
            f"Neither the files nor the data show when the observation of {path} began, and the plate's angle depends "
            "on it. Q and U may be wrong. Add that observation's other files, or use write_full_pointings."
        )
    taken, other, key, own_key = "its own", "above 1", "observation", "file"
    if chosen.is_split:
        taken, other, key, own_key = "a share", "1", "file", "observation"
    return (
        f"{path} may be an observation of its own, or a rank's share of one. The plate's angle depends on which, "
        f"and the data do not show it. It is taken as {taken}. If n_blocks_time was {other}, Q and U are wrong: set "
        f"dataset.plate_restarts = {key}. plate_restarts = {own_key} ends this warning."
    )


def plate_origins(
    headers: Sequence[Header], used: Sequence[Block], restarts: str, read: Reader, settings: Settings, team: Team
) -> PlateOrigins:
    """Collective. `restarts` is "file", "observation", or empty to judge by the files and then by their data."""
    found = PlateOrigins()
    files, blocks = defaultdict(list), defaultdict(list)
    for each in sorted(headers, key=lambda each: (each.start_time, each.rank)):
        files[each.telescope, each.ranks].append(each)
    for number, (first, *_) in enumerate(used):
        if first.needs_plate_origin and restarts != "file":
            blocks[first.telescope, first.ranks].append(number)

    for job, numbers in blocks.items():
        firsts = [used[number][0] for number in numbers]
        sharings = _distinct(possible_sharings(files[job], restarts == "observation"), firsts)
        chosen = sharings[0]
        if len(sharings) > 1:
            tried = _tried(numbers)
            readings = [read(tried, each.origins) for each in sharings]
            verdict = likeliest(readings, range(len(tried)), MODULATED, settings, team)
            chosen = sharings[verdict.best if verdict.significance >= SUGGESTIVE else 0]
            path = next(f.path for f in firsts if len({each.origins[f.path] for each in sharings}) > 1)
            if verdict.is_clear:
                what = "a rank's share of an observation" if chosen.is_split else "an observation of its own"
                found.notes.append(
                    f"{path} is {what}, as the plate's signal shows at {verdict.significance:.0f} sigma."
                )
            else:
                found.warnings.append(_doubt(path, chosen, sharings))
        unsure = set(chosen.unsure)
        for each in [each for each in firsts if each.path in unsure and _turns_weights(each, 1 / each.fsample)][:1]:
            found.warnings.append(_doubt(each.path, chosen, [chosen]))
        found.times |= chosen.origins
    return found
