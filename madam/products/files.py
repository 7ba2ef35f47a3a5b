"""Files that appear whole or not at all."""

import contextlib
import itertools
import os
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from madam.config.text import reason
from madam.errors import InputError, OutputError
from madam.parallel.team import Team


@dataclass(frozen=True)
class Target:
    path: Path
    overwrite: bool  # otherwise an existing file is kept, and the new one numbered
    publish: Callable[[Path], Path] | None = field(default=None, compare=False)  # names the finished file instead


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"Cannot write {path}: {reason(error)}. Any earlier file of that name is unchanged. "
            "Free some space or choose another path_output."
        ) from None


def check_writable(path: Path) -> None:
    """Without making anything: could `path` be written, after making its folders?"""
    if os.path.isdir(path):
        raise InputError(f"The output {path} is a folder. Give it another name.")
    if any(len(os.fsencode(part)) > 250 or "\0" in part for part in path.parts):
        raise InputError(f"The output name {path} is too long for a file system. Shorten it.")
    for folder in path.parents:
        probe = _partial_for(folder / path.name)
        try:
            probe.touch()
            probe.unlink(missing_ok=True)
            return
        except OSError as error:
            if os.path.lexists(folder) or folder == path.parents[-1]:
                raise InputError(
                    f"The output folder {path.parent} cannot be written ({folder}: {reason(error)}). "
                    "Change path_output."
                ) from None


def starts_with(path: Path, mark: bytes) -> bool:
    """For telling a file of our own, which may be replaced, from the user's."""
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(len(mark)) == mark
    return False


def partial_mark(name: str) -> str:
    """The part of a hidden file's name that tells which file it was to become."""
    return f"{zlib.crc32(os.fsencode(name)):08x}"


def _partial_for(path: Path) -> Path:
    return path.with_name(f".madam-{partial_mark(path.name)}-{uuid.uuid4().hex[:12]}.part")


def make_empty(path: Path) -> None:
    """With its folders. A job that ends may remove an empty one between the two steps."""
    for last_try in (False, False, True):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            return path.touch()
        except (FileNotFoundError, FileExistsError):
            if last_try:
                raise


def numbered(path: Path, number: int) -> Path:
    return path.with_stem(f"{path.stem}_{number:03d}") if number else path


def link_if_free(source: Path, path: Path) -> bool:
    """Give the file that name, unless it is taken. It may keep its old one too."""
    try:
        os.link(source, path)  # unlike a rename, this never replaces a file that another job just made
    except FileExistsError:
        return False
    except OSError:  # a file system without links
        if os.path.lexists(path):
            return False
        os.replace(source, path)
    return True


def move_to_free_name(source: Path, path: Path, first_number: int = 0) -> Path:
    names = (numbered(path, number) for number in itertools.count(first_number))
    free = next(name for name in names if link_if_free(source, name))
    source.unlink(missing_ok=True)
    return free


def _publish(partial: Path, target: Target) -> Path:
    if target.publish:
        return target.publish(partial)
    if target.overwrite:
        os.replace(partial, target.path)
        return target.path
    return move_to_free_name(partial, target.path)


class NewFile:
    """Written under a hidden name beside its target, by the rank that makes this object."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.partial = _partial_for(target.path)
        with writing(target.path):
            make_empty(self.partial)

    def publish(self) -> Path:
        with writing(self.target.path):
            with open(self.partial, "r+b") as file:
                os.fsync(file.fileno())
            path = _publish(self.partial, self.target)
        self.discard()
        return path

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self.partial.unlink()


@contextlib.contextmanager
def new_file(team: Team, target: Target, published: list[Path] | None = None) -> Iterator[Path]:
    """Collective. Yields the path to write to; if the block ends well, the final path joins `published`."""
    with team.together():
        on_root = [] if team.rank else [NewFile(target)]
    try:
        yield team.on_root(lambda: on_root[0].partial)
        path = team.on_root(lambda: on_root[0].publish())
    finally:
        for file in on_root:
            file.discard()
    if published is not None:
        published.append(path)


def write_whole(target: Target, content: bytes | Iterable[bytes | np.ndarray]) -> Path:
    """On one rank alone."""
    file = NewFile(target)
    try:
        with writing(target.path), open(file.partial, "wb") as stream:
            stream.writelines([content] if isinstance(content, bytes) else content)  # type: ignore[arg-type]
        return file.publish()
    finally:
        file.discard()


def write_at(descriptor: int, offset: int, content: bytes | np.ndarray) -> None:
    left = memoryview(content.reshape(-1).view(np.uint8) if isinstance(content, np.ndarray) else content)  # type: ignore[arg-type]
    while left:
        count = os.pwrite(descriptor, left, offset)
        left, offset = left[count:], offset + count


@contextlib.contextmanager
def updating(path: Path, shown: Path) -> Iterator[int]:
    """A descriptor for `write_at`, synchronised at the end. Errors name the file as `shown`."""
    with writing(shown), open(path, "r+b", buffering=0) as file:
        yield file.fileno()
        os.fsync(file.fileno())
