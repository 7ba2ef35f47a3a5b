"""Reading many files' headers, a share on each rank."""

import hashlib
import os
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

from madam.errors import Problems
from madam.parallel.team import Team

Name = TypeVar("Name")
Header = TypeVar("Header")
Part = TypeVar("Part")


class Copies:
    """Keeps one copy of each of the parts that many headers have alike."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}

    def one(self, part: Part, key: Hashable = None) -> Part:
        kept: Part = self._kept.setdefault(part if key is None else key, part)
        return kept


def read_in_shares(
    team: Team, names: Sequence[Name], read: Callable[[Name], Header], compact: Callable[[Header, Copies], Header]
) -> list[Header]:
    """Collective: all of them, on every rank. Raises one error that names every problem."""
    own, found, copies = Problems(), [], Copies()
    with team.together():
        for name in names[len(names) * team.rank // team.size : len(names) * (team.rank + 1) // team.size]:
            with own.collect():
                found.append(compact(read(name), copies))
            team.poll()
    gathered = team.gather_on_root((found, own.messages))

    def join() -> list[Header]:
        problems = Problems()
        problems.messages = [message for _, messages in gathered for message in messages]
        problems.raise_any()
        # Again, or every rank would hold a copy from every other.
        return [compact(header, copies) for theirs, _ in gathered for header in theirs]

    return team.on_root(join)


def stamp(path: str) -> tuple[str, int, int]:
    """What tells a file from another, or from itself after a change."""
    status = os.stat(path)
    return os.path.basename(path), status.st_size, int(status.st_mtime)


def summary_of_files(name: str, stamps: Iterable[tuple[str, int, int]], components: Sequence[str]) -> dict[str, object]:
    listing = sorted(stamps)
    return {
        "source": name,
        "files": len(listing),
        "table_bytes": sum(size for _, size, _ in listing),
        "components": list(components),
        "listing_sha256": hashlib.sha256(ascii(listing).encode()).hexdigest(),
    }
