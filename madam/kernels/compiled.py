"""The decorators of compiled kernels: cached on disk, and compiled by one process at a time."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numba

from madam.errors import InputError
from madam.kernels import cache
from madam.kernels.reach import digest, reach_of

# Fused multiply-adds only: the other fast-math flags would optimise away the tests for NaN.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_compiling: list[Any] = []  # a kernel compiles those that it calls, under the lock that it already holds
failures: list[str] = []  # of the cache; after the first, this process does without it


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` for this CPU on first use. It releases the GIL, so threads can share work."""
    return _cached(numba.njit(**_OPTIONS)(function))


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be taken in any order, which lets them use vector registers."""
    return _cached(numba.njit(**(_OPTIONS | {"fastmath": {"contract", "reassoc"}}))(function))


def inline(function: Callable[..., Any]) -> Any:
    """A helper of kernels, compiled into its callers."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def _refuse_to_interpret(*_: Any) -> NoReturn:
    raise InputError("NUMBA_DISABLE_JIT is set, and madam's kernels run only when compiled. Unset it.")


def _is_first_rank() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return not (mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.Get_rank())


@contextlib.contextmanager
def _or_without_the_cache() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # of any kind, since numba promises nothing of its private calls
        if not failures and _is_first_rank():
            print(
                f"madam: warning: the kernel cache does not work with numba {numba.__version__} ({error!r}), so every "
                "run compiles its kernels again, which takes a minute or two. The maps are the same. "
                "Upgrade madam, or install an earlier numba.",
                file=sys.stderr,
            )
        failures.append(repr(error))


class _Loader:
    """Stands in for a dispatcher's `compile`."""

    def __init__(self, dispatcher: Any) -> None:
        from madam.kernels import machine_code

        self._machine_code = machine_code
        self._dispatcher = dispatcher
        self._compile_anew = dispatcher.compile

    def _name(self, signature: tuple) -> cache.Name:
        function = self._dispatcher.py_func
        form = digest(str(signature), self._machine_code.circumstances(self._dispatcher))
        return cache.Name(f"{function.__module__}.{function.__name__}", reach_of(self._dispatcher), form)

    def _compile_and_store(self, signature: tuple, name: cache.Name) -> bytes | None:
        """Returns the stored kernel instead, if another rank had its turn first."""
        with contextlib.nullcontext() if _compiling else cache.turn_to_compile():
            if stored := cache.read(name):
                return stored
            _compiling.append(self._dispatcher)
            try:
                self._compile_anew(signature)
            finally:
                _compiling.pop()
            with _or_without_the_cache():
                if stored := self._machine_code.dumps(self._dispatcher, signature):
                    cache.write(name, stored)
        return None

    def _through_the_cache(self, signature: tuple) -> None:
        name = None
        with _or_without_the_cache():
            name = self._name(signature)
        if name is None:
            return
        if stored := cache.read(name) or self._compile_and_store(signature, name):
            with _or_without_the_cache():  # outside the folder's lock, so that waiting ranks load side by side
                self._machine_code.load(self._dispatcher, stored)

    def __call__(self, signature: tuple) -> Any:
        overloads = self._dispatcher.overloads
        with self._machine_code.compiler_lock:
            if signature not in overloads and not failures:
                self._through_the_cache(signature)
            if signature not in overloads:
                return self._compile_anew(signature)
            return overloads[signature].entry_point


def _cached(dispatcher: Any) -> Any:
    if numba.config.DISABLE_JIT:
        return _refuse_to_interpret
    with _or_without_the_cache():
        dispatcher.compile = _Loader(dispatcher)
    return dispatcher
