"""Compiled kernels on disk: one file each, named after everything that its machine code depends on.

numba's own cache looks at a kernel's file alone, so it misses a changed helper, and it writes its index
before the code, so a failed write leaves old code marked as valid. Here there is no index.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import pickle
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
from numba.core import compiler, serialize
from numba.core.runtime import _nrt_python as runtime

PACKAGE = Path(__file__).parents[1]
_PREFIX = "kernels-"


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _release() -> str:
    """Taken on import: an upgrade may replace the files while this process still runs the old code."""
    sources = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py")):
        with contextlib.suppress(OSError):  # an editor's lock file
            sources.update(os.fsencode(path.relative_to(PACKAGE)) + b"\0" + path.read_bytes())
    return sources.hexdigest()[:24]


RELEASE = _release()


def _own_temporary_folder() -> Iterator[Path]:
    with contextlib.suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"madam-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        if folder.lstat().st_uid == os.getuid():  # never load code from another user's folder
            yield folder


def _folders() -> Iterator[Path]:
    """Where kernels may be, in order of preference. Each install has its own, so that it can tidy them."""
    install, release = f"madam-{_digest(PACKAGE)}", _PREFIX + RELEASE
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, install, release)
    yield PACKAGE / "__pycache__" / release
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba", install, release)
    yield from (folder / install / release for folder in _own_temporary_folder())


@functools.cache
def writable_folder() -> Path | None:
    """The first folder that can be written. Earlier releases' kernels beside it are removed."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "compile.lock").touch()
            for other in folder.parent.glob(_PREFIX + "*"):
                if other != folder:
                    shutil.rmtree(other, ignore_errors=True)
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


def _quick_to_load(compiled: Any) -> tuple[tuple, bytes]:
    """numba's parts of a kernel, and apart from them the bitcode, which only a kernel that calls it needs.

    Parsing that, and importing the modules of helpers that hold no Python constants, were half the time of loading.
    """
    (name, kind, code), *middle, helpers = parts = compiled._reduce()
    if kind != "object" or not hasattr(compiled.library, "_get_module_for_linking"):
        return parts, b""
    entry_point = llvm.parse_assembly(f'define void @"{compiled.fndesc.llvm_cpython_wrapper_name}"() {{ ret void }}')
    library = name, kind, (code[0], entry_point.as_bitcode())
    return (library, *middle, tuple(each for each in helpers if each.consts)), code[1]


@functools.cache
def _name_runtime_functions() -> None:
    """Stored kernels call these. numba's own start-up also compiles some that they hold copies of, in 20 MB."""
    for name, address in runtime.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


class KernelCache:
    """One function's compiled forms."""

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename)
        outside = b"" if source.is_relative_to(PACKAGE) or not source.is_file() else source.read_bytes()
        self._name = f"{function.__module__}.{function.__name__}"
        self._identity = function.__qualname__, function.__code__.co_firstlineno, outside

    def _file_name(self, signature: tuple, context: Any) -> str:
        versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
        processor = context.codegen().magic_tuple()
        checked = numba.config.BOUNDSCHECK
        return f"{self._name}-{_digest(self._identity, str(signature), versions, processor, checked)}"

    def read(self, signature: tuple, context: Any) -> bytes | None:
        """The stored form, if one is there and whole."""
        name = self._file_name(signature, context)
        for folder in _folders():
            with contextlib.suppress(OSError):
                content = (folder / name).read_bytes()
                if hashlib.sha256(content[32:]).digest() == content[:32]:
                    return content[32:]
        return None

    @staticmethod
    def rebuild(stored: bytes, context: Any) -> Any:
        """numba's own loader first imports its whole compiler, which costs every run 0.6 s and 50 MB."""
        _name_runtime_functions()
        parts, bitcode = pickle.loads(stored)
        compiled = compiler.CompileResult._rebuild(context, *parts)
        if bitcode:
            compiled.library._get_module_for_linking = functools.cache(lambda: llvm.parse_bitcode(bitcode))
        return compiled

    def write(self, signature: tuple, context: Any, compiled: Any) -> None:
        """A failure, as on a full quota, only means compiling again next time."""
        folder = writable_folder()
        if folder is None or compiled.library.has_dynamic_globals:
            return
        stored = serialize.dumps(_quick_to_load(compiled))
        partial = folder / f"{uuid.uuid4().hex}.part"
        try:
            partial.write_bytes(hashlib.sha256(stored).digest() + stored)
            partial.replace(folder / self._file_name(signature, context))
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()
