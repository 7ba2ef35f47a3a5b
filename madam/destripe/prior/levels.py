"""The level of each piece, which the prior leaves free."""

import numpy as np

from madam.destripe.levels import Levels
from madam.destripe.prior.pieces import PieceTotals, add_levels, own_sums, subtract_levels


class PieceLevels(Levels):
    """`normals` is (rows, baselines)."""

    def __init__(self, normals: np.ndarray, pieces: np.ndarray, totals: PieceTotals) -> None:
        """Collective."""
        self._normals = normals
        self._pieces = pieces
        self._totals = totals
        self.wholly_own = (pieces["start"] >= 0) & (pieces["stop"] <= normals.shape[1])

        own_weights = own_sums(pieces, normals)
        self._weights = totals(own_weights)[:, 0]
        self.free_count = float(np.sum(own_weights[:, 0] / np.where(self._weights > 0, self._weights, np.inf)))

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self._normals.shape)

    def shift(self, values: np.ndarray, constant: float) -> None:
        self.add(np.full(self._pieces.size, constant), values)

    def piece_sums(self, values: np.ndarray) -> np.ndarray:
        return own_sums(self._pieces, self._by_row(values))[:, 0]

    def fit(self, piece_sums: np.ndarray) -> np.ndarray:
        totals = self._totals(piece_sums[:, None])[:, 0]
        return np.divide(totals, self._weights, out=np.zeros_like(totals), where=self._weights > 0)

    def add(self, levels: np.ndarray, values: np.ndarray) -> None:
        add_levels(self._pieces, levels, self._by_row(values))

    def unexplained(self, sums: np.ndarray, levels: np.ndarray, room: np.ndarray) -> np.ndarray:
        subtract_levels(self._pieces, levels, self._normals, self._by_row(sums), self._by_row(room))
        return room

    def shared_pieces(self) -> list[tuple[int, int, int]]:
        numbers = np.flatnonzero(np.logical_not(self.wholly_own)).tolist()
        return [(k, int(self._pieces["detector"][k]), int(self._pieces["start"][k])) for k in numbers]
