"""The extras of a run: their place in a rank's vector, and the signal that they make."""

import bisect
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from madam.joint.columns import add_combination
from madam.joint.families import families_of
from madam.parallel.team import Team
from madam.templates.template import Source, Template
from madam.timelines.plan import Plan


@dataclass(frozen=True)
class Extras:
    """Values, or sums over samples, for all that touch this rank. The arrays are views of `flat`."""

    flat: np.ndarray
    templates: Sequence[np.ndarray]  # for each family: (rows, segments, columns)
    streams: Sequence[np.ndarray]  # for each of the plan's: (streams, padded samples)


class ColumnPlaces(NamedTuple):
    """Where a family's columns lie among those of all families."""

    shared: slice
    own: slice


class Design:
    """In CG's vectors the extras follow the baselines.

    An extra that several ranks have is zero on all but the first, so that a dot product counts it once. Each is also
    divided by a scale, which gives it about a baseline's weight in r · r. Amplitudes that must sum
    to zero lose their mean on the way into and out of a vector.
    """

    def __init__(self, plan: Plan, team: Team) -> None:
        """Collective."""
        self.plan = plan
        self._team = team
        self.families = families_of(plan)
        self.streams = plan.streams
        edges = np.cumsum(
            [(0, 0), *((each.shared_size, each.size - each.shared_size) for each in self.families)], axis=0
        )
        self.column_places = [ColumnPlaces(*map(slice, *pair)) for pair in itertools.pairwise(edges.tolist())]
        self._shapes = [each.shape for each in self.families] + [(each.count, each.padded) for each in self.streams]
        self._edges = np.cumsum([0, *map(math.prod, self._shapes)]).tolist()
        self.unknowns = replace(plan.unknowns, extras=self._edges[-1])

        self._restarts = plan.restarts()
        self._in_time = sorted(range(len(self.streams)), key=lambda k: self.streams[k].start)
        self._scales = np.ones(self.unknowns.extras)  # zero where another rank owns it
        self.set_scales(self.views(self._scales))

    def views(self, flat: np.ndarray) -> Extras:
        arrays = [
            flat[a:b].reshape(shape) for a, b, shape in zip(self._edges, self._edges[1:], self._shapes, strict=False)
        ]
        return Extras(flat, arrays[: len(self.families)], arrays[len(self.families) :])

    def zeros(self) -> Extras:
        return self.views(np.zeros(self.unknowns.extras))

    def streams_at(self, sample: int) -> Sequence[int]:
        """The places in `streams` of all groups' there."""
        first = bisect.bisect_right(self._in_time, sample, key=lambda k: self.streams[k].stop)
        return self._in_time[first : bisect.bisect_right(self._in_time, sample, key=lambda k: self.streams[k].start)]

    def set_scales(self, scales: Extras) -> None:
        for family, own in zip(self.families, scales.templates, strict=True):
            own[:, ~family.is_owned] = 0
        for streams, own in zip(self.streams, scales.streams, strict=True):
            own *= streams.is_owned
        self._scales = scales.flat
        self._in_use = scales.templates
        if any(each.sums_to_zero for each in self.plan.model.templates):
            self._in_use = [family.total(own) for family, own in zip(self.families, scales.templates, strict=True)]

    def _columns_of(self, templates: Sequence[Template]) -> Iterator[tuple[str, int, int]]:
        """Each one's name and family, and its columns in turn."""
        for number, family in enumerate(self.families):
            for name, own in family.places().items():
                if any(each.name == name for each in templates):
                    yield from ((name, number, column) for column in range(own.start, own.stop))

    def _mean(self, values: Extras, number: int, column: int) -> tuple[float, int]:
        counted = (self._in_use[number][..., column] > 0) & self.families[number].is_owned
        total, count = self._team.sum(np.array([values.templates[number][..., column][counted].sum(), counted.sum()]))
        return total / max(count, 1), int(count)

    def means(self, values: Extras) -> dict[str, tuple[float, int]]:
        """Collective: by the calibration's templates, the mean of the amplitudes that have data, and their number."""
        wanted = [each for each in self.plan.model.templates if each.is_calibration]
        return {name: self._mean(values, *place) for name, *place in self._columns_of(wanted)}

    def uniform(self, template: str, names: Sequence[str], dtype: type) -> np.ndarray:
        """A vector in which these detectors have amplitudes of 1 for that template, and all else is zero."""
        values = self.zeros()
        for family, own in zip(self.families, values.templates, strict=True):
            for part in self.plan.layout.parts if template in family.places() else ():
                for row in (row for row, name in part.names.items() if name in names):
                    own[row, family.segments.groups == part.group, family.places()[template]] = 1
        vector = self.unknowns.zeros(dtype)
        self.unknowns.extras_of(vector)[:] = self.unscaled(values.flat)
        return vector

    def _constrained(self, values: Extras) -> Extras:
        """Collective, and in place."""
        for _, number, column in self._columns_of([each for each in self.plan.model.templates if each.sums_to_zero]):
            mean = self._mean(values, number, column)[0]
            values.templates[number][..., column] -= mean * (self._in_use[number][..., column] > 0)
        return values

    def complete(self, own: Extras) -> Extras:
        """Collective: add the other ranks' parts, in place."""
        for family, values in zip(self.families, own.templates, strict=True):
            values[:] = family.total(values)
        for streams, values in zip(self.streams, own.streams, strict=True):
            if streams.team:
                values[:] = streams.total(values)
        return own

    def values_in(self, vector: np.ndarray) -> Extras:
        """Collective: of a vector such as the solution or a direction."""
        return self._constrained(self.complete(self.views(self._scales * self.unknowns.extras_of(vector))))

    def add_sums(self, own: Extras, vector: np.ndarray) -> None:
        """Collective: add all ranks' sums to a vector such as a residual. They are used up."""
        self.unknowns.extras_of(vector)[:] += self._scales * self._constrained(self.complete(own)).flat

    def unscaled(self, flat: np.ndarray) -> np.ndarray:
        """A residual's part as sums, or values as a solution's part. It is zero where another rank owns it."""
        return np.divide(flat, self._scales, out=np.zeros(flat.size), where=self._scales > 0)

    def _spans(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        within = self._restarts[self._restarts.searchsorted(start, "right") : self._restarts.searchsorted(stop)]
        return itertools.pairwise([start, *within.tolist(), stop])

    def of_templates(self, values: Extras, source: Source, row: int, start: int, stop: int) -> np.ndarray:
        """T t, for some of this rank's samples."""
        signal = np.zeros(stop - start)
        for first, last in self._spans(start, stop):
            own = signal[first - start : last - start]
            for family, amplitudes in zip(self.families, values.templates, strict=True):
                amounts = amplitudes[row, family.segments.holding(first)]
                add_combination(family.shared_columns(source, first, last), amounts, own)
                if family.size > family.shared_size:
                    add_combination(family.own_columns(source, row, first, last), amounts[family.shared_size :], own)
        return signal

    def of_streams(self, values: Extras, row: int, start: int, stop: int) -> np.ndarray:
        """G c, likewise."""
        signal = np.zeros(stop - start)
        for first, last in self._spans(start, stop):
            for k in self.streams_at(first):
                streams = self.streams[k]
                coupling = streams.coupling_of(np.array([row]))[0]
                if coupling.any():
                    own = values.streams[k][:, first - streams.start : last - streams.start]
                    signal[first - start : last - start] += coupling @ own
        return signal


@dataclass(frozen=True)
class FittedExtras:
    design: Design
    values: Extras
    errors: Extras | None = None  # of the calibration's amplitudes
    errors_of_means: Mapping[str, float] = field(default_factory=dict)  # by their template's name

    def subtract(self, source: Source, row: int, start: int, signal: np.ndarray) -> np.ndarray:
        span = start, start + signal.size
        left = signal - self.design.of_templates(self.values, source, row, *span)
        return left - self.design.of_streams(self.values, row, *span) if self.design.streams else left
