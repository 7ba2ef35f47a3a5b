"""What is fitted to the timelines, and how. The solver knows these two, and not the keys that they come from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from madam.config.keys import Settings
from madam.config.values import DetectorSet
from madam.destripe.baselines import Basis
from madam.destripe.pixel_matrices import Criterion, PixelRule
from madam.pointing.geometry import Geometry
from madam.pointing.grid import FlatGrid, Healpix, PixelGrid, coarser, finer
from madam.pointing.mask import SkyMask
from madam.templates.kinds import templates_of
from madam.templates.template import Source, Template


class Weighting(NamedTuple):
    """C⁻¹: how much each sample counts, and which count for nothing."""

    mode: int = 0  # as `mode_detweight`
    flag_by_horn: bool = False
    least_good: float = 0.0  # a baseline with a smaller fraction of good samples is dropped
    is_measured: bool = False  # the detectors' noise comes from the data, and not from what their files state


class Prior(NamedTuple):
    """C_a⁻¹. Its spectra are those of the timelines' detectors."""

    per_period: bool
    free_ends: bool


class CommonModes(NamedTuple):
    """Streams that detectors share. With neither a column nor sets, all are one group."""

    streams: int
    column: str = ""
    sets: tuple[DetectorSet, ...] = ()

    def group_of(self, name: str, properties: Mapping[str, str]) -> str | None:
        """A detector's."""
        if self.column:
            return properties[self.column]
        return next((each.name for each in self.sets if each.has(name)), None) if self.sets else "all"


@dataclass(frozen=True)
class Model:
    """y = P m + F a + noise. The baselines a are solved on `cross_grid`, and y − F a is then binned on `map_grid`."""

    map_grid: PixelGrid
    cross_grid: PixelGrid
    map_rule: PixelRule  # which pixels are solved
    cross_rule: PixelRule
    length: int | None  # of a baseline, in samples; None for whole periods
    basis: Basis = field(default_factory=Basis)
    prior: Prior | None = None
    damping: float = 0.0  # without a prior, this fraction of the diagonal of FᵀC⁻¹F is added
    weighting: Weighting = Weighting()
    mask: SkyMask | None = None  # of the pixels that take no part in solving
    is_sloped: bool = False  # the sky has two slopes in each destriping pixel, beside its value
    has_baselines: bool = True  # otherwise y is only binned, and `length` merely cuts it into chunks
    templates: tuple[Template, ...] = ()  # T t is added to the model, and subtracted with F a
    common_modes: CommonModes | None = None  # and so is G c

    @property
    def has_extras(self) -> bool:
        return bool(self.templates or self.common_modes)

    @property
    def fits_contaminants(self) -> bool:
        """With extras other than the calibration's."""
        return bool(self.common_modes) or not all(each.is_calibration for each in self.templates)

    @property
    def finest_grid(self) -> PixelGrid:
        return finer(self.map_grid, self.cross_grid)

    @property
    def coarsest_grid(self) -> PixelGrid:
        return coarser(self.map_grid, self.cross_grid)


@dataclass(frozen=True)
class Method:
    """How to solve. It changes the time, the memory and the accuracy, and not what the answer should be."""

    cglimit: float
    min_steps: int
    max_steps: int
    accelerate: str = "auto"
    signals: int = 1  # that will share the pointing
    keeps_equation: bool = False  # for later signals
    is_rough: bool = False  # the map may lack a little sky, if that makes its error smaller
    stored_start: Path | None = None  # a baseline file
    recompute_pointing: str = "auto"
    memory_limit: int | None = None  # bytes
    pointing_budget: float = float("inf")  # the bytes of pointing that this rank may store


def pixel_rule(settings: Settings, criterion: int, limit: float) -> PixelRule:
    return PixelRule(Criterion(criterion), limit, settings.allow_decoupling, settings.incomplete_matrices)


def grids_of(settings: Settings, geometry: Geometry | None) -> tuple[PixelGrid, PixelGrid]:
    """The map's, and the one for destriping."""
    map_grid = FlatGrid.of(geometry) if geometry else Healpix(settings.nside_map)
    cross_side = map_grid.side // settings.cross_factor if geometry else settings.nside_cross
    return map_grid, map_grid.with_side(cross_side) if settings.kfirst else map_grid


def is_per_period(settings: Settings, templates: Sequence[Template]) -> bool:
    """The prior. It must not resist the steps between periods that streams and some templates leave."""
    return settings.prior_span == "period" or bool(settings.common_modes) or any(each.has_level for each in templates)


def model_of(settings: Settings, length: int | None, source: Source) -> Model:
    """Without the mask, which is read later, and without a grid that is yet to be fitted to the data."""
    map_grid, cross_grid = grids_of(settings, settings.geometry)
    templates = templates_of(settings, source) if settings.kfirst else ()
    prior = Prior(is_per_period(settings, templates), settings.prior_ends == "free")
    weighting = Weighting(
        mode=settings.mode_detweight,
        flag_by_horn=settings.flag_by_horn,
        least_good=settings.good_baseline_fraction if settings.kfirst and not settings.kfilter else 0.0,
        is_measured=not settings.uses_stated_noise,
    )
    common_modes = CommonModes(settings.common_modes, settings.common_mode_column, settings.common_mode_group)
    return Model(
        map_grid=map_grid,
        cross_grid=cross_grid,
        map_rule=pixel_rule(settings, settings.pixmode_map, settings.pixlim_map),
        cross_rule=pixel_rule(settings, settings.pixmode_cross, settings.pixlim_cross),
        length=length,
        basis=Basis(settings.basis_func, settings.basis_order),
        prior=prior if settings.kfilter else None,
        damping=0.0 if settings.kfilter else settings.diagfilter,
        weighting=weighting,
        is_sloped=settings.kfirst and settings.pixel_model == "sloped",
        has_baselines=settings.kfirst,
        templates=templates,
        common_modes=common_modes if settings.kfirst and settings.common_modes else None,
    )


def method_of(settings: Settings) -> Method:
    """With room for all the pointing, until the memory has been checked."""
    return Method(
        cglimit=settings.cglimit,
        min_steps=settings.iter_min,
        max_steps=settings.iter_max,
        accelerate=settings.accelerate,
        signals=settings.signal_count,
        keeps_equation=not settings.in_stages and (settings.mcmode or settings.signal_count > 1),
        stored_start=settings.file_base_guess,
        recompute_pointing=settings.recompute_pointing,
        memory_limit=settings.memory_limit,
    )
