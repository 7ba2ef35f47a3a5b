"""Where each unknown lies in a rank's flat vector. Nothing else may assume it."""

from dataclasses import dataclass

import numpy as np

from madam.destripe.baselines import Amplitudes
from madam.kernels import buffers


@dataclass(frozen=True)
class Unknowns:
    """Row after row, each row's baselines in time order, and each baseline's functions together."""

    rows: int
    first: int  # this rank's first baseline in the grid
    count: int  # of its baselines in each row
    functions: int = 1

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.rows, self.count, self.functions

    @property
    def size(self) -> int:
        return self.rows * self.count * self.functions

    def zeros(self, dtype: type = np.float64) -> np.ndarray:
        return buffers.zeros(self.size, dtype)

    def position(self, row: int, baseline: int) -> int:
        """Of the first function of a baseline, which is numbered as in the grid."""
        return (row * self.count + baseline - self.first) * self.functions

    def baselines(self, vector: np.ndarray) -> np.ndarray:
        """A view of it, as (rows, count, functions)."""
        return vector.reshape(self.shape)

    def amplitudes(self, vector: np.ndarray) -> Amplitudes:
        baselines = self.baselines(vector)
        return lambda row, first, last: baselines[row, first - self.first : last - self.first]
