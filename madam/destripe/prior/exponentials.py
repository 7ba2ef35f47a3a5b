"""Three decaying exponentials that stand in for the prior's kernel in the preconditioner.

With s = tan²(πf), their response is a cubic in s over (s + s₁)(s + s₂)(s + s₃). The cubic's coefficients are fitted
without negative values, so the response is positive, and can rise as steeply as f⁶.
"""

from dataclasses import dataclass

import numpy as np

from madam.kernels.compiled import kernel

GAP_WEIGHT = 0.3  # of the data term: well below the knee it dominates, except in gaps
DEFINITE = 1e-5  # of the data term, which keeps a gap of any length solvable


@dataclass(frozen=True)
class Exponentials:
    """The kernel is `centre` at lag 0, and Σ amplitudes · poles^(k − 1) at lag k."""

    centre: float
    amplitudes: np.ndarray  # (3,)
    poles: np.ndarray  # (3,), between −1 and 1

    def response(self, cycles: np.ndarray) -> np.ndarray:
        cos = np.cos(2 * np.pi * cycles)[:, None]
        return self.centre + 2 * ((cos - self.poles) / (1 + self.poles**2 - 2 * self.poles * cos)) @ self.amplitudes


@kernel
def _non_negative_solution(gram: np.ndarray, target: np.ndarray, solution: np.ndarray) -> None:
    """Least squares from its normal equations, dropping the most negative unknown until none is.

    `gram` is (4, 4) and `target` (4,). It overwrites `solution` (4,).
    """
    active, rows = np.ones(4, np.bool_), np.empty((4, 5))
    while True:
        for i in range(4):
            for j in range(4):
                rows[i, j] = gram[i, j] * (1 + 1e-10 * (i == j)) if active[i] and active[j] else i == j
            rows[i, 4] = target[i] * active[i]
        for pivot in range(4):  # Gauss–Jordan; the matrix is positive definite
            for i in range(4):
                factor = rows[i, pivot] / rows[pivot, pivot] * (i != pivot)
                for j in range(5):
                    rows[i, j] -= factor * rows[pivot, j]
        worst, most_negative = -1, 0.0
        for i in range(4):
            solution[i] = rows[i, 4] / rows[i, i]
            if solution[i] * gram[i, i] ** 0.5 < most_negative:
                worst, most_negative = i, solution[i] * gram[i, i] ** 0.5
        if worst < 0:
            return
        active[worst] = False


@kernel
def _best_cubic(s: np.ndarray, response: np.ndarray, candidates: np.ndarray, cubic: np.ndarray) -> int:
    """The row (s₁, s₂, s₃) of `candidates` whose fit strays least, and its `cubic`, scaled to be nowhere too low.

    `s` and `response` are (frequencies,), and `candidates` is (n, 3). It overwrites `cubic` (4,), lowest power first.
    """
    shapes, gram, target, solution = np.empty((s.size, 4)), np.empty((4, 4)), np.empty(4), np.empty(4)
    best, least_spread = 0, np.inf
    for candidate in range(len(candidates)):
        s1, s2, s3 = candidates[candidate, 0], candidates[candidate, 1], candidates[candidate, 2]
        gram[:], target[:] = 0, 0
        for k in range(s.size):
            weight = 1 / (response[k] + GAP_WEIGHT)
            shapes[k, 0] = weight / ((s[k] + s1) * (s[k] + s2) * (s[k] + s3))
            for i in range(1, 4):
                shapes[k, i] = shapes[k, i - 1] * s[k]
            for i in range(4):
                target[i] += shapes[k, i] * weight * response[k]
                for j in range(4):
                    gram[i, j] += shapes[k, i] * shapes[k, j]
        _non_negative_solution(gram, target, solution)
        lowest, highest = np.inf, 0.0
        for k in range(s.size):
            ratio = GAP_WEIGHT / (response[k] + GAP_WEIGHT)
            for i in range(4):
                ratio += shapes[k, i] * solution[i]
            lowest, highest = min(lowest, ratio), max(highest, ratio)
        if highest / lowest < least_spread:
            best, least_spread = candidate, highest / lowest
            for i in range(4):
                cubic[i] = solution[i] / min(lowest, 1.0)
    return best


def fit_exponentials(response: np.ndarray) -> Exponentials:
    """To the rising envelope of a response in units of the data term, given on an even grid from 0 to ½."""
    last = response.size - 1
    bins = np.unique(np.append(np.rint(last ** np.linspace(0, 1, 48)), np.arange(2, 10) * last // 10).astype(int))
    envelope = np.maximum.accumulate(response)[bins]
    tangents = np.tan(np.pi / 2 * np.minimum(bins / last, 0.99))
    knee = min(tangents[min(np.searchsorted(envelope, 1), bins.size - 1)], 0.5)
    plateau = min(tangents[np.searchsorted(envelope, envelope[-1] / 2)], 1)
    lowest = np.repeat([knee / 4, knee / 2, knee, 3 * knee, np.sqrt(knee * plateau), plateau / 3], 5)
    highest = np.tile([0.7, 1.2, 1.8, 3, 2 * plateau], 6)
    lowest = np.minimum(lowest, highest / 3)
    candidates, cubic = np.stack([lowest**2, lowest * highest, highest**2], axis=1), np.zeros(4)
    corners = candidates[_best_cubic(tangents**2, envelope, candidates, cubic)]

    # As partial fractions, the response is its value at zero plus three high-pass filters s / (s + corner).
    others = np.prod(corners - corners[:, None] + np.eye(3), axis=1)
    gains = -((-corners[:, None]) ** np.arange(4) @ cubic) / (others * corners)
    poles = (1 - np.sqrt(corners)) / (1 + np.sqrt(corners))
    centre = cubic[0] / corners.prod() + gains @ (1 + poles) / 2 + DEFINITE
    return Exponentials(centre, -gains * (1 - poles**2) / 4, poles)
