"""Explicit vectors and prefetching for kernels. LLVM maps them onto whatever the CPU has.

These are numba intrinsics: they can be called only from compiled code, and never check bounds.

A *vector* is a fixed number of values that are worked on at once, and a *lane* is one of them.

Read vectors.py, which makes, loads and stores them, then arithmetic.py.
"""

from madam.kernels.simd.arithmetic import floor, is_single, multiply_add, sqrt, truncate, where
from madam.kernels.simd.vectors import (
    four_columns8,
    in_precision_of,
    lane,
    load4,
    load8,
    load16,
    load_integers4,
    load_wide_doubles,
    load_wide_floats,
    load_words_and_halves,
    prefer_wide_vectors,
    prefetch,
    splat4,
    splat8,
    splat16,
    store,
    stored4,
    stored8,
    total,
    transpose8,
    vector,
)

__all__ = [
    "floor",
    "four_columns8",
    "in_precision_of",
    "is_single",
    "lane",
    "load4",
    "load8",
    "load16",
    "load_integers4",
    "load_wide_doubles",
    "load_wide_floats",
    "load_words_and_halves",
    "multiply_add",
    "prefer_wide_vectors",
    "prefetch",
    "splat4",
    "splat8",
    "splat16",
    "sqrt",
    "store",
    "stored4",
    "stored8",
    "total",
    "transpose8",
    "truncate",
    "vector",
    "where",
]
