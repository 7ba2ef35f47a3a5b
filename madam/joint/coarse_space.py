"""Some vectors Z of unknowns, with the equation as it is within their span. Every method is collective.

It keeps B Z beside Z, so that ZᵀA Z = ZᵀK Z − (B Z)ᵀW (B Z) takes one sweep for each column.
"""

from dataclasses import dataclass

import numpy as np

from madam.destripe import pixel_matrices
from madam.destripe.pixel_matrices import Inverses
from madam.destripe.preconditioners import Preconditioner
from madam.joint.columns import add_combination, products
from madam.joint.system import JointProjection, JointTerms
from madam.kernels import buffers
from madam.parallel.team import Team

FLOOR = {"float32": 1e-5, "float64": 1e-8}  # of a map's white weight; a free one must not magnify rounding errors


@dataclass(frozen=True)
class Pixels:
    """This rank's own that take part in the solve. A *listed* map is (components, these pixels)."""

    usable: np.ndarray  # bool (submaps, pixels)
    directions: np.ndarray  # (3, usable pixels)
    weights: np.ndarray  # (Stokes parameters, usable pixels): the diagonal of PᵀC⁻¹P
    inverses: Inverses

    def on_submaps(self, listed: np.ndarray) -> np.ndarray:
        sky = np.zeros((*self.usable.shape, len(listed)))
        sky[self.usable] = listed.T
        return sky

    def solved(self, sums: np.ndarray) -> np.ndarray:
        """W sums, both listed."""
        return pixel_matrices.solve(self.inverses, self.on_submaps(sums), len(sums))[self.usable].T


@dataclass(frozen=True)
class Operators:
    inner: Preconditioner  # M
    terms: JointTerms
    projection: JointProjection
    pixels: Pixels
    team: Team


class CoarseSpace:
    """Its products have the precision `dtype`, and it has room for `most` columns."""

    def __init__(self, operators: Operators, dtype: type, most: int) -> None:
        self.operators = operators
        self._dtype = dtype
        self._floor = FLOOR[np.dtype(dtype).name]
        self._unknowns = operators.projection.design.unknowns
        self._columns = buffers.zeros((most, self._unknowns.size), np.float32)
        self._binned = buffers.zeros((most, operators.projection.nnz, operators.pixels.directions.shape[1]), dtype)
        self._with_sky, self._without_sky = np.zeros((2, most, most))
        self.count = 0

    @property
    def columns(self) -> np.ndarray:
        """Zᵀ"""
        return self._columns[: self.count]

    @property
    def binned(self) -> np.ndarray:
        """B Z, as listed maps."""
        return self._binned[: self.count]

    @property
    def matrix(self) -> np.ndarray:
        """ZᵀA Z"""
        return self._with_sky[: self.count, : self.count]

    def has_room(self, columns: int) -> bool:
        return self.count + columns <= len(self._columns)

    def combined(self, amounts: np.ndarray) -> np.ndarray:
        """Z amounts"""
        vector = self._unknowns.zeros(np.float64)
        add_combination(self.columns, amounts, vector)
        return vector

    def overlaps(self, maps: np.ndarray) -> np.ndarray:
        """mapsᵀB Z (maps, columns), of listed ones."""
        return self.operators.team.sum(np.tensordot(maps, self.binned, ([1, 2], [1, 2])))

    def add(self, vector: np.ndarray, normalised: bool = False) -> None:
        """If it is to be `normalised`, it gets a weight of about 1 in K."""
        operators, new = self.operators, self.count
        self.count += 1
        vector[:] = self._columns[new] = vector.astype(np.float32)

        product = self._unknowns.zeros(self._dtype)
        self._binned[new] = operators.terms.apply_and_bin(vector, product)[operators.pixels.usable].T
        sky = operators.pixels.solved(self._binned[new]).reshape(-1)
        own = products(self.columns, product), products(self.binned.reshape(self.count, -1), sky)
        whole, of_sky = operators.team.sum(np.array(own))
        for matrix, row in ((self._without_sky, whole), (self._with_sky, whole - of_sky)):
            matrix[new, : self.count] = matrix[: self.count, new] = row
        if normalised and whole[new] > 0:
            scale = 2.0 ** -round(np.log2(whole[new]) / 2)  # which rounds nothing
            for values in (
                self._columns[new],
                self._binned[new],
                self._with_sky[new],
                self._with_sky[:, new],
                self._without_sky[new],
                self._without_sky[:, new],
            ):
                values *= scale

    def add_mimic(self, sky: np.ndarray, less: np.ndarray | None = None) -> None:
        """M (Bᵀ sky − K less): the unknowns that look like a listed map, or what `less` lacks of them."""
        operators = self.operators
        sums, mimic = (self._unknowns.zeros(self._dtype) for _ in range(2))
        if less is not None:
            operators.terms.apply(-less, sums)
        operators.projection.subtract_map(operators.pixels.on_submaps(-sky), sums)
        operators.inner.apply(sums, mimic)
        self.add(mimic)

    def hold(self, maps: np.ndarray) -> None:
        """A gains BᵀV VᵀB, for the listed maps V."""
        overlaps = self.overlaps(maps)
        self.matrix[:] += overlaps.T @ overlaps

    def inverse(self) -> np.ndarray:
        values, axes = np.linalg.eigh(self.matrix)
        return (axes / (np.abs(values) + self._floor)) @ axes.T

    def added_modes(self) -> np.ndarray:
        """(modes, columns): their squares sum to what A⁻¹ has beyond K⁻¹, within this span."""
        kept, modes = self._modes()
        return (modes * np.sqrt(np.maximum(1 / (np.abs(kept) + self._floor) - 1, 0))).T

    def weak_modes(self, limit: float) -> np.ndarray:
        """(modes, columns): those that keep less than `limit` of their weight in A. Each has a weight of 1 in K."""
        kept, modes = self._modes()
        return modes[:, kept < limit].T

    def _modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The share of its weight that each keeps, and (columns, modes)."""
        whole = self._without_sky[: self.count, : self.count]
        sizes = np.diag(whole)
        scales = np.divide(1, np.sqrt(np.abs(sizes)), out=np.zeros(self.count), where=sizes > 0)
        values, axes = np.linalg.eigh(whole * scales * scales[:, None])
        is_new = values > 100 * self._floor
        basis = scales[:, None] * axes[:, is_new] / np.sqrt(values[is_new])

        kept, modes = np.linalg.eigh(basis.T @ self.matrix @ basis)
        return kept, basis @ modes
