"""Compiled kernels on disk: one file each, named after everything that its machine code depends on.

numba's own cache looks at a kernel's file alone, so it misses a changed helper, and it writes its index
before the code, so a failed write leaves old code marked as valid. Here there is no index.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numba

PACKAGE = Path(__file__).parents[1]
FOLDER = "madam-kernels"
KEPT_SECONDS = 30 * 86400  # for a kernel's other versions, which another install or branch may still use
CHECKSUM_BYTES = 32


class Name(NamedTuple):
    kernel: str  # its module and function
    reach: str  # a digest of its code
    form: str  # one of its arguments' types, the libraries and the processor

    def __str__(self) -> str:
        return "-".join(self)


def _own_temporary_folder() -> Iterator[Path]:
    with contextlib.suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"{FOLDER}-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        if folder.lstat().st_uid == os.getuid():  # never load code from another user's folder
            yield folder


def _folders() -> Iterator[Path]:
    """Where kernels may be, in order of preference."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, FOLDER)
    yield PACKAGE / "__pycache__" / FOLDER
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba", FOLDER)
    yield from _own_temporary_folder()


@functools.cache
def writable_folder() -> Path | None:
    """The first folder that can be written."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "compile.lock").touch()
            return folder
    return None


@contextlib.contextmanager
def turn_to_compile() -> Iterator[None]:
    """Hold the folder's lock, so that other ranks wait and then load what this one compiled."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # without locks, each rank compiles for itself
            if folder := writable_folder():
                fcntl.flock(stack.enter_context(open(folder / "compile.lock", "a")), fcntl.LOCK_EX)
        yield


def read(name: Name) -> bytes | None:
    """The stored kernel, if one is there and whole."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            content = (folder / str(name)).read_bytes()
            checksum, stored = content[:CHECKSUM_BYTES], content[CHECKSUM_BYTES:]
            if hashlib.sha256(stored).digest() == checksum:
                return stored
    return None


def _remove_old_versions(folder: Path, name: Name) -> None:
    for path in folder.glob(f"{name.kernel}-*"):
        with contextlib.suppress(OSError):
            status = path.stat()
            unused_for = time.time() - max(status.st_atime, status.st_mtime)
            if name.reach not in path.name and unused_for > KEPT_SECONDS:
                path.unlink()


def write(name: Name, stored: bytes) -> None:
    """A failure, as on a full quota, only means compiling again next time."""
    folder = writable_folder()
    if folder is None:
        return
    _remove_old_versions(folder, name)
    partial = folder / f"{uuid.uuid4().hex}.part"
    try:
        partial.write_bytes(hashlib.sha256(stored).digest() + stored)
        partial.replace(folder / str(name))
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
