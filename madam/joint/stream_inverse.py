"""The streams' part of the preconditioner: Z M_c Zᵀ, where Z c is a stream with all that cancels it in each detector.

    τ = Γ c       the templates that fit c best, for a mean detector
    Z c = (−M G D mean(c − T τ), −G τ, c)

M is the baselines' own preconditioner, D their normals, and the mean is over each baseline. M_c inverts the weight that
is then left to c. It has three parts: a banded one that knows the gaps, one for the slow modes that baselines take
over, and one for the few modes that are templates, which only the stream's prior holds.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, optimize
from scipy.fft import dct, idct

from madam.joint.columns import add_combination, products, pseudo_inverses
from madam.joint.design import Design, Extras
from madam.joint.schur import UNDETERMINED, Schur
from madam.joint.windows import Window
from madam.timelines.streams import Streams
from madam.timelines.timelines import Timelines

FITTED_MODES = 60
GAP_CYCLES = 0.0025  # per sample; slower modes are held by the samples around a gap


def _quadratic_above(prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the second difference: one that follows the prior of each cosine mode from above, and its values."""
    size = prior.size
    powers = ((2 * np.sin(np.pi * np.arange(size) / (2 * size))) ** 2)[:, None] ** np.arange(3)
    modes = np.unique(np.geomspace(1, size - 1, FITTED_MODES).astype(int))
    in_gaps = prior[int(2 * size * GAP_CYCLES)]
    scales = prior[modes] + in_gaps
    coefficients = optimize.nnls(powers[modes] / scales[:, None], prior[modes] / scales)[0]

    coefficients[0] += prior.min()
    coefficients *= np.max(prior[1:] / (powers[1:] @ coefficients + in_gaps), initial=1)
    return coefficients, powers @ coefficients


