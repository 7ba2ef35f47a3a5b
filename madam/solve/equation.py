"""Eq. 7 for one pointing, and a signal's sums for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from madam.destripe import pixel_matrices
from madam.destripe.cg.stopping import Scales, fits_single
from madam.destripe.levels import Levels
from madam.destripe.one_pass import OnePassSystem
from madam.destripe.preconditioners import Preconditioner
from madam.destripe.projection import Projection
from madam.destripe.samples import Chunk
from madam.destripe.system import System
from madam.destripe.terms import Terms
from madam.destripe.tiles import TILE_SAMPLES, Tiles
from madam.destripe.unknowns import Unknowns
from madam.diagnosis.outlook import Outlook, foresee
from madam.joint.coarse import CoarseLevel
from madam.joint.coarse_space import Operators, Pixels
from madam.joint.design import Design, Extras
from madam.joint.system import HeldSky, JointProjection, JointSystem, JointTerms
from madam.kernels import buffers
from madam.maps.binning import Binned
from madam.maps.fit import Fit
from madam.model import Method, Model
from madam.parallel.log import Log
from madam.parallel.submaps import Exchange
from madam.parallel.team import Team
from madam.solve.pixels import DestripingPixels
from madam.solve.pointing_store import PointingStore
from madam.solve.prior_layout import lay_out_prior
from madam.solve.terms import choose_terms, with_extras
from madam.timelines import plan as plans
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines


@dataclass(frozen=True)
class Guess:
    """Where to start from, for the same plan."""

    baselines: np.ndarray  # flat
    extras: np.ndarray  # their values

    @classmethod
    def of(cls, fit: Fit, without: str) -> "Guess":
        """`without` names a template."""
        assert fit.extras and fit.amplitudes
        design, layout = fit.extras.design, fit.reader.plan.layout
        values = design.views(fit.extras.values.flat.copy())
        for family, own in zip(design.families, values.templates, strict=True):
            own[..., family.places().get(without, slice(0))] = 0
        rows = [fit.amplitudes(row, layout.first, layout.last) for row in range(layout.rows)]
        return cls(np.array(rows).reshape(-1), values.flat)


@dataclass(frozen=True)
class Problem:
    """All that is needed of one signal."""

    timelines: Timelines
    sums: np.ndarray  # FᵀC⁻¹y, in the layout of the unknowns; solving uses it up
    binned: Binned  # PᵀC⁻¹y, with PᵀC⁻¹P, on the destriping grid
    pixel_sums: np.ndarray  # PᵀC⁻¹y with those of the slopes behind it, if the sky has any
    energy: float  # this rank's yᵀC⁻¹y
    label: str = ""  # for the log and the checkpoint
    guess: Guess | None = None

    def copy(self) -> "Problem":
        sums = buffers.zeros(self.sums.size)
        sums[:] = self.sums
        return replace(self, sums=sums)


@dataclass(frozen=True)
class Scan:
    """What the pass over the data leaves of the pointing, the flags and the weights."""

    reader: Reader
    unknowns: Unknowns
    projection: Projection  # B
    normals: np.ndarray  # FᵀC⁻¹F (rows, baselines, functions, functions)
    matrices: np.ndarray  # PᵀC⁻¹P and the hits, as in `Binned`
    pixels: DestripingPixels
    exchange: Exchange
    stores: Sequence[PointingStore]  # each worker's; none if the model has extras
    pointing_bytes: int
    checksums: dict[Chunk, int]  # of each chunk's pointing and flags, if the equation is to be kept
    weight: float  # Σ C⁻¹ over the samples in use, on all ranks
    recomputes: bool  # pointing, on any rank
    general_weights: bool  # on any rank: pointing weights that are not 1, cos 2ψ and sin 2ψ
    serves_map: bool  # its pixels and weights give the map's sums, with no further pass

    @property
    def design(self) -> Design | None:
        return self.projection.design if isinstance(self.projection, JointProjection) else None

    @property
    def has_lanes(self) -> bool:
        return not self.general_weights and not self.reader.model.is_sloped


@dataclass(frozen=True)
class Equation:
    """The scan with the noise of some timelines. Every method is collective."""

    scan: Scan
    terms: Terms
    preconditioner: Preconditioner
    levels: Levels
    system: System  # of the three fields above
    outlook: Outlook
    breaks: Sequence[int] | None  # in time, if the prior depends on them
    is_accelerated: bool
    team: Team

    @property
    def reader(self) -> Reader:
        return self.scan.reader

    @property
    def model(self) -> Model:
        return self.scan.reader.model

    @property
    def unknowns(self) -> Unknowns:
        return self.scan.unknowns

    def sky_of(self, sums: np.ndarray) -> np.ndarray:
        """The map of these sums, on the owned destriping submaps."""
        sky = pixel_matrices.solve(self.scan.pixels.inverses, sums, self.reader.components)
        if held := _held_sky(self.preconditioner):
            held.flatten(sums, sky)
        return sky

    def template_weights(self) -> tuple[Extras, Extras]:
        """The amplitudes' inverse variances if the sky were known, and the part of those that is their prior's."""
        from madam.joint.preconditioner import JointPreconditioner  # scipy's linear algebra is slow to import

        inner = self.preconditioner.inner if isinstance(self.preconditioner, CoarseLevel) else self.preconditioner
        assert self.scan.design and isinstance(inner, JointPreconditioner)
        weights, priors = self.scan.design.zeros(), self.scan.design.zeros()
        for k, schur in enumerate(inner.families):
            weights.templates[k][:] = schur.weights()
            priors.templates[k][:] = schur.priors
        return weights, priors

    def scales(self, problem: Problem, binned_sky: np.ndarray) -> Scales:
        pixels = self.scan.pixels
        own_total = self.unknowns.baselines(problem.sums)[..., 0].sum()
        own_sky_energy = np.einsum("spk,spk->", binned_sky, problem.pixel_sums)
        total, energy, sky_energy = self.team.sum(np.array([own_total, problem.energy, own_sky_energy])).tolist()
        return Scales(
            samples=pixels.usable("samples"),
            weight=self.scan.weight,
            energy=energy,
            sky_energy=sky_energy,
            mean_energy=total * (total / self.scan.weight),
            baseline_length=self.team.max(self.reader.plan.layout.grid.length),
            pixels=pixels.usable("pixels"),
        )

    def right_hand_side(self, problem: Problem, binned_sky: np.ndarray) -> np.ndarray:
        """FᵀC⁻¹Zy, made in the place of the problem's sums."""
        self.scan.projection.subtract_map(binned_sky, problem.sums)
        return problem.sums

    def restore(self, problem: Problem) -> None:
        """Undo `right_hand_side`."""
        self.scan.projection.subtract_map(-self.sky_of(problem.pixel_sums), problem.sums)


