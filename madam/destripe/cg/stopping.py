"""When CG may stop: once it has converged and settled, after the least number of steps; or else after the most.

It has converged if r · r is below `ratio` times b · b. A residual that is only rounding error stops it at once.
"""

import math
from dataclasses import dataclass

from madam.destripe.cg.state import State

ROUNDING = 3e-13  # of FᵀC⁻¹y: what subtracting the sky from it leaves behind in double precision
SINGLE_ROUNDING = 2.0**-23  # of a sample: that of the pointing weights, and of most files
DOMINANT = 1e3  # offsets dominate a sum of squares if they make it this much larger
VISIBLE_NOISE = 1e-10  # of yᵀC⁻¹y: a smaller χ² may be rounding error
WEAK = 1e-3  # an eigenvalue; well cross-linked scans stay above 0.005
SINGLE_RANGE = 1e15  # of weights and signals; it leaves room for the residual to fall in single precision
SETTLED_ERROR = 0.03  # of a pixel's white noise: a bound on what a fast path may leave in the map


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
        weight = self.weight / self.samples
        signal = (self.energy / self.weight) ** 0.5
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
    rough: bool = False  # the map may lack some sky, so CG need not wait until it has settled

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
    """How far the map may still move, over a typical pixel's white noise.

    It is as if all the residual lay in the mode with this eigenvalue, which is the weakest that CG has met.
    """
    return math.sqrt(abs(rz) / (noise_level * pixels)) / eigenvalue


@dataclass(frozen=True)
class StoppingRule:
    """Of one search."""

    limits: Limits
    bb: float
    rr_without_offsets: float = math.inf

    def _has_settled(self, state: State) -> bool:
        """Is the map the same as the plain path would give, for all that matters?

        On the plain path, an unsettled mode holds the sky and a stripe that does not depend on the sky. From the guess
        it lacks the sky, and in single precision a weak one holds another stripe for every sky.
        """
        if self.limits.rough or not (state.guessed or state.fast_paths):
            return True
        eigenvalue = state.eigenvalue()
        if not state.guessed and eigenvalue >= WEAK:
            return True
        error = map_error(state.rz, eigenvalue, state.noise_level, self.limits.scales.pixels)
        return state.rz != 0 and error < SETTLED_ERROR

    def may_stop(self, state: State, needs_steps: bool = True) -> bool:
        """It also leaves its verdict in the state. Without `needs_steps`, there is no least number of steps."""
        limits = self.limits
        reference = limits.reference(self.bb, state.chi2, self.rr_without_offsets)
        threshold = max(limits.ratio * reference, limits.floor)
        state.converged = state.rr < threshold
        state.limit = threshold / self.bb
        state.noise_level = limits.scales.noise_level(state.chi2)
        if state.rr < limits.floor:
            state.settled = True
            return True

        steps = len(state.history)
        is_last = steps >= limits.max_steps
        has_enough = steps >= limits.min_steps or not needs_steps
        if not is_last and not (state.converged and has_enough):
            return False
        state.settled = self._has_settled(state)
        return is_last or state.settled
