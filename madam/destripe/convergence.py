"""When CG may stop, and what its own coefficients say of the modes that it has not settled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

ROUNDING = 3e-13  # of FᵀC⁻¹y: what subtracting the sky from it leaves behind in double precision
SINGLE_ROUNDING = 2.0**-23  # of a sample: that of the pointing weights, and of most files
DOMINANT = 1e3  # offsets dominate a sum of squares if they make it this much larger
VISIBLE_NOISE = 1e-10  # of yᵀC⁻¹y: a smaller χ² may be rounding error
FREE = 1e-13  # an eigenvalue that is only rounding error
WEAK = 1e-3  # an eigenvalue; well cross-linked scans stay above 0.005
SINGLE_RANGE = 1e15  # of weights and signals; it leaves room for the residual to fall in single precision
SETTLED_ERROR = 0.03  # of a pixel's white noise: a bound on what a fast path may leave in the map
LARGEST_DENSE = 300  # steps; beyond this the eigenvalue is worth importing scipy for


def fits_single(*sizes: float) -> bool:
    return all(1 / SINGLE_RANGE < each < SINGLE_RANGE for each in sizes)


@dataclass(frozen=True)
class Scales:
    """Sums over the samples that take part in the solve, on all ranks."""

    samples: int
    weight: float  # Σ C⁻¹
    energy: float  # yᵀC⁻¹y
    sky_energy: float  # the part of it that the binned map explains
    mean_energy: float  # and that one constant does
    baseline_length: int
    pixels: int

    @property
    def misfit(self) -> float:
        """χ² with all baselines zero."""
        return self.energy - self.sky_energy

    @property
    def fit_single(self) -> bool:
        weight, signal = self.weight / self.samples, (self.energy / self.weight) ** 0.5
        return fits_single(weight, signal, weight * signal)

    def noise_level(self, misfit: float) -> float:
        """The white noise's variance over the stated one, from the χ² reached so far."""
        return misfit / self.samples if misfit > VISIBLE_NOISE * self.energy else 1.0


@dataclass(frozen=True)
class Limits:
    ratio: float  # of r · r to b · b
    min_steps: int
    max_steps: int
    scales: Scales
    rough: bool = False  # the map may lack some sky

    @property
    def floor(self) -> float:
        """An r · r that is only rounding error. Below it CG would chase the null space."""
        scales = self.scales
        return ROUNDING**2 * scales.baseline_length * (scales.weight / scales.samples) * scales.energy

    def nothing_to_solve(self, bb: float) -> bool:
        """Is b only the single-precision rounding of a noiseless sky?"""
        scales = self.scales
        rounding = SINGLE_ROUNDING**2 * (scales.weight / scales.samples) * (scales.sky_energy - scales.mean_energy)
        return bb <= self.floor or bb <= min(rounding, 1e-4 * scales.weight)

    def reference(self, bb: float, misfit: float, without_offsets: float) -> float:
        """What `ratio` is taken of: b · b, unless offsets dominate it.

        Then it is the b · b of baselines as large as the noise. `misfit` is the χ² reached so far.
        `without_offsets` is r · r after the offsets have been taken out, where that is known.
        """
        scales = self.scales
        of_noise = scales.noise_level(misfit) * scales.weight * scales.baseline_length
        quiet = min(of_noise, scales.baseline_length * without_offsets)
        return quiet if bb > DOMINANT * quiet else bb


def map_error(rz: float, eigenvalue: float, noise_level: float, pixels: int) -> float:
    """How far the map may still move, over a typical pixel's white noise: as if all the residual lay in that mode."""
    return math.sqrt(abs(rz) / (noise_level * pixels)) / eigenvalue


def smallest_eigenvalue(alphas: Sequence[float], betas: Sequence[float]) -> float:
    """Of CG's Lanczos matrix. It falls towards the smallest of the preconditioned equation, outside its null space."""
    alpha, beta = np.array(alphas), np.array(betas[: len(alphas) - 1])
    diagonal, beside = 1 / alpha + np.append(0, beta / alpha[:-1]), np.sqrt(beta) / alpha[:-1]
    if alpha.size <= LARGEST_DENSE:
        return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))[0])
    from scipy.linalg import eigvalsh_tridiagonal

    return float(eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0])
