"""Reading many files' headers, a share on each rank."""

import hashlib
import os
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from madam.errors import Problems
from madam.parallel.team import Team

Name = TypeVar("Name")
Header = TypeVar("Header")


def read_in_shares(team: Team, names: Sequence[Name], read: Callable[[Name], Header]) -> list[Header]:
    """Collective: all of them, on every rank. Raises one error that names every problem."""
    own, found = Problems(), []
    with team.together():
        for name in names[len(names) * team.rank // team.size : len(names) * (team.rank + 1) // team.size]:
            with own.collect():
                found.append(read(name))
            team.poll()
    gathered, problems = team.gather((found, own.messages)), Problems()
    problems.messages = [message for _, messages in gathered for message in messages]
    problems.raise_any()
    return [header for theirs, _ in gathered for header in theirs]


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
