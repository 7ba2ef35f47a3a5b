"""Orthonormal polynomials on the pixels in use, one degree after another. They stand for the sky's largest scales."""

from collections.abc import Iterator

import numpy as np

from madam.parallel.team import Team

FLAT = 0.8  # the mean cosine from a field's centre, above which two coordinates describe it
DEPENDENT = 1e-4  # of a product's norm; with less left, it holds nothing new


class SmoothMaps:
    """`directions` (3, pixels) and `weights` (pixels,) are this rank's. Every method is collective."""

    def __init__(self, directions: np.ndarray, weights: np.ndarray, team: Team) -> None:
        self._team = team
        self._weights = weights / team.sum(weights.sum())
        centre = team.sum(directions @ self._weights)
        offsets = directions - centre[:, None]
        variances, axes = np.linalg.eigh(team.sum((offsets * self._weights) @ offsets.T))
        self.is_flat = np.linalg.norm(centre) > FLAT
        self.radius = float(np.sqrt(2 * variances.sum()))  # radians, for a disc

        if self.is_flat:
            axes = np.linalg.svd(centre[None])[2][1:].T
        self._coordinates = (axes.T @ offsets).astype(np.float32)
        self._degrees = [np.ones((1, weights.size), np.float32)]

    def _new_part(self, values: np.ndarray, known: list[np.ndarray]) -> np.ndarray | None:
        """Normalised, of what the `known` maps do not hold."""
        before = self._team.sum(self._weights @ np.square(values, dtype=float))
        for _ in range(2):
            weighted = (self._weights * values).astype(np.float32)
            parts = self._team.sum(np.concatenate([each @ weighted for each in known], dtype=float))
            for each, own in zip(known, np.split(parts, np.cumsum([len(each) for each in known])), strict=False):
                values = values - own.astype(np.float32) @ each
        after = self._team.sum(self._weights @ np.square(values, dtype=float))
        return values / np.float32(after**0.5) if after > DEPENDENT**2 * before else None

    def _products(self) -> Iterator[np.ndarray]:
        """Those that span the next degree."""
        latest = self._degrees[-1]
        for k, coordinate in enumerate(self._coordinates):
            for each in latest[-1:] if self.is_flat and k else latest:
                yield coordinate * each

    def of_degree(self, degree: int) -> np.ndarray:
        """float32 (maps, pixels), each of a weighted rms of 1."""
        while len(self._degrees) <= degree:
            most = len(self._degrees) + 1 if self.is_flat else 2 * len(self._degrees) + 1
            found: list[np.ndarray] = []
            for product in self._products():
                new = self._new_part(product, [*self._degrees, *found]) if len(found) < most else None
                found += [] if new is None else [new[None]]
            self._degrees.append(np.vstack([self._degrees[0][:0], *found]))
        return self._degrees[degree]

    def rms_in(self, values: np.ndarray, degree: int) -> float:
        """Of the part of a map (pixels,) that has this degree."""
        return float(np.linalg.norm(self._team.sum(self.of_degree(degree) @ (self._weights * values))))
