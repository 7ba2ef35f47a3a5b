"""Where each unknown lies in a rank's flat vector. Nothing else may assume it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from madam.destripe.baselines import Amplitudes
from madam.kernels import buffers


@dataclass(frozen=True)
class Unknowns:
    """Row after row, each row's baselines in time order, and each baseline's functions together. Then any extras."""

    rows: int
    first: int  # this rank's first baseline in the grid
    count: int  # of its baselines in each row
    functions: int = 1
    extras: int = 0  # as joint/design.py lays them out

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.rows, self.count, self.functions

    @property
    def size(self) -> int:
        return self.rows * self.count * self.functions + self.extras

    def zeros(self, dtype: type = np.float64) -> np.ndarray:
        return buffers.zeros(self.size, dtype)

    def position(self, row: Any, baseline: int) -> Any:
        """Of the first function of a baseline, which is numbered as in the grid. `row` may be an array."""
        return (row * self.count + baseline - self.first) * self.functions

    def flat_baselines(self, vector: np.ndarray) -> np.ndarray:
        return vector[: self.rows * self.count * self.functions]

    def extras_of(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.size - self.extras :]

    def baselines(self, vector: np.ndarray) -> np.ndarray:
        """A view of it, as (rows, count, functions)."""
        return self.flat_baselines(vector).reshape(self.shape)

    def amplitudes(self, vector: np.ndarray) -> Amplitudes:
        baselines = self.baselines(vector)
        return lambda row, first, last: baselines[row, first - self.first : last - self.first]
