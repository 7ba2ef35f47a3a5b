"""What a search has reached."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

FREE = 1e-13  # an eigenvalue that is only rounding error
LARGEST_DENSE = 300  # steps; beyond this the eigenvalue is worth importing scipy for


def smallest_eigenvalue(alphas: Sequence[float], betas: Sequence[float]) -> float:
    """Of CG's Lanczos matrix. It falls towards the smallest of M A, outside its null space."""
    alpha = np.array(alphas)
    beta = np.array(betas[: len(alphas) - 1])
    diagonal = 1 / alpha + np.append(0, beta / alpha[:-1])
    beside = np.sqrt(beta) / alpha[:-1]
    if alpha.size <= LARGEST_DENSE:
        return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))[0])

    from scipy.linalg import eigvalsh_tridiagonal

    return float(eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0])


@dataclass
class State:
    # A checkpoint holds these four, which are all that is needed to go on.
    solution: np.ndarray
    direction: np.ndarray | None = None  # None before the first step and after the last
    history: list[float] = field(default_factory=list)  # r · r / b · b after each step
    guessed: bool = False  # the start held the guess, which lacks the sky until every mode has settled

    # Kept up by the steps.
    rr: float = 0.0  # r · r
    rz: float = 0.0  # r · z of the residual that the direction was made from
    chi2: float = 0.0  # which CG minimises, with the prior's term
    alphas: list[float] = field(default_factory=list)  # since CG last began anew
    betas: list[float] = field(default_factory=list)
    earlier_eigenvalue: float = 1.0  # the smallest that it met before that
    fast_paths: set[str] = field(default_factory=set)  # those that it really took

    # The verdict so far.
    converged: bool = False
    broke_down: bool = False  # a direction had no curvature
    settled: bool = True  # no fast path has left a trace in the map
    limit: float = 0.0  # the r · r / b · b that counts as converged
    noise_level: float = 1.0  # the variance left in the data, over the stated one
    binned: np.ndarray | None = None  # B x, if the last true residual gave it

    def eigenvalue(self) -> float:
        """The smallest that CG has met."""
        latest = smallest_eigenvalue(self.alphas, self.betas) if self.alphas else 1.0
        return max(min(latest, self.earlier_eigenvalue), FREE)