def _banded_factor(hits: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Cholesky's, of the hits plus that quadratic."""
    size = hits.size
    constant, linear, square = coefficients
    neighbours = np.full(size, 2.0)
    neighbours[0] -= 1
    neighbours[-1] -= 1
    bands = np.zeros((3, size))
    bands[2] = hits + constant + linear * neighbours + square * (neighbours**2 + neighbours)
    bands[2] *= 1 + 1e-13
    bands[1, 1:] = -linear - square * (neighbours[1:] + neighbours[:-1])
    bands[0, 2:] = square
    return linalg.cholesky_banded(bands)


def _kept_by_baselines(streams: Streams, shares: np.ndarray, timelines: Timelines, design: Design) -> np.ndarray:
    """Collective: (streams, cycles), the weight that each frequency keeps.

    `shares` (rows, streams) are the detectors'.
    """
    plan = design.plan
    length = min(plan.layout.grid.length, streams.stop - streams.start)
    fitted = np.sinc(streams.cycles * length) ** 2
    kept = np.empty((streams.rows.size, streams.cycles.size))
    for own, row in zip(kept, streams.rows.tolist(), strict=True):
        noise = timelines.noise_at(row, streams.start)
        resisted = plan.model.damping / (1 + plan.model.damping)
        if plan.model.prior and noise.spectrum:
            resisted = 1 / (1 + noise.spectrum(streams.cycles * timelines.fsample) * timelines.fsample / noise.sigma**2)
        own[:] = 1 - fitted + fitted * resisted
    return streams.total(shares.T @ kept)


class StreamInverse:
    """Of one group in one period. Every method is collective among its ranks."""

    def __init__(
        self, design: Design, number: int, windows: Sequence[Window], schur: Schur | None, timelines: Timelines
    ) -> None:
        """`windows` are the period's, and `schur` is of the templates that start anew in each."""
        self._number = number
        self._streams = streams = design.streams[number]
        grid = design.plan.layout.grid
        first, last = grid.holding(streams.start), grid.holding(streams.stop)
        self._baselines = streams.rows, slice(first - design.unknowns.first, last - design.unknowns.first)
        self._edges = grid.edges(first, last) - streams.start

        hits, shares = self._hits(windows)
        level = hits[:, : self._edges[-1]].mean(axis=1, keepdims=True)
        self._hits_in_all = hits[:, : self._edges[-1]].sum(axis=0)
        by_baseline = self._sums(self._hits_in_all)
        self._per_hit = np.divide(1, by_baseline, out=np.zeros(by_baseline.size), where=by_baseline > 0)

        prior = 1 / streams.mode_powers()
        quadratics, banded_prior = zip(*map(_quadratic_above, prior), strict=True)
        self._factors = [_banded_factor(*each) for each in zip(hits, quadratics, strict=True)]
        cycles = np.log(np.maximum(np.arange(streams.padded), 0.5) / (2 * streams.padded))
        kept = np.log(np.maximum(_kept_by_baselines(streams, shares, timelines, design), 1e-30))
        kept = np.exp([np.interp(cycles, np.log(streams.cycles), each) for each in kept])
        self._slow = np.maximum(1 / (prior + level * kept) - 1 / (np.array(banded_prior) + level), 0)

        self._columns = np.zeros((0, self._edges[-1]), np.float32)
        if schur:
            self._prepare_fitting(design, schur, shares, timelines)
            self._prepare_as_templates(hits, prior)

    def _hits(self, windows: Sequence[Window]) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal of GᵀC⁻¹G (streams, padded), and each detector's share of its sum (rows, streams)."""
        streams = self._streams
        hits = np.zeros((streams.count, streams.padded))
        shares = np.zeros(streams.couplings.shape)
        for window in windows:
            for batch in (each for each in window.batches if self._number in each.streams):
                squares = batch.weights[:, None] * streams.coupling_of(batch.rows) ** 2
                by_part = np.add.reduceat(squares, np.flatnonzero(np.diff(batch.places, prepend=-1)))
                hits[:, window.start - streams.start : window.stop - streams.start] += (
                    by_part.T @ batch.used[:, : window.stop - window.start]
                )
                is_member = np.isin(batch.rows, streams.rows)
                counts = np.count_nonzero(batch.used, axis=1)[batch.places, None]
                shares[streams.rows.searchsorted(batch.rows[is_member])] += (squares * counts)[is_member]
        hits = streams.total(hits)
        return hits, shares / np.maximum(hits.sum(axis=1), np.finfo(float).tiny)

    def _prepare_fitting(self, design: Design, schur: Schur, shares: np.ndarray, timelines: Timelines) -> None:
        streams = self._streams
        family = design.families[0]
        self._segment = family.segments.holding(streams.start)
        self._columns = family.shared_columns(timelines, streams.start, streams.stop)
        columns = self._columns.astype(float)
        mimics = np.zeros((family.size, self._edges.size - 1))
        mimics[schur.slow] = np.einsum("krb,r->kb", schur.mimics[:, *self._baselines], shares.mean(axis=1))
        self._mimics = (
            self._sums(columns * self._hits_in_all) * self._per_hit
        )  # so that slow streams fit no fast column
        slow = schur.slow[schur.slow < family.shared_size]
        self._mimics[slow] = streams.total(mimics[slow])

        weighted = (columns - self._spread(self._mimics)) * self._hits_in_all
        gram = weighted @ columns.T
        sizes = np.einsum("ki,ki,i->k", columns, columns, self._hits_in_all)
        self._fitting = np.linalg.pinv(self._normalised(gram, sizes), UNDETERMINED)
        self._fitting = self._normalised(self._fitting, sizes)

    def _prepare_as_templates(self, hits: np.ndarray, prior: np.ndarray) -> None:
        """The streams that look like each column where there are data, and are as smooth as they can be in the gaps."""
        columns = np.pad(self._columns.astype(float), ((0, 0), (0, hits.shape[1] - self._edges[-1])))
        smooth = linalg.cho_solve_banded((self._factors[0], False), (columns * hits[0]).T, check_finite=False).T
        misses = smooth - columns
        smooth -= smooth.mean(axis=1, keepdims=True)
        self._like_columns = np.ascontiguousarray(smooth, np.float32)

        modes = dct(smooth, norm="ortho")
        held = np.array([(modes * each) @ modes.T for each in prior]) + (misses * hits[0]) @ misses.T
        self._like_inverses = pseudo_inverses(held, np.einsum("rkk->rk", held), UNDETERMINED)[0]

    @staticmethod
    def _normalised(matrix: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        scales = np.divide(1, np.sqrt(sizes), out=np.zeros(sizes.size), where=sizes > 0)
        return matrix * scales * scales[:, None]

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Fᵀ, along the last axis."""
        return np.add.reduceat(values, self._edges[:-1], axis=-1)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """F, along the last axis."""
        return values.repeat(np.diff(self._edges), axis=-1)

    def _less_cancelled(self, sums: Extras, of_baselines: np.ndarray) -> np.ndarray:
        """Zᵀ r. `of_baselines` is D M r."""
        streams = self._streams
        size = len(self._columns)
        seen = streams.total(streams.couplings.T @ of_baselines[self._baselines])
        cancelled = self._hits_in_all * self._spread(seen * self._per_hit)
        if size:
            of_templates = streams.total(streams.couplings.T @ sums.templates[0][streams.rows, self._segment, :size])
            for own, known in zip(cancelled, of_templates, strict=True):
                amounts = (products(self._columns, own) - known) @ self._fitting
                fitted = -self._spread(amounts @ self._mimics)
                add_combination(self._columns, amounts, fitted)
                own -= self._hits_in_all * fitted

        left = sums.streams[self._number].copy()
        left[:, : cancelled.shape[1]] -= cancelled
        return left

    def _solve(self, sums: np.ndarray) -> np.ndarray:
        """M_c"""
        values = idct(self._slow * dct(sums, norm="ortho"), norm="ortho")
        for k, (factor, own) in enumerate(zip(self._factors, sums, strict=True)):
            values[k] += linalg.cho_solve_banded((factor, False), own, check_finite=False)
            if len(self._columns):
                add_combination(
                    self._like_columns, self._like_inverses[k] @ products(self._like_columns, own), values[k]
                )
        return values

    def apply(self, sums: Extras, of_baselines: np.ndarray, means: np.ndarray, out: Extras) -> None:
        """Add c and −G τ to `out`, and put G mean(c − T τ) in `means`. That and D M r are (rows, baselines)."""
        streams = self._streams
        size = len(self._columns)
        out.streams[self._number][:] = values = self._solve(self._less_cancelled(sums, of_baselines))

        left = values[:, : self._edges[-1]].copy()
        for own, couplings in zip(left, streams.couplings.T, strict=True) if size else ():
            weighted = self._hits_in_all * own
            amounts = self._fitting @ (products(self._columns, weighted) - self._mimics @ self._sums(weighted))
            add_combination(self._columns, -amounts, own)
            out.templates[0][streams.rows, self._segment, :size] -= np.outer(couplings, amounts)
        means[self._baselines] = streams.couplings @ (self._sums(self._hits_in_all * left) * self._per_hit)