def _held_sky(preconditioner: Preconditioner) -> HeldSky | None:
    return preconditioner.held if isinstance(preconditioner, CoarseLevel) else None


def _tiles(scan: Scan, team: Team) -> Tiles | None:
    """Collective. None unless a baseline's pointing fits in one."""
    layout = scan.reader.plan.layout
    if team.max(layout.grid.length) > TILE_SAMPLES:
        return None
    tiles: list[list[Chunk]] = []
    for store in scan.stores:
        tiles += store.make_tiles(len(tiles))
    return Tiles(tiles, layout.first)


def make_system(scan: Scan, terms: Terms, preconditioner: Preconditioner, team: Team) -> System:
    """The fastest that applies this very K and preconditioner."""
    inverses = scan.pixels.inverses.triangles
    if isinstance(terms, JointTerms):
        return JointSystem(terms, preconditioner, scan.projection, inverses, _held_sky(preconditioner), team)
    if preconditioner.is_tiled:
        return OnePassSystem(terms, preconditioner, scan.projection, inverses, scan.stores, team)
    return System(terms, preconditioner, scan.projection, inverses, scan.has_lanes, team)


def _with_coarse_level(scan: Scan, terms: Terms, inner: Preconditioner, dtype: type, team: Team) -> CoarseLevel:
    assert isinstance(terms, JointTerms) and isinstance(scan.projection, JointProjection)
    reader = scan.reader
    usable = scan.pixels.inverses.solved & ~scan.pixels.masked
    submaps, within = np.nonzero(usable)
    directions = reader.cross_grid.centres(scan.exchange.submaps[submaps] * usable.shape[1] + within)
    diagonal = np.flatnonzero(np.equal(*np.triu_indices(reader.nnz)))
    pixels = Pixels(usable, directions, scan.matrices[usable][:, diagonal].T, scan.pixels.inverses)
    return CoarseLevel(Operators(inner, terms, scan.projection, pixels, team), dtype)


def make_equation(scan: Scan, timelines: Timelines, method: Method, team: Team, log: Log) -> Equation:
    """Collective: with the spectra of these timelines, whose weights must be the scan's."""
    reader = scan.reader
    model = reader.model
    is_accelerated = plans.is_accelerated(reader.plan, method)
    with log.phase("building the prior and preconditioner" if model.prior else "building the preconditioner"):
        tiles = _tiles(scan, team) if is_accelerated and scan.recomputes and not model.is_sloped else None
        prior = lay_out_prior(timelines, reader.plan, team)
        chosen = choose_terms(model, scan.normals, prior, team, tiles)
        if isinstance(scan.projection, JointProjection):
            chosen = with_extras(chosen, scan.normals, scan.projection, timelines, prior, team)
        terms, preconditioner, levels = chosen

    if scan.design and scan.pixels.usable("pixels") and not method.is_rough:
        with log.phase("building the coarse level"):
            in_single = is_accelerated and fits_single(scan.weight / scan.pixels.usable("samples"))
            preconditioner = _with_coarse_level(
                scan, terms, preconditioner, np.float32 if in_single else np.float64, team
            )

    with log.phase("judging the fit"):
        outlook = foresee(timelines, reader, scan.pixels.usable("pixels"), team)

    system = make_system(scan, terms, preconditioner, team)
    breaks = timelines.breaks if model.prior else None
    return Equation(scan, terms, preconditioner, levels, system, outlook, breaks, is_accelerated, team)
