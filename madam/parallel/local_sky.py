"""A map of which a rank holds only the submaps that it looks at. Each is fetched when it is first needed."""

import threading
from collections.abc import Callable

import numpy as np

from madam.parallel.submaps import GrowingMap, SubmapTable, submap_grid
from madam.pointing.grid import PixelGrid

Fetch = Callable[[np.ndarray], np.ndarray]  # pixels (n,) -> their values (n, columns)
AT_ONCE = 1 << 18  # pixels


class LocalSky:
    """It is safe in several threads."""

    def __init__(self, pixel_grid: PixelGrid, columns: int, fetch: Fetch) -> None:
        self.pixel_grid = pixel_grid
        self._fetch = fetch
        self._table = SubmapTable(submap_grid(pixel_grid, pixel_grid, 1), pixel_grid)
        self._values = GrowingMap(self._table, pixel_grid, columns, np.float32)
        self._filled = 0
        self._lock = threading.Lock()

    def look_up(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Float32 values (any, columns), and each of these pixels' row in them, or −1 for a flag."""
        rows = self._table.localise(np.maximum(pixels, -1))
        with self._lock:
            values = self._values.current()
            size = values.shape[1]
            while self._filled < len(values):
                own = slice(self._filled, min(self._filled + max(AT_ONCE // size, 1), len(values)))
                wanted = self._table.submap_in[own, None] * size + np.arange(size)
                values[own] = self._fetch(wanted.reshape(-1)).reshape(values[own].shape)
                self._filled = own.stop
        return values.reshape(-1, values.shape[2]), rows
