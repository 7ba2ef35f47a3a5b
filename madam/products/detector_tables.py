"""FITS tables whose rows belong to detectors, which a first column names."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from madam.products import headers


def table_by_detector(title: str, columns: Mapping[str, str], by_name: Iterable[tuple[str, Sequence]]) -> bytes:
    """Each name comes with a sequence for each column."""
    named = [(headers.escape(name), values) for name, values in by_name]
    sizes = [len(values[0]) for _, values in named]
    rows = np.zeros(sum(sizes), [("DETECTOR", f"S{max([1, *(len(name) for name, _ in named)])}"), *columns.items()])
    rows["DETECTOR"] = np.repeat([name for name, _ in named], sizes)
    for k, column in enumerate(columns):
        rows[column] = np.concatenate([[], *(values[k] for _, values in named)])
    return headers.whole_table(title, rows)


def by_detector(data: Any, columns: Iterable[str]) -> dict[str, np.ndarray]:
    """(rows, columns) for each, in the table's order."""
    values = np.array([data[each] for each in columns], float).T
    distinct, firsts, back = np.unique(np.char.rstrip(data["DETECTOR"]), return_index=True, return_inverse=True)
    parts = np.split(values[np.argsort(back, kind="stable")], np.cumsum(np.bincount(back))[:-1])
    names = list(map(headers.unescape, distinct))
    return {names[k]: parts[k] for k in np.argsort(firsts)}
