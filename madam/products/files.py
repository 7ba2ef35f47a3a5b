"""Files that appear whole or not at all."""

import contextlib
import itertools
import os
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from madam.config.text import reason
from madam.errors import InputError, OutputError
from madam.parallel.team import Team


@dataclass(frozen=True)
class Target:
    path: Path
    overwrite: bool  # otherwise an existing file is kept, and the new one numbered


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
    folder = path.parent
    while not os.path.lexists(folder) and folder != folder.parent:
        folder = folder.parent
    if os.path.isdir(path):
        raise InputError(f"The output {path} is a folder. Give it another name.")
    if any(len(os.fsencode(part)) > 250 or "\0" in part for part in path.parts):
        raise InputError(f"The output name {path} is too long for a file system. Shorten it.")
    probe = _partial_in(folder)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"The output folder {path.parent} cannot be written ({folder}: {reason(error)}). Change path_output."
        ) from None


def starts_with(path: Path, mark: bytes) -> bool:
    """For telling a file of our own, which may be replaced, from the user's."""
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return file.read(len(mark)) == mark
    return False


def _partial_in(folder: Path) -> Path:
    return folder / f".madam-{uuid.uuid4().hex[:12]}.part"


def _publish(partial: Path, target: Target) -> Path:
    if target.overwrite:
        os.replace(partial, target.path)
        return target.path
    for number in itertools.count():
        path = target.path.with_stem(f"{target.path.stem}_{number:03d}") if number else target.path
        try:
            os.link(partial, path)  # unlike a rename, this never replaces a file that another job just made
        except FileExistsError:
            continue
        except OSError:  # a file system without links
            if os.path.lexists(path):
                continue
            os.replace(partial, path)
        break
    return path


class NewFile:
    """Written under a hidden name beside its target, by any of the ranks that are given this object."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.partial = _partial_in(target.path.parent)
        with writing(target.path):
            target.path.parent.mkdir(parents=True, exist_ok=True)
            self.partial.touch()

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
    file = team.on_root(lambda: NewFile(target))
    try:
        yield file.partial
        path = team.on_root(file.publish)
    except BaseException:
        file.discard()
        raise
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
