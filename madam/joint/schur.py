"""The templates' part of the preconditioner. With X = FᵀC⁻¹T, G = TᵀC⁻¹T, and K and M those of the baselines alone:

    E ≈ K⁻¹X                     the baselines that best mimic each column
    S = G − XᵀE − EᵀX + EᵀK E    the weight that is left to the columns less those baselines
    M gains Z S⁺ Zᵀ, with Z = [−E; 1]

That is the exact inverse if E is exact, and it is positive for any E. Each detector and segment has its own S.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from madam.destripe.preconditioners import Preconditioner
from madam.destripe.terms import Terms
from madam.joint.columns import pseudo_inverses
from madam.joint.design import Design
from madam.joint.families import Family
from madam.joint.windows import Window
from madam.kernels import buffers
from madam.kernels.compiled import kernel, summing_kernel
from madam.kernels.simd import prefer_wide_vectors
from madam.parallel.team import Team

UNDETERMINED = 1e-10  # of a column's own weight; a sum of columns that is left with less is not fitted
SLOW = 0.02  # of a column's weight; if free baselines could mimic no more, its E is left at zero
REFINEMENTS = 1  # of E, since M only approaches K⁻¹


@summing_kernel
def _products(mimics: np.ndarray, firsts: np.ndarray, lasts: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """out (rows, segments, k) = Eᵀ values. `mimics` is float32 (k, rows, baselines), and `values` (rows, baselines).

    `firsts` and `lasts` are int64 (segments,).
    """
    prefer_wide_vectors()
    for row in range(len(values)):
        for s in range(firsts.size):
            own = values[row, firsts[s] : lasts[s]]
            for k in range(len(mimics)):
                mimic, total = mimics[k, row, firsts[s] : lasts[s]], 0.0
                for b in range(own.size):
                    total += np.float64(mimic[b]) * own[b]
                out[row, s, k] = total


@kernel
def _subtract(mimics: np.ndarray, firsts: np.ndarray, lasts: np.ndarray, amounts: np.ndarray, out: np.ndarray) -> None:
    """The transpose of `_products`, subtracted from `out`."""
    prefer_wide_vectors()
    for row in range(len(out)):
        for s in range(firsts.size):
            own = out[row, firsts[s] : lasts[s]]
            for k in range(len(mimics)):
                mimic, amount = mimics[k, row, firsts[s] : lasts[s]], amounts[row, s, k]
                for b in range(own.size):
                    own[b] -= amount * mimic[b]


class _Sums(NamedTuple):
    """Over some of a window's samples, without their weight."""

    by_baseline: np.ndarray  # (k, baselines)
    gram: np.ndarray  # (k, k)

    @classmethod
    def of(cls, columns: np.ndarray, chosen: np.ndarray, edges: np.ndarray) -> "_Sums":
        samples = np.flatnonzero(chosen)
        values = (columns if samples.size == chosen.size else columns[:, samples]).astype(float)
        cuts = samples.searchsorted(edges)
        filled = np.flatnonzero(np.diff(cuts))
        by_baseline = np.zeros((len(columns), edges.size - 1))
        by_baseline[:, filled] = np.add.reduceat(values, cuts[filled], axis=1) if filled.size else 0
        return cls(by_baseline, values @ values.T)


def _sums_by_row(window: Window, shared: slice, own: slice) -> Iterator[tuple[int, float, _Sums]]:
    """With each row's weight. Detectors have nearly the same flags, so most need only take off what they lack."""
    size = window.stop - window.start
    columns = window.columns[shared, :size]
    in_any = np.any([batch.used[:, :size].any(axis=0) for batch in window.batches], axis=0)
    most = _Sums.of(columns, in_any, window.edges)
    for batch in window.batches:
        found: dict[int, _Sums] = {}
        for k, place in enumerate(batch.places.tolist()):
            used = batch.used[place, :size]
            if own.stop > own.start:
                found[place] = _Sums.of(np.vstack([columns, batch.own_columns[own, k, :size]]), used, window.edges)
            elif place not in found and 2 * np.count_nonzero(used) < np.count_nonzero(in_any):
                found[place] = _Sums.of(columns, used, window.edges)
            elif place not in found and np.array_equal(used, in_any):
                found[place] = most
            elif place not in found:
                lacking = _Sums.of(columns, in_any & ~used, window.edges)
                found[place] = _Sums(most.by_baseline - lacking.by_baseline, most.gram - lacking.gram)
            yield batch.rows[k], batch.weights[k], found[place]


def _slow_columns(
    crossed: np.ndarray, normals: np.ndarray, sizes: np.ndarray, family: Family, team: Team
) -> np.ndarray:
    """Collective: the numbers of those that baselines can mimic, in any segment."""
    per_normal = np.divide(1, normals, out=np.zeros(normals.shape), where=normals > 0)
    mimicked = np.zeros(family.shape)
    for segment in range(family.segments.size):
        own = family.segments.own_baselines(segment)
        mimicked[:, segment] = np.einsum("krb,krb,rb->rk", crossed[..., own], crossed[..., own], per_normal[:, own])
    is_slow = np.any(family.total(mimicked).sum(axis=0) > SLOW * sizes.sum(axis=0), axis=0)
    return np.flatnonzero(team.max(is_slow.astype(np.int32)))


