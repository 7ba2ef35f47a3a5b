"""A coarse level: the unknowns that mimic smooth skies are solved for exactly, since CG is slow to find them.

With Y some smooth maps, Z = M BᵀY are those unknowns, and the preconditioner gains Z (ZᵀA Z)⁺ Zᵀ. The same matrix gives
the errors of those maps' amplitudes in the result. Each map costs about a step, and degrees are added for as long as
the last one was weak.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from madam.destripe.preconditioners import Preconditioner
from madam.destripe.smooth_maps import SmoothMaps
from madam.joint.coarse_space import CoarseSpace, Operators
from madam.joint.columns import add_combination, products
from madam.joint.free_modes import find_free_modes
from madam.joint.system import HeldSky

WEAK = 9.0  # the variance that the solve adds to a map's amplitude, over the white one
MOST_MAPS, FEWEST_MAPS = 160, 12
SPARE_BYTES, BYTES_PER_SAMPLE = 3e8, 12  # for Z, on one rank
GRADIENT_STEPS = 3  # M is at its roughest where a stream drifts as a gradient of the sky goes by
FEW_DETECTORS = 8
HELD_SHARE = 0.3  # of one map's weight


class Errors(NamedTuple):
    """Of all the maps of one component and degree."""

    component: int
    degree: int
    size: float  # degrees on the sky
    excess: float  # the most variance that the solve adds to any one's amplitude, over the white one
    rms: float  # of the error that they make in the map
    white_rms: float
    mean_excess: float
    is_flattened: bool = False  # in part; free_modes.py explains both
    is_pinned: bool = False


def most_maps(samples: float, unknowns: float, pixel_values: float) -> int:
    """For one rank with so many of each."""
    affordable = max(SPARE_BYTES, BYTES_PER_SAMPLE * samples) / (4 * (unknowns + 2 * pixel_values) + 1)
    return int(np.clip(affordable, FEWEST_MAPS, MOST_MAPS))


class _Builder:
    def __init__(self, operators: Operators, dtype: type) -> None:
        self._pixels = pixels = operators.pixels
        self._dtype = dtype
        self._team = team = operators.team
        design = operators.projection.design
        values = operators.projection.nnz * pixels.directions.shape[1]
        most = -team.max(-most_maps(design.plan.layout.all_samples / team.size, design.unknowns.size, values))
        self._has_streams = design.plan.model.common_modes is not None
        self.space = CoarseSpace(operators, dtype, most)
        self.maps = SmoothMaps(pixels.directions, pixels.weights.sum(axis=0), team)

    def _normalised(self, component: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The maps (n, pixels) with a white weight of 1, and the weights that they have with an rms of 1."""
        shapes = self.maps.of_degree(degree)
        white = self._team.sum(shapes**2 @ self._pixels.weights[component])
        return shapes / np.sqrt(np.where(white > 0, white, np.inf))[:, None], white

    def add_maps(self, component: int, degree: int) -> None:
        shapes = self._normalised(component, degree)[0]
        is_rough = self._has_streams and (component, degree) == (0, 1)
        steps = GRADIENT_STEPS if is_rough and self.space.has_room(GRADIENT_STEPS * len(shapes)) else 1
        for shape in shapes:
            first = self.space.count
            for step in range(steps):
                so_far = self.space.columns[first:].sum(axis=0, dtype=self._dtype) if step else None
                self.space.add_mimic(np.pad(shape[None], ((component, 0), (0, 0))), less=so_far)

    def add_calibration(self) -> None:
        """The sky can take up a change of all gains. With few detectors, it can take much of any one's too."""
        design = self.space.operators.projection.design
        names = design.plan.layout.all_names
        for template in (each for each in design.plan.model.templates if each.is_calibration):
            sets = [[name] for name in names[template.sums_to_zero :]] if len(names) <= FEW_DETECTORS else []
            for own in sets or [names] * (not template.sums_to_zero):
                vector = design.uniform(template.name, own, self._dtype)
                if self.space.has_room(1):
                    self.space.add(vector, normalised=True)

    def lies_in(self, component: int, degree: int, sums: np.ndarray) -> bool:
        """Whether much of the skies with these sums (n, components, pixels) has this degree."""
        overlaps = self._team.sum(self._normalised(component, degree)[0] @ sums[:, component].T)
        return bool(np.sum(overlaps**2) > HELD_SHARE)

    def errors(self, component: int, degree: int) -> Errors:
        """The map's covariance is W + W B A⁻¹BᵀW, and Z (ZᵀA Z)⁻¹Zᵀ stands for A⁻¹."""
        shapes, white = self._normalised(component, degree)
        overlaps = self._team.sum(shapes @ self.space.binned[:, component].T)
        excess = np.einsum("ij,jk,ik->i", overlaps, self.space.inverse(), overlaps)
        variances = np.divide(1, white, out=np.zeros(white.size), where=white > 0)
        return Errors(
            component=component,
            degree=degree,
            size=math.degrees(2 * self.maps.radius / max(degree, 1)),
            excess=excess.max(initial=0),
            rms=(variances @ (1 + excess)) ** 0.5,
            white_rms=variances.sum() ** 0.5,
            mean_excess=excess.mean(),
        )


