"""Arrays laid out for the vector kernels."""

import contextlib
import ctypes
import mmap
import resource
from typing import Any

import numpy as np

HUGE_PAGE = 2 << 20


def untouched_is_free() -> bool:
    """Of memory that is reserved and never written. `ulimit -v` and `ulimit -d` count it."""
    kinds = resource.RLIMIT_AS, resource.RLIMIT_DATA
    return all(resource.getrlimit(kind)[0] == resource.RLIM_INFINITY for kind in kinds)


def keep_chunk_memory(samples: int) -> None:
    """Freeing one large block makes glibc keep smaller ones, instead of faulting in new pages for every chunk."""
    np.empty(min(110 * samples, 30 << 20), np.uint8)


def zeros(shape: int | tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Zeros aligned to cache lines. Large ones take memory only where written, and return it when freed."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    if size < HUGE_PAGE // 8:
        raw = np.zeros(size + 64, np.uint8)
    else:
        try:
            pages = mmap.mmap(-1, size + 64, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        except OSError:
            raise MemoryError from None
        if hasattr(mmap, "MADV_HUGEPAGE") and size >= 2 * HUGE_PAGE:
            with contextlib.suppress(OSError):  # a kernel without huge pages
                pages.madvise(mmap.MADV_HUGEPAGE)
        raw = np.frombuffer(pages, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def release_chunk_memory() -> None:
    """Hand what the allocator kept back to the system, before the solver's peak."""
    with contextlib.suppress(AttributeError, OSError):  # not glibc
        ctypes.CDLL(None).malloc_trim(0)


def discard(values: np.ndarray, first_bytes: int | None = None) -> None:
    """Return the memory of a large array from `zeros` now, or of its start, though references to it remain.

    Those values are lost.
    """
    base: Any = values
    while isinstance(base, np.ndarray):
        base = base.base
    if isinstance(pages := getattr(base, "obj", base), mmap.mmap):
        pages.madvise(mmap.MADV_DONTNEED, 0, len(pages) if first_bytes is None else first_bytes & -HUGE_PAGE)


def clear(values: np.ndarray) -> None:
    """Zero a contiguous array. Filling bytes is memset, which is twice as fast as filling numbers."""
    values.reshape(-1).view(np.uint8).fill(0)
