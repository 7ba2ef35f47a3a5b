"""The templates that have the same segments: where those lie on this rank, and their columns."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from madam.destripe.baselines import BaselineGrid
from madam.destripe.prior.pieces import PIECE, PieceTotals
from madam.templates.template import Columns, Source, Template
from madam.timelines.plan import Plan


class Segments(NamedTuple):
    """Those that touch this rank, in time order. They may run on to other ranks."""

    starts: np.ndarray  # samples
    stops: np.ndarray
    firsts: np.ndarray  # baselines, from this rank's first
    lasts: np.ndarray
    numbers: np.ndarray  # along their group's timeline
    groups: np.ndarray  # of the layout

    @classmethod
    def of(cls, plan: Plan, periods: int) -> "Segments":
        """Each has so many periods of a group's timeline, or with 0, all of them."""
        layout = plan.layout
        found = []
        for part in layout.parts:
            edges = layout.groups[part.group].period_edges
            cuts = np.append(np.arange(0, edges.size - 1, periods or edges.size), edges.size - 1)
            samples = edges[cuts] - layout.origin
            baselines = part.first + BaselineGrid(edges, plan.length).period_firsts[cuts] - layout.offset
            numbers = np.arange(cuts.size - 1)
            found.append([samples[:-1], samples[1:], baselines[:-1], baselines[1:], numbers, 0 * numbers + part.group])

        every = cls(*np.hstack(found))
        is_here = np.maximum(every.firsts, 0) < np.minimum(every.lasts, layout.count)
        return cls(*(each[is_here] for each in every))

    @property
    def size(self) -> int:
        return self.starts.size

    def holding(self, sample: int) -> int:
        return int(self.stops.searchsorted(sample, "right"))

    def own_baselines(self, segment: int) -> slice:
        return slice(max(int(self.firsts[segment]), 0), int(self.lasts[segment]))


class _Latest(threading.local):
    """Each thread reads all detectors of one range before it goes on."""

    segment = -1
    makers: Sequence[Columns] = ()
    span = own_span = (0, 0)
    columns = np.zeros(0)
    own: dict[int, np.ndarray]  # by row


class Family:
    """The shared templates' columns come first. Columns are in single precision wherever they are used."""

    def __init__(self, templates: Sequence[Template], plan: Plan) -> None:
        """Collective."""
        layout = plan.layout
        self._shared = [each for each in templates if each.is_shared]
        self._own = [each for each in templates if not each.is_shared]
        self.templates = self._shared + self._own
        self.shared_size = sum(each.size for each in self._shared)
        self.size = sum(each.size for each in templates)

        self.segments = segments = Segments.of(plan, templates[0].periods)
        self.shape = layout.rows, segments.size, self.size  # of its amplitudes
        self.is_owned = segments.firsts >= 0  # a segment's amplitudes are unknowns of the rank on which it starts

        pieces = np.zeros(self.shape[:2], PIECE)
        pieces["detector"] = np.arange(layout.rows)[:, None]
        pieces["start"] = segments.firsts
        pieces["stop"] = segments.lasts
        self._totals = PieceTotals(pieces.reshape(-1), layout.rows, layout.team, layout.bounds)
        self._latest = _Latest()

    def places(self) -> dict[str, slice]:
        """Of each template's columns, by its name."""
        edges = np.cumsum([0, *(each.size for each in self.templates)]).tolist()
        return {each.name: slice(*edges[k : k + 2]) for k, each in enumerate(self.templates)}

    def by_column(self, attribute: str) -> np.ndarray:
        """(columns,): that of each one's template."""
        return np.repeat([getattr(each, attribute) for each in self.templates], [each.size for each in self.templates])

    def total(self, own: np.ndarray) -> np.ndarray:
        """Collective: from this rank's sums (rows, segments, ...) to those of the whole segments."""
        return self._totals(own.reshape(-1, int(np.prod(own.shape[2:])))).reshape(own.shape)

    def _makers(self, templates: Sequence[Template], source: Source, row: int, segment: int) -> list[Columns]:
        span = int(self.segments.starts[segment]), int(self.segments.stops[segment])
        return [each.in_segment(source, row, *span) for each in templates]

    @staticmethod
    def _stacked(makers: Sequence[Columns], start: int, stop: int) -> np.ndarray:
        columns = [np.empty((0, stop - start)), *(make(start, stop) for make in makers)]
        return np.ascontiguousarray(np.concatenate(columns, dtype=np.float32))

    def shared_columns(self, source: Source, start: int, stop: int) -> np.ndarray:
        """(shared size, samples), within one segment."""
        latest = self._latest
        segment = self.segments.holding(start)
        if latest.segment != segment:
            latest.makers = self._makers(self._shared, source, 0, segment)
            latest.segment = segment
        if latest.span != (start, stop):
            latest.columns = self._stacked(latest.makers, start, stop)
            latest.span = start, stop
        return latest.columns

    def own_columns(self, source: Source, row: int, start: int, stop: int) -> np.ndarray:
        """The others, of one detector."""
        latest = self._latest
        if start == stop or latest.own_span != (start, stop) or len(latest.own) > 2:
            latest.own_span = start, stop
            latest.own = {}
        if row not in latest.own:
            makers = self._makers(self._own, source, row, self.segments.holding(start))
            latest.own[row] = self._stacked(makers, start, stop)
        return latest.own[row]


def families_of(plan: Plan) -> list[Family]:
    """Collective. That of single periods comes first."""
    templates = plan.model.templates
    kinds = sorted({each.periods for each in templates}, key=lambda periods: periods or np.inf)
    return [Family([each for each in templates if each.periods == periods], plan) for periods in kinds]
