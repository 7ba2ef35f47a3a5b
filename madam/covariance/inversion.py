"""From N⁻¹ to its pseudo-inverse and the modes that it leaves free, within the memory of two matrices."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack, orth

from madam.destripe.pixel_matrices import SINGULAR
from madam.errors import MadamError

SLAB = 384  # rows that are worked on at once
FIRST_MODES, ITERATIONS = 16, 8  # of the search for free modes


def slabs(size: int, step: int = SLAB) -> Iterator[slice]:
    return (slice(start, min(start + step, size)) for start in range(0, size, step))


def symmetrise(matrix: np.ndarray, share_of_upper: float = 0.5) -> None:
    for rows in slabs(len(matrix)):
        corner = matrix[rows, rows]
        lower = np.tril(corner) + np.tril(corner, -1).T
        corner[:] = lower + share_of_upper * (np.triu(corner) + np.triu(corner, 1).T - lower)
        below, beside = matrix[rows, : rows.start], matrix[: rows.start, rows]
        below += share_of_upper * (beside.T - below)
        beside[:] = below.T


def add_symmetric(matrix: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """matrix += left rightᵀ + right leftᵀ, for a few columns."""
    for rows in slabs(len(matrix)):
        matrix[rows] += left[rows] @ right.T + right[rows] @ left.T


def _transform(matrix: np.ndarray, blocks: np.ndarray) -> None:
    """matrix = S matrix Sᵀ, where S has these blocks (pixels, nnz, nnz) on its diagonal."""
    pixels, nnz, _ = blocks.shape
    for own in slabs(pixels, SLAB // 8):
        rows = matrix.reshape(pixels, nnz, -1)[own]
        by_pixel = (blocks[own] @ rows).reshape(-1, pixels, nnz).transpose(1, 0, 2) @ blocks.transpose(0, 2, 1)
        rows[:] = by_pixel.transpose(1, 0, 2).reshape(rows.shape)


def _factorise(matrix: np.ndarray) -> np.ndarray:
    """In place; LAPACK sees the transpose."""
    factor, failed = lapack.dpotrf(matrix.T, clean=False, overwrite_a=True)
    if failed:
        raise MadamError("The inverse covariance has a negative mode, so it cannot be inverted. Please report this.")
    return factor


def _free_modes(whitened: np.ndarray, limit: float, room: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span its eigenvectors below `limit`, by inverse iteration."""
    size, random, count = len(whitened), np.random.default_rng(0), FIRST_MODES
    room[:] = whitened
    room[np.diag_indices(size)] += limit
    factor = _factorise(room)
    while True:
        modes = random.normal(size=(size, min(count, size)))
        for _ in range(ITERATIONS):
            modes = np.linalg.qr(lapack.dpotrs(factor, modes)[0])[0]
        values, vectors = np.linalg.eigh(modes.T @ whitened @ modes)
        if values[-1] > 100 * limit or count >= size:
            return modes @ vectors[:, values < limit]
        count *= 4


def invert(matrix: np.ndarray, white: np.ndarray, solved: np.ndarray, limit: float, room: np.ndarray) -> np.ndarray:
    """Turn N⁻¹ into the covariance of the `solved` pixels, less its free modes, which are returned as rows.

    `white` is PᵀC⁻¹P (pixels, nnz, nnz). A mode is free if it has less than `limit` of its weight in that.
    """
    values, vectors = np.linalg.eigh(white)
    measured = values > SINGULAR * 1e3 * values[:, -1:]
    colouring = vectors * np.where(measured, np.where(measured, values, 1) ** -0.5, 0)[:, None, :]
    _transform(matrix, colouring.transpose(0, 2, 1))
    matrix[np.diag_indices(len(matrix))] += ~measured.reshape(-1)
    free = _free_modes(matrix, limit, room)
    add_symmetric(matrix, free, free / 2)
    lapack.dpotri(_factorise(matrix), overwrite_c=True)
    symmetrise(matrix, share_of_upper=0)
    colouring[~solved] = 0
    _transform(matrix, colouring)

    free = (colouring @ free.reshape(*white.shape[:2], free.shape[1])).reshape(free.shape)
    free = orth(free, 1e-6) if free.size else free
    seen = matrix @ free
    add_symmetric(matrix, free, free @ (free.T @ seen) / 2 - seen)
    return free.T
