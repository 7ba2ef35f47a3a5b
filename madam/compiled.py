"""The decorators of compiled kernels: cached on disk, and compiled by one process at a time."""

import contextlib
import fcntl
import os
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

# Fused multiply-adds only: the other fast-math flags would optimise away the tests for NaN.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_holding_lock = False


@contextlib.contextmanager
def _turn_to_compile(folder: str) -> Iterator[None]:
    """Hold the cache folder's lock, so that other ranks wait and then load what this one compiled."""
    global _holding_lock
    with global_compiler_lock, contextlib.ExitStack() as stack:
        outermost = not _holding_lock
        if outermost:
            with contextlib.suppress(OSError):  # without locks, each rank compiles for itself
                fcntl.flock(stack.enter_context(open(os.path.join(folder, "compile.lock"), "a")), fcntl.LOCK_EX)
        _holding_lock = True
        try:
            yield
        finally:
            _holding_lock = not outermost


def _cache_in_temporary_folder(dispatcher: Any) -> None:
    """The last resort when neither the install nor the home folder can be written."""
    folder = os.path.join(tempfile.gettempdir(), f"madam-kernels-{os.getuid()}")
    before = numba.config.CACHE_DIR
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
        if os.lstat(folder).st_uid == os.getuid():  # never load code from another user's folder
            numba.config.CACHE_DIR = folder
            dispatcher.enable_caching()
    except (OSError, RuntimeError):
        pass
    finally:
        numba.config.CACHE_DIR = before


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` for this CPU on first use. It releases the GIL, so threads can share work."""
    return _cached(numba.njit(**_OPTIONS)(function))


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be taken in any order, which lets them use vector registers."""
    return _cached(numba.njit(**(_OPTIONS | {"fastmath": {"contract", "reassoc"}}))(function))


def _load(dispatcher: Any, signature: tuple) -> Any:
    """numba's public way first imports its whole compiler, which costs every run 0.6 s and 50 MB."""
    rtsys.initialize(dispatcher.targetctx)
    return dispatcher._cache._load_overload(signature, dispatcher.targetctx)


def _cached(dispatcher: Any) -> Any:
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        _cache_in_temporary_folder(dispatcher)
    folder = dispatcher.stats.cache_path
    if folder is None:
        return dispatcher
    compile_or_load = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock:
            compiled = dispatcher.overloads.get(signature) if isinstance(signature, tuple) else None
            if compiled is None and isinstance(signature, tuple):
                with contextlib.suppress(Exception):  # a cache entry being written: take the lock instead
                    compiled = _load(dispatcher, signature)
                if compiled is not None:
                    dispatcher.targetctx.insert_user_function(compiled.entry_point, compiled.fndesc, [compiled.library])
                    dispatcher.add_overload(compiled)
            if compiled is not None:
                return compiled.entry_point
            with _turn_to_compile(folder):
                return compile_or_load(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """A helper of kernels, compiled into its callers."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
