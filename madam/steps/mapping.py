"""From sums to maps (Eq. 10), and from maps to files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from madam.destripe import pixel_matrices
from madam.destripe.pixel_matrices import Inverses
from madam.kernels.compiled import kernel
from madam.parallel.sparse_map import SparseMap
from madam.pointing.healpix import UNSEEN
from madam.products.files import new_file
from madam.products.headers import Card
from madam.products.map_file import MapColumn, write_map
from madam.products.names import OF_POINTING, Variant
from madam.steps import diagnosis
from madam.steps.binned import Amplitudes, Binned, Selection, bin_selection
from madam.steps.checkpoint import scrambled_sums
from madam.steps.job import Job
from madam.steps.reader import Reader

WIDE_OFFSET = 1e3  # a mean over the rms about it, from which maps are written in double precision
_NEED_SOLVED_PIXELS = {"destriped", "binned", "covariance", "leakage"}


@kernel
def _moments(sky: np.ndarray, solved: np.ndarray) -> np.ndarray:
    """(3, components): the number of solved pixels, and the sums of their values and squares."""
    moments = np.zeros((3, sky.shape[1]))
    for k in range(sky.shape[1]):
        count = total = squares = 0.0
        for pixel in range(solved.size):
            if solved[pixel]:
                count, total, squares = count + 1, total + sky[pixel, k], squares + sky[pixel, k] ** 2
        moments[0, k], moments[1, k], moments[2, k] = count, total, squares
    return moments


def _component_names(nnz: int) -> list[str]:
    stokes = ["TEMPERATURE", "Q-POLARISATION", "U-POLARISATION"]
    return {1: stokes[:1], 2: stokes[1:], 3: stokes}.get(nnz) or [f"COMP{k + 1}" for k in range(nnz)]


class Mapper:
    """Makes and delivers the maps of one solution: of all the data, and of each subset."""

    def __init__(
        self,
        job: Job,
        reader: Reader,
        amplitudes: Amplitudes | None,
        solves: Sequence[dict[str, Any]],
        signal_only: bool,
    ) -> None:
        """With `signal_only`, the outputs that depend on pointing alone have already been made."""
        self._job, self._reader, self._amplitudes = job, reader, amplitudes
        self._signal_only = signal_only
        self._cards = job.cards(reader.source, solves)
        self._names = list(dict.fromkeys(name for each in reader.plan.layout.timelines for name in each.names))

    def _unit(self, power: int) -> str:
        settings = self._job.settings
        unit = settings.unit_tod or self._reader.source.unit
        if power == 1:
            return unit or "unknown"
        if settings.mode_detweight == 1:  # unit weights carry no unit
            return self._unit(1) if power == -1 else ""
        return f"({unit})^{power}" if unit else ""

    def _deliver(
        self,
        kind: str,
        variant: Variant,
        sky: SparseMap,
        columns: Sequence[MapColumn],
        cards: list[Card],
        detector: str = "",
    ) -> None:
        job = self._job
        if kind in job.keep and not variant.label:
            whole = np.full((12 * sky.nside**2 // sky.values.shape[1], *sky.values.shape[1:]), sky.fill, float)
            for submaps, values in job.team.gather((sky.submaps, sky.values)):
                whole[submaps] = values
            job.record.arrays[kind] = np.ascontiguousarray(whole.reshape(-1, len(columns)).T)
        if kind in job.names.kinds:
            target, published = job.names.target(kind, variant, detector), list[Path]()
            cards = [("OBJTYPE", f"madam.{kind}", ""), *cards, *self._cards]
            with new_file(job.team, target, published) as partial:
                write_map(job.team, partial, target.path, sky, columns, cards, job.settings.write_cut)
            job.wrote(kind, variant.label, published[0])

    def _solved_map(self, sums: np.ndarray, inverses: Inverses, nnz: int, solved: int) -> np.ndarray:
        sky = pixel_matrices.solve(inverses, sums, nnz)
        if self._job.settings.rm_monopole and solved and nnz != 2:  # two components are Q and U
            sky[..., 0] -= self._job.team.sum(float(sky[..., 0].sum())) / solved
        sky[~inverses.solved] = UNSEEN
        return sky

    def _leakage(
        self, variant: Variant, selection: Selection, binned: Binned, inverses: Inverses, cards: list[Card]
    ) -> None:
        """(PᵀC⁻¹P)⁻¹ times each detector's own part of PᵀC⁻¹P."""
        nnz = binned.nnz
        columns = [MapColumn(f"gamma({i + 1},{j + 1})", "f8") for i in range(nnz) for j in range(nnz)]
        covariance = pixel_matrices.unpack(inverses.triangles, nnz)
        for name in self._names:
            if selection.detectors is None or name in selection.detectors:
                own = bin_selection(self._job, self._reader, replace(selection, detectors=frozenset([name])), None)
                leakage = (covariance @ pixel_matrices.unpack(own.matrices, nnz)).reshape(*binned.hits.shape, nnz**2)
                self._deliver(
                    "leakage", variant, SparseMap(binned.nside, binned.submaps, leakage, 0.0), columns, cards, name
                )

    def _record(
        self, variant: Variant, binned: Binned, inverses: Inverses, checksum: list[float] | None
    ) -> dict[str, Any]:
        team, nnz = self._job.team, binned.nnz
        solved, seen, hits = team.sum(
            np.array([inverses.solved.sum(), np.count_nonzero(binned.hits), binned.hits.sum()], np.int64)
        ).tolist()
        diagonal = np.flatnonzero(np.equal(*np.triu_indices(nnz)))
        variance = team.sum(np.array([inverses.triangles[..., k].sum() for k in diagonal])) / max(solved, 1)
        record = {
            "of": variant.label,
            "mapped_samples": hits,
            "solved_pixels": solved,
            "rejected_pixels": seen - solved,
        }
        if checksum is not None:
            record |= {"subset": [variant.detset, variant.survey], "matrix_checksum": checksum}
        self._job.record.maps.append(record | {"white_variance": variance.tolist()})
        self._job.log.say(
            f"  {variant.label or 'All data'}: {hits} samples, {solved} pixels solved, {seen - solved} rejected"
        )
        return record

    def _checksum(self, binned: Binned) -> list[float]:
        """Of the hits and the first two columns of the matrices."""
        sums = [scrambled_sums(binned.matrices[..., k], binned.submaps * binned.hits.shape[1]) for k in (-1, 0, 1)]
        return self._job.team.sum(np.array(sums)).reshape(-1).tolist()

    def _differs_from_first(self, variant: Variant, checksum: list[float]) -> bool:
        earlier = (each for each in self._job.record.maps if each.get("subset") == [variant.detset, variant.survey])
        first = next(earlier, {"matrix_checksum": checksum})["matrix_checksum"]
        return bool(np.any(np.abs(np.subtract(first, checksum))[::2] > 1e-11 * np.sqrt(checksum[1::2])))

    def _float_type(self, sky: np.ndarray, inverses: Inverses) -> str:
        """Single precision, unless a component's mean is so large that rounding would show in the map."""
        own = _moments(sky.reshape(-1, sky.shape[2]), inverses.solved.reshape(-1))
        counts, sums, squares = self._job.team.sum(own)
        of_means = np.sum(sums * (sums / np.maximum(counts, 1)))
        return "f8" if of_means > WIDE_OFFSET**2 * (squares.sum() - of_means) and of_means else "f4"

    def _make(self, variant: Variant, selection: Selection, binned: Binned) -> None:
        job, nnz, kinds = self._job, binned.nnz, self._job.kinds
        checksum = self._checksum(binned) if variant.realisation is not None and kinds & OF_POINTING else None
        if checksum is not None and self._differs_from_first(variant, checksum):
            job.log.warn(
                f"The flags of {variant.label} differ from the first one's, so it gets its own hits and matrices."
            )
            variant = replace(variant, own_flags=True)
        elif self._signal_only:
            kinds = kinds - OF_POINTING
        inverses = pixel_matrices.invert(
            binned.matrices, nnz, diagnosis.pixel_rule(job.settings, "map"), "mask" in kinds
        )
        record = self._record(variant, binned, inverses, checksum)
        solved = record["solved_pixels"]
        if not record["mapped_samples"] or (not solved and kinds & _NEED_SOLVED_PIXELS):
            reason = diagnosis.no_pixel_solved(job, binned, "map")
            if not variant.detset and not variant.survey:
                raise reason
            job.log.warn(f"{variant.label}: {reason}")
            if not record["mapped_samples"]:
                return

        names = [name for name in self._names if selection.detectors is None or name in selection.detectors]
        cards: list[Card] = [("POLAR", nnz > 1, ""), ("POLCCONV", "COSMO", ""), ("NDET", len(names), "Detectors")]
        cards += [(f"DETNAM{k}", name, "") for k, name in enumerate(names[:99], 1)]
        bad: list[Card] = [("BAD_DATA", UNSEEN, "Unsolved pixels")]
        triangle = [f"cc({i + 1},{j + 1})" for i, j in zip(*np.triu_indices(nnz), strict=True)]

        def deliver(kind: str, values: np.ndarray, fill: float, columns: Sequence[MapColumn]) -> None:
            self._deliver(
                kind,
                variant,
                SparseMap(binned.nside, binned.submaps, values, fill),
                columns,
                cards + (bad if fill else []),
            )

        for kind, sums in (("destriped", binned.cleaned), ("binned", binned.sums)):
            if kind in kinds:
                sky = self._solved_map(sums, inverses, nnz, solved)
                float_type = self._float_type(sky, inverses)
                deliver(
                    kind, sky, UNSEEN, [MapColumn(name, float_type, self._unit(1)) for name in _component_names(nnz)]
                )
                del sky
        if "sum" in kinds:
            deliver("sum", binned.cleaned, 0, [MapColumn(name, "f8", self._unit(-1)) for name in _component_names(nnz)])
        if "hits" in kinds:
            wide = job.team.max(float(binned.hits.max(initial=0))) >= 2**31
            deliver("hits", binned.matrices[..., -1:], 0, [MapColumn("Total hits", "i8" if wide else "i4")])
        if "matrix" in kinds:
            deliver(
                "matrix", binned.matrices[..., :-1], 0, [MapColumn(name, "f8", self._unit(-2)) for name in triangle]
            )
        if "covariance" in kinds:
            deliver("covariance", inverses.triangles, 0, [MapColumn(name, "f8", self._unit(2)) for name in triangle])
        if inverses.criterion is not None:
            deliver(
                "mask",
                np.stack([inverses.solved, inverses.criterion], -1),
                0,
                [MapColumn("Mask", "i4"), MapColumn("criterion", "f4")],
            )
        if "leakage" in kinds:
            self._leakage(variant, selection, binned, inverses, cards)

    def make_all(self, variant: Variant, binned: Binned | None) -> None:
        """Collective. Without `binned`, the sums take another pass over the data."""
        job = self._job
        with job.log.phase("making maps"):
            self._make(variant, Selection(), binned or bin_selection(job, self._reader, Selection(), self._amplitudes))
            for (detset, survey), selection in subsets(job).items():
                binned = bin_selection(job, self._reader, selection, self._amplitudes)
                self._make(replace(variant, detset=detset, survey=survey), selection, binned)


def subsets(job: Job) -> dict[tuple[str, str], Selection]:
    """Every combination of detector set and survey, but for the one that is all the data."""
    settings = job.settings
    if not settings.bin_subsets:
        return {}
    sets = {"": Selection()}
    for detsets, intensity_only in ((settings.detset, False), (settings.detset_nopol, not settings.force_pol)):
        sets |= {
            each.name: Selection(frozenset(each.detectors), (), intensity_only) for each in detsets if each.detectors
        }
    surveys = {"": ()} | {each.name: each.spans for each in settings.survey if each.spans}
    return {
        (detset, survey): replace(selection, spans=spans)
        for survey, spans in surveys.items()
        for detset, selection in sets.items()
        if detset or survey
    }
