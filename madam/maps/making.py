"""From sums to maps (Eq. 10), for all the data and for each subset."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from madam.destripe import pixel_matrices
from madam.destripe.pixel_matrices import Inverses
from madam.maps.binning import Binned, Selection, bin_selection, subsets
from madam.maps.fit import Fit
from madam.maps.pixel_rules import no_pixel_solved
from madam.maps.residual import fit_without_solving
from madam.parallel.checksums import scrambled_sums
from madam.parallel.log import Log
from madam.parallel.sparse_map import SparseMap
from madam.parallel.team import Team
from madam.pointing.healpix import UNSEEN
from madam.products.headers import Card
from madam.products.map_files import MapProduct
from madam.products.outputs import OF_POINTING, Variant
from madam.products.record import Record
from madam.products.run_outputs import RunOutputs

_NEED_SOLVED_PIXELS = {"destriped", "binned", "covariance", "leakage"}


def _statistics(binned: Binned, inverses: Inverses, team: Team) -> dict[str, Any]:
    own = np.array([inverses.solved.sum(), np.count_nonzero(binned.hits), binned.hits.sum()], np.int64)
    solved, seen, hits = team.sum(own).tolist()

    diagonal = np.flatnonzero(np.equal(*np.triu_indices(binned.nnz)))
    variance = team.sum(np.array([inverses.triangles[..., k].sum() for k in diagonal])) / max(solved, 1)
    counts = {"mapped_samples": hits, "solved_pixels": solved, "rejected_pixels": seen - solved}
    return counts | {"white_variance": variance.tolist()}


def _flags_entry(binned: Binned, variant: Variant, team: Team) -> dict[str, Any]:
    """What tells one realisation's flags from another's: checksums of the hits and of two columns of the matrices."""
    sums = [scrambled_sums(binned.matrices[..., k], binned.submaps * binned.hits.shape[1]) for k in (-1, 0, 1)]
    return {
        "subset": [variant.detset, variant.survey],
        "matrix_checksum": team.sum(np.array(sums)).reshape(-1).tolist(),
    }


def _flag_cards(kind: str, entry: dict[str, Any]) -> list[Card]:
    sums = entry.get("matrix_checksum", [])[::2] if kind in OF_POINTING else []
    return [(f"FLAGSUM{k}", value, "Of the hits and matrices") for k, value in enumerate(sums, 1)]


def _has_own_flags(
    entry: dict[str, Any], variant: Variant, earlier: Record | None, outputs: RunOutputs, team: Team
) -> bool:
    """Collective: do they differ from those of the set's first realisation, which may be another job's?"""
    theirs = team.on_root(lambda: outputs.other_jobs_flags(variant)) if outputs.settings.realisation else None
    if theirs is None:
        first = next((each for each in (earlier or Record()).maps if each.get("subset") == entry["subset"]), entry)
        theirs = first["matrix_checksum"][::2]

    ours, squares = np.reshape(entry["matrix_checksum"], (-1, 2)).T
    return bool(np.any(np.abs(ours - theirs) > 1e-11 * np.sqrt(squares)))


def _solved_map(sums: np.ndarray, inverses: Inverses, rm_monopole: bool, team: Team) -> np.ndarray:
    nnz = sums.shape[2]
    sky = pixel_matrices.solve(inverses, sums, nnz)
    if rm_monopole and nnz != 2:  # two components are Q and U
        total, solved = team.sum(np.array([sky[..., 0].sum(), inverses.solved.sum()]))
        sky[..., 0] -= total / max(solved, 1)
    sky[~inverses.solved] = UNSEEN
    return sky


def _skies(
    kinds: frozenset[str], binned: Binned, inverses: Inverses, rm_monopole: bool, team: Team
) -> Iterator[tuple[str, SparseMap]]:
    """One at a time, to hold no more than that."""
    makers: dict[str, Callable[[], np.ndarray]] = {
        "destriped": lambda: _solved_map(binned.cleaned, inverses, rm_monopole, team),
        "binned": lambda: _solved_map(binned.sums, inverses, rm_monopole, team),
        "sum": lambda: binned.cleaned,
        "hits": lambda: binned.matrices[..., -1:],
        "matrix": lambda: binned.matrices[..., :-1],
        "covariance": lambda: inverses.triangles,
        "mask": lambda: np.stack([inverses.solved, np.asarray(inverses.criterion)], -1),
    }
    for kind, make in makers.items():
        if kind in kinds:
            fill = UNSEEN if kind in ("destriped", "binned") else 0
            yield kind, SparseMap(binned.pixel_grid, binned.submaps, make(), fill)


def _leakage(of_detector: Binned, inverses: Inverses) -> SparseMap:
    """(PᵀC⁻¹P)⁻¹ times one detector's own part of PᵀC⁻¹P."""
    nnz = of_detector.nnz
    leakage = pixel_matrices.unpack(inverses.triangles, nnz) @ pixel_matrices.unpack(of_detector.matrices, nnz)
    return SparseMap(of_detector.pixel_grid, of_detector.submaps, leakage.reshape(*inverses.solved.shape, nnz**2), 0.0)


