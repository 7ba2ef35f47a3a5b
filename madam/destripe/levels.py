"""The levels that K leaves free: one for each piece of the prior, or without a prior, every amplitude.

prior/levels.py has the kind with a prior.
"""

from abc import ABC, abstractmethod

import numpy as np

from madam.destripe.preconditioners import Preconditioner
from madam.kernels import buffers


class Levels(ABC):
    """`values` and `sums` are this rank's flat vectors. `levels` and `piece_sums` have one value for each piece."""

    free_count: float  # this rank's share of those that the data alone fix; each takes a degree of freedom from χ²
    wholly_own: np.ndarray | bool = True  # for each piece: does it lie on this rank alone?

    @abstractmethod
    def shift(self, values: np.ndarray, constant: float) -> None:
        """Add a constant offset to every baseline that data or prior constrain."""

    @abstractmethod
    def piece_sums(self, values: np.ndarray) -> np.ndarray:
        """This rank's part of the sum over each piece."""

    @abstractmethod
    def fit(self, piece_sums: np.ndarray) -> np.ndarray:
        """Collective: from the piece sums of FᵀC⁻¹y, the levels that fit y best."""

    @abstractmethod
    def add(self, levels: np.ndarray, values: np.ndarray) -> None:
        """Add each piece's level to its baselines."""

    @abstractmethod
    def unexplained(self, sums: np.ndarray, levels: np.ndarray, room: np.ndarray) -> np.ndarray | None:
        """FᵀC⁻¹(y − the fitted `levels`), from FᵀC⁻¹y and in the zeroed `room`. None if they explain it all."""

    def shared_pieces(self) -> list[tuple[int, int, int]]:
        """Those that run on to other ranks: each one's number, row and first baseline, from this rank's first."""
        return []


class AmplitudeLevels(Levels):
    """Without a prior. `normals` is (rows, baselines, functions, functions), and `inverse` inverts it."""

    def __init__(self, normals: np.ndarray, inverse: Preconditioner, free_count: float) -> None:
        self._normals = normals
        self._inverse = inverse
        self.free_count = free_count

    def shift(self, values: np.ndarray, constant: float) -> None:
        constants = values.reshape(self._normals.shape[:3])[..., 0]
        np.add(constants, constant, out=constants, where=self._normals[..., 0, 0] > 0)

    def piece_sums(self, values: np.ndarray) -> np.ndarray:
        return values

    def fit(self, piece_sums: np.ndarray) -> np.ndarray:
        levels = buffers.zeros(piece_sums.size, piece_sums.dtype)
        self._inverse.apply(piece_sums, levels)
        return levels

    def add(self, levels: np.ndarray, values: np.ndarray) -> None:
        values += levels

    def unexplained(self, sums: np.ndarray, levels: np.ndarray, room: np.ndarray) -> None:
        return None