class Schur:
    """Of one family. Every method is collective. `is_linked` says that the prior may run on across its segments."""

    def __init__(
        self,
        design: Design,
        number: int,
        windows: Sequence[Window],
        terms: Terms,
        inverse: Preconditioner,
        normals: np.ndarray,
        is_linked: bool,
        team: Team,
    ) -> None:
        self._family = family = design.families[number]
        segments = family.segments
        rows, count, _ = design.unknowns.shape
        self._spans = np.maximum(segments.firsts, 0), np.minimum(segments.lasts, count)

        crossed = buffers.zeros((family.size, rows, count))  # X
        grams = np.zeros((*family.shape, family.size))
        for window in windows:
            first = window.first - design.unknowns.first
            for row, weight, sums in _sums_by_row(window, *design.column_places[number]):
                crossed[:, row, first : first + window.edges.size - 1] += weight * sums.by_baseline
                grams[row, window.segments[number]] += weight * sums.gram
        sizes = family.total(np.einsum("rskk->rsk", grams).copy())

        # Where neighbours are linked, even and odd segments take turns.
        odd = np.repeat(segments.numbers % 2 == 1, self._spans[1] - self._spans[0])
        turns = [~odd, odd] if is_linked else [np.ones(count, bool)]
        self.slow = _slow_columns(crossed, normals, sizes, family, team)
        self.mimics = buffers.zeros((self.slow.size, rows, count), np.float32)  # E
        for k, mimic in zip(self.slow, self.mimics, strict=True):
            for turn in turns:
                self._mimic(crossed[k], turn, terms, inverse, mimic)

        twice = np.where(np.isin(np.arange(family.size), self.slow), 1, -2)  # which makes all columns K E − 2 X
        for segment, span in enumerate(map(slice, *self._spans)):
            extra = np.zeros((rows, family.size, family.size))
            extra[:, self.slow] = (
                self.mimics[:, :, span].transpose(1, 0, 2) @ crossed[:, :, span].transpose(1, 2, 0) * twice
            )
            grams[:, segment] += (extra + extra.transpose(0, 2, 1)) / 2
        self._invert(family.total(grams), sizes)

        self._team = team
        self._constrained = np.flatnonzero(family.by_column("sums_to_zero"))
        of_sums = self.inverses[:, family.is_owned][..., self._constrained, :][..., self._constrained].sum(axis=(0, 1))
        if self._constrained.size:
            of_sums = team.sum(of_sums)
        self._of_sums = pseudo_inverses(of_sums, np.diag(of_sums), UNDETERMINED)[0]

    def _invert(self, grams: np.ndarray, sizes: np.ndarray) -> None:
        """With a prior on each amplitude that has data, but less than its template's least weight."""
        self.inverses, ranks = pseudo_inverses(grams, sizes, UNDETERMINED)
        self.rank = int(ranks[:, self._family.is_owned].sum())
        self.priors = np.maximum(self._family.by_column("least_weight") - self.weights(), 0) * (sizes > 0)
        if self.priors.any():
            with_priors = grams + self.priors[..., None] * np.eye(self._family.size)
            self.inverses = pseudo_inverses(with_priors, sizes + self.priors, UNDETERMINED)[0]

    def weights(self) -> np.ndarray:
        """Each amplitude's inverse variance, were the sky known. It is zero for one that is left out."""
        variances = np.einsum("rskk->rsk", self.inverses)
        return np.divide(1, variances, out=np.zeros(variances.shape), where=variances > 0)

    def variances(self) -> np.ndarray:
        """Likewise, and given the sums that are zero."""
        towards = self.inverses[..., self._constrained]
        of_sums = np.einsum("rski,ij,rskj->rsk", towards, self._of_sums, towards)
        return np.maximum(np.einsum("rskk->rsk", self.inverses) - of_sums, 0)

    @staticmethod
    def _mimic(column: np.ndarray, turn: np.ndarray, terms: Terms, inverse: Preconditioner, out: np.ndarray) -> None:
        """On the baselines of this turn: out = E, and column = K E − 2 X in place of X."""
        wanted = (column * turn).reshape(-1)
        mimic, product, step = np.zeros((3, wanted.size))
        for _ in range(1 + REFINEMENTS):
            inverse.apply(wanted - product, step)
            mimic += (step.reshape(column.shape) * turn).reshape(-1)
            mimic[:] = mimic.astype(np.float32)
            terms.apply(mimic, product)
        np.copyto(out, mimic.reshape(column.shape), where=turn, casting="same_kind")
        np.copyto(column, (product - 2 * wanted).reshape(column.shape), where=turn)

    def apply(self, of_baselines: np.ndarray, of_templates: np.ndarray, baselines: np.ndarray, out: np.ndarray) -> None:
        """(baselines, out) += Z S⁺ Zᵀ r.

        The baselines' are (rows, count), and the others as the family's amplitudes.
        """
        mimicked = np.empty((*self._family.shape[:2], self.slow.size))
        _products(self.mimics, *self._spans, of_baselines, mimicked)
        left = of_templates.copy()
        left[..., self.slow] -= self._family.total(mimicked) if self.slow.size else 0
        amounts = (self.inverses @ left[..., None])[..., 0]
        if self._constrained.size:
            sums = self._team.sum(amounts[:, self._family.is_owned][..., self._constrained].sum(axis=(0, 1)))
            amounts -= self.inverses[..., self._constrained] @ (self._of_sums @ sums)
        _subtract(self.mimics, *self._spans, np.ascontiguousarray(amounts[..., self.slow]), baselines)
        out += amounts
