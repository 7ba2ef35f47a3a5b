"""The decorators of compiled kernels: cached on disk, and compiled by one process at a time."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock

from madam.kernels.cache import KernelCache, turn_to_compile

# Fused multiply-adds only: the other fast-math flags would optimise away the tests for NaN.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_compiling: list[Any] = []  # a kernel compiles those that it calls, under the lock that it already holds


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` for this CPU on first use. It releases the GIL, so threads can share work."""
    return _cached(numba.njit(**_OPTIONS)(function))


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be taken in any order, which lets them use vector registers."""
    return _cached(numba.njit(**(_OPTIONS | {"fastmath": {"contract", "reassoc"}}))(function))


def inline(function: Callable[..., Any]) -> Any:
    """A helper of kernels, compiled into its callers."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def _cached(dispatcher: Any) -> Any:
    cache, context, compile_anew = KernelCache(dispatcher.py_func), dispatcher.targetctx, dispatcher.compile

    def compile_and_store(signature: tuple) -> None:
        _compiling.append(dispatcher)
        try:
            compile_anew(signature)
        finally:
            _compiling.pop()
        cache.write(signature, context, dispatcher.overloads[signature])

    def load_or_compile(signature: tuple) -> Any:
        with global_compiler_lock:
            if signature in dispatcher.overloads:
                return dispatcher.overloads[signature].entry_point
            stored = cache.read(signature, context)
            if stored is None:
                with contextlib.nullcontext() if _compiling else turn_to_compile():
                    stored = cache.read(signature, context)  # another rank may have had its turn first
                    if stored is None:
                        compile_and_store(signature)
            if stored is not None:  # outside the lock, so that waiting ranks load side by side
                compiled = cache.rebuild(stored, context)
                context.insert_user_function(compiled.entry_point, compiled.fndesc, [compiled.library])
                dispatcher.add_overload(compiled)
            return dispatcher.overloads[signature].entry_point

    dispatcher.compile = load_or_compile
    return dispatcher