class Binning:
    """The maps of one fit, for all the data and then for each subset. Iterating is collective.

    They are made one at a time, as they are asked for, and `record` grows with them. `earlier` is given if another
    signal has made the outputs that depend on pointing alone.
    """

    def __init__(
        self, fit: Fit, variant: Variant, earlier: Record | None, outputs: RunOutputs, team: Team, log: Log
    ) -> None:
        self.fit = fit
        self.variant = variant
        self.record = Record()
        self._earlier = earlier
        self._outputs = outputs
        self._team = team
        self._log = log

    def _sums(self, selection: Selection, destriped: bool = True) -> Binned:
        fit = self.fit
        subtract = fit.subtract if destriped and fit.amplitudes else None
        return bin_selection(fit.timelines, fit.reader, selection, subtract, fit.reader.map_grid, self._team, self._log)

    def _kinds(self, variant: Variant, binned: Binned, entry: dict[str, Any]) -> tuple[frozenset[str], Variant]:
        """Those to make, and the variant to name them after. `entry` gains the checksums of a realisation's flags."""
        outputs = self._outputs
        if variant.realisation is not None and outputs.kinds & OF_POINTING:
            entry |= _flags_entry(binned, variant, self._team)
            if _has_own_flags(entry, variant, self._earlier, outputs, self._team):
                self._log.warn(
                    f"The flags of {variant.label} differ from the first one's, so it gets its own hits and matrices."
                )
                return outputs.kinds, replace(variant, own_flags=True)
        kinds = outputs.kinds if self._earlier is None else outputs.kinds - OF_POINTING
        return kinds, variant

    def _off_grid(self, entry: dict[str, Any]) -> dict[str, int]:
        """Those samples that have no flag, and that the grid misses."""
        count = self._team.sum(self.fit.reader.samples_off_grid)
        if count:
            share = count / (count + entry["mapped_samples"])
            self._log.warn(
                f"{count:,} samples ({100 * share:.3g}%) lie off the grid of file_geometry, and take no part in the "
                "run. If they should, give a larger grid, and check the pointing's frame.",
                "off grid",
            )
        return {"samples_off_grid": count}

    def _complain(self, variant: Variant, binned: Binned) -> None:
        """That no pixel is solved. Only a subset may do without."""
        reason = no_pixel_solved(binned, "map", self.fit.reader.model, self._team)
        if not variant.detset and not variant.survey:
            raise reason
        self._log.warn(f"{variant.label}: {reason}")

    def _maps_of(self, variant: Variant, selection: Selection, binned: Binned) -> Iterator[MapProduct]:
        reader = self.fit.reader
        team = self._team
        entry: dict[str, Any] = {"of": variant.label}
        kinds, variant = self._kinds(variant, binned, entry)
        inverses = pixel_matrices.invert(binned.matrices, binned.nnz, reader.model.map_rule, "mask" in kinds)

        entry |= _statistics(binned, inverses, team)
        counts = "{mapped_samples} samples, {solved_pixels} pixels solved, {rejected_pixels} rejected".format(**entry)
        self._log.say(f"  {variant.label or 'All data'}: {counts}")
        if variant == self.variant and reader.pixel_grid.flat:
            entry |= self._off_grid(entry)
        if variant == self.variant and not self.fit.record.solves:
            entry["fit"] = fit_without_solving(self.fit, binned, inverses, variant.label, team, self._log)
        self.record += Record(maps=[entry])

        if not entry["mapped_samples"] or (not entry["solved_pixels"] and kinds & _NEED_SOLVED_PIXELS):
            self._complain(variant, binned)
        if not entry["mapped_samples"]:
            return

        names = [name for name in reader.plan.layout.all_names if selection.has(name)]
        for kind, sky in _skies(kinds, binned, inverses, self._outputs.settings.rm_monopole, team):
            yield MapProduct(kind, variant, sky, binned.hits > 0, binned.nnz, names, _flag_cards(kind, entry))
            del sky
        for name in names if "leakage" in kinds else ():
            own = self._sums(replace(selection, detectors=frozenset([name])), destriped=False)
            cards = _flag_cards("leakage", entry)
            yield MapProduct("leakage", variant, _leakage(own, inverses), own.hits > 0, binned.nnz, names, cards, name)

    def __iter__(self) -> Iterator[MapProduct]:
        yield from self._maps_of(self.variant, Selection(), self.fit.sums or self._sums(Selection()))
        for (detset, survey), selection in subsets(self._outputs.settings).items():
            variant = replace(self.variant, detset=detset, survey=survey)
            yield from self._maps_of(variant, selection, self._sums(selection))