def _add_degrees(builder: _Builder, stokes: int, wanted: int) -> list[tuple[int, int]]:
    """Of the first `wanted` components. Returns the components and degrees that it has added."""
    added = []
    components = list(range(wanted))
    for degree in itertools.count():
        size = len(builder.maps.of_degree(degree))
        has_monopole = degree == 0 and stokes != 2  # which is free
        for component in components[has_monopole:]:
            if size and builder.space.has_room(size):
                builder.add_maps(component, degree)
                added.append((component, degree))
        if degree:
            components = [
                each for each in components if (each, degree) in added and builder.errors(each, degree).excess > WEAK
            ]
        if not components:
            break
    return added


class CoarseLevel(Preconditioner):
    """It wraps M, and is built in the precision `dtype`. Every method is collective.

    It is for the equation in which the sky is `held`.
    """

    def __init__(self, operators: Operators, dtype: type) -> None:
        self.inner = operators.inner
        self.dtype = dtype
        self._team = operators.team
        self._usable = operators.pixels.usable
        builder = _Builder(operators, dtype)
        builder.add_calibration()
        stokes = len(operators.pixels.weights)
        # Gains mimic a smooth sky only through the dipole, which is in I.
        added = _add_degrees(builder, stokes, stokes if operators.projection.design.plan.model.fits_contaminants else 1)

        free = find_free_modes(builder.space)
        maps = np.concatenate([free.flattened, free.pinned])
        builder.space.hold(maps)
        owned = [operators.pixels.on_submaps(each) for each in maps]
        self.held = HeldSky(owned, len(free.flattened), operators.projection, self._team) if owned else None

        self._mimics = builder.space.columns
        self._inverse = builder.space.inverse()
        self._maps = builder.maps
        self._added_modes = builder.space.added_modes()
        self.errors = []
        for each in sorted(added):
            is_flattened, is_pinned = (builder.lies_in(*each, sums) for sums in free.sums)
            self.errors.append(builder.errors(*each)._replace(is_flattened=is_flattened, is_pinned=is_pinned))

    def added_modes(self) -> Iterator[np.ndarray]:
        """Vectors whose squares sum to the covariance that the smooth skies add to K⁻¹."""
        for amounts in self._added_modes:
            vector = np.zeros(self._mimics.shape[1])
            add_combination(self._mimics, amounts, vector)
            yield vector

    def rms_in(self, sky: np.ndarray, errors: Errors) -> float:
        """Of the part of a map (submaps, pixels, components) that these errors are of."""
        return self._maps.rms_in(sky[self._usable, errors.component], errors.degree)

    def apply(self, values: np.ndarray, out: np.ndarray) -> float:
        product = self.inner.apply(values, out)
        own = products(self._mimics, values)
        amounts = self._inverse @ self._team.sum(own)
        add_combination(self._mimics, amounts.astype(out.dtype), out)
        return product + float(own @ amounts)
