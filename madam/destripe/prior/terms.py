"""K = FᵀC⁻¹F + C_a⁻¹ with the prior."""

import numpy as np

from madam.destripe.prior.layout import PriorLayout
from madam.destripe.prior.operator import FreePrior, PinnedPrior
from madam.destripe.prior.pieces import PieceTotals, own_sums
from madam.destripe.prior.taps import drift_variance, taps_of
from madam.destripe.terms import Terms
from madam.parallel.workers import Workers

# How much of the kernel may be cut off, relative to the data term. A stream has no recorded
# result to match more closely, and its transforms grow with the reach.
PERIOD_TOLERANCE = 1e-4
STREAM_TOLERANCE = 1e-3
SINGLE_FFT_ERROR = 3e-7  # of a transform in single precision, relative to the filter's largest response


def _end_error(response: np.ndarray, longest: int) -> float:
    """The summed squares of the error that pinning one end makes, over a baseline's white-noise variance.

    The end differs from its piece's mean by a step, of which the error is the part that the prior resists.
    """
    size = 2 * (response.size - 1)
    resolved = np.arange(max(1, size // (2 * longest)), response.size)
    step_variance = 2 * np.sum(1 / response[resolved]) / size
    resisted = response[resolved] / (1 + response[resolved])
    unit_step = 1 / (2 * np.sin(np.pi * resolved / size))
    return step_variance * np.sum((resisted * unit_step) ** 2) / size


def _pinning_weight(normals: np.ndarray, prior: PriorLayout) -> float:
    pieces = prior.pieces
    of_models = np.array([2 * _end_error(each, prior.longest) for each in prior.responses])
    errors = of_models[pieces["model"]] / (pieces["stop"] - pieces["start"])
    return float(own_sums(pieces, normals)[:, 0] @ errors)


class PriorTerms(Terms):
    """`normals` is (rows, baselines)."""

    is_stiff = True

    def __init__(self, normals: np.ndarray, prior: PriorLayout, totals: PieceTotals, workers: Workers) -> None:
        """Collective."""
        self._normals = normals
        self._single_error = SINGLE_FFT_ERROR * max((each.max() for each in prior.responses), default=0)

        tolerance = PERIOD_TOLERANCE if prior.per_period else STREAM_TOLERANCE
        taps = [
            model.normal * taps_of(response, prior.duration, prior.longest, tolerance)
            for model, response in zip(prior.models, prior.responses, strict=True)
        ]
        models = prior.models
        duration = prior.duration

        def drift_variances(model: int, sizes: np.ndarray) -> np.ndarray:
            return drift_variance(models[model], duration, sizes)

        self._prior: FreePrior | PinnedPrior
        if prior.free_ends:
            self._prior = FreePrior(prior.pieces, taps, drift_variances, totals, prior.team, prior.bounds, workers)
        else:
            self._prior = PinnedPrior(prior.pieces, taps, totals, prior.team, prior.bounds, workers)
            self.pinning_weight = _pinning_weight(normals, prior)
        self.bytes_sent = self._prior.bytes_sent(len(normals)) + totals.bytes_sent(3)

    def apply(self, values: np.ndarray, out: np.ndarray, tolerance: float = 0.0) -> None:
        self._prior.apply(
            self._normals.reshape(-1),
            values.reshape(self._normals.shape),
            out,
            in_single=tolerance > self._single_error,
        )

    def apply_prior(self, values: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0
        self._prior.apply(None, values.reshape(self._normals.shape), out)
