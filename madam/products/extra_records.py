"""The fitted templates and streams as *records*: arrays of (rows, columns) that do not depend on the ranks.

A template has a record for each detector, with a row for each segment. So have the couplings, by period, and beside
them `STREAM_RECORD` says which record holds that period's streams, with a row for each sample.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from madam.joint.design import Design, FittedExtras
from madam.joint.families import Segments
from madam.parallel.team import Team
from madam.products.record import Record
from madam.timelines.layout import Layout

COUPLINGS, STREAM_RECORD, STREAMS = "common_modes", "common_modes record", "common_modes streams"


class Entry(NamedTuple):
    """Of one record."""

    kind: str  # a template's name, or one of the three above
    timeline: int
    name: str  # of a detector, or for streams of their group
    periods: int  # in a row; 0 for all
    start: int  # of streams: their first sample
    rows: int
    columns: int


class Block(NamedTuple):
    """Some rows of a record."""

    record: int
    first: int
    values: np.ndarray


def detector_entries(layout: Layout, kinds: Sequence[tuple[str, int, int]]) -> Iterator[Entry]:
    """`kinds` are names, with their periods in a row and their columns."""
    for (kind, periods, columns), (number, group) in itertools.product(kinds, enumerate(layout.groups)):
        count = group.period_edges.size - 1
        rows = -(-count // periods) if periods else min(count, 1)
        yield from (Entry(kind, number, name, periods, 0, rows, columns) for name in group.names)


def runs_of(segments: Segments, layout: Layout) -> Iterator[tuple[int, slice, dict[int, str]]]:
    """For each timeline that has any of the segments: its number, their places, and its detectors by row."""
    for part in layout.parts:
        own = np.flatnonzero(segments.groups == part.group)
        if own.size:
            yield part.group, slice(own[0], own[-1] + 1), part.names


class Records:
    """Of one design."""

    def __init__(self, design: Design, team: Team) -> None:
        """Collective."""
        self._design = design
        self._layout = layout = design.plan.layout
        modes = design.plan.model.common_modes
        kinds = [(each.name, each.periods, each.size) for each in design.plan.model.templates]
        kinds += [(COUPLINGS, 1, modes.streams), (STREAM_RECORD, 1, 1)] if modes else []
        self.entries = list(detector_entries(layout, kinds))
        self._numbers = {each[:3]: number for number, each in enumerate(self.entries)}

        owned = [k for k, each in enumerate(design.streams) if each.is_owned]
        everyones = team.gather([self._stream_entry(k) for k in owned])
        in_order = sorted(itertools.chain(*everyones))
        numbers = {each: number for number, each in enumerate(in_order, len(self.entries))}
        self.entries += in_order
        self._stream_records = [
            int(each.total(np.array(numbers[self._stream_entry(k)] if each.is_owned else 0)))
            for k, each in enumerate(design.streams)
        ]

    def _stream_entry(self, number: int) -> Entry:
        streams = self._design.streams[number]
        timeline = self._layout.part_at(self._layout.grid.holding(streams.start)).group
        return Entry(STREAMS, timeline, streams.group, 1, streams.origin, streams.stop - streams.start, streams.count)

    def _by_detector(self, kind: str, segments: Segments, values: np.ndarray) -> Iterator[Block]:
        """`values` is (rows, segments, columns)."""
        for timeline, own, names in runs_of(segments, self._layout):
            for row, name in names.items():
                yield Block(self._numbers[kind, timeline, name], int(segments.numbers[own.start]), values[row, own])

    def blocks(self, extras: FittedExtras) -> Iterator[Block]:
        """This rank's. Ranks that share a segment give the same values for it."""
        design = self._design
        for family, values in zip(design.families, extras.values.templates, strict=True):
            for kind, columns in family.places().items():
                yield from self._by_detector(kind, family.segments, values[..., columns])
        if not (modes := design.plan.model.common_modes):
            return

        periods = Segments.of(design.plan, 1)
        couplings = np.zeros((self._layout.rows, periods.size, modes.streams))
        records = np.full((*couplings.shape[:2], 1), -1.0)
        for streams, values, record in zip(design.streams, extras.values.streams, self._stream_records, strict=True):
            couplings[streams.rows, periods.holding(streams.start), : streams.count] = streams.couplings
            records[streams.rows, periods.holding(streams.start)] = record
            if streams.is_owned:
                yield Block(record, 0, values[:, : streams.stop - streams.start].T)
        yield from self._by_detector(COUPLINGS, periods, couplings)
        yield from self._by_detector(STREAM_RECORD, periods, records)


def _joined_streams(entries: Sequence[Entry], arrays: Sequence[np.ndarray], count: int) -> dict[str, np.ndarray]:
    """By group, along its timeline.

    Timelines that have one group's name at the same samples are told by their number.
    """
    found: dict[str, np.ndarray] = {}
    ends: dict[str, int] = {}
    own = [(entry, array) for entry, array in zip(entries, arrays, strict=True) if entry.kind == STREAMS]
    samples = max((entry.start + entry.rows for entry, _ in own), default=0)
    for entry, array in own:
        name = entry.name if entry.start >= ends.get(entry.name, 0) else f"{entry.name} {entry.timeline}"
        ends[name] = entry.start + entry.rows
        found.setdefault(name, np.zeros((count, samples)))[: entry.columns, entry.start : ends[name]] = array.T
    return found


def by_detector(extras: FittedExtras, template: str, team: Team) -> dict[str, np.ndarray]:
    """Collective: the amplitudes (segments,) of a template with one column, whole and on every rank."""
    design = extras.design
    layout = design.plan.layout
    family, values = next(
        each for each in zip(design.families, extras.values.templates, strict=True) if template in each[0].places()
    )
    column = values[..., family.places()[template].start]
    own = [
        ((timeline, name), int(family.segments.numbers[segments.start]), column[row, segments])
        for timeline, segments, names in runs_of(family.segments, layout)
        for row, name in names.items()
    ]

    entries = list(detector_entries(layout, [(template, family.templates[0].periods, 1)]))
    arrays = {(each.timeline, each.name): np.zeros(each.rows) for each in entries}
    for key, first, part in itertools.chain(*team.gather(own)):
        arrays[key][first : first + part.size] = part
    found: dict[str, list[np.ndarray]] = {}
    for (_, name), array in arrays.items():
        found.setdefault(name, []).append(array)
    return {name: np.concatenate(each) for name, each in found.items()}


def gathered_extras(extras: FittedExtras, team: Team) -> Record:
    """Collective: whole, and on every rank."""
    records = Records(extras.design, team)
    arrays = [np.zeros((each.rows, each.columns)) for each in records.entries]
    for record, first, values in itertools.chain(*team.gather(list(records.blocks(extras)))):
        arrays[record][first : first + len(values)] = values

    of_calibration = [each.name for each in extras.design.plan.model.templates if each.is_calibration]
    parts: dict[str, dict[str, list[np.ndarray]]] = {}
    for entry, array in zip(records.entries, arrays, strict=True):
        if entry.kind not in (STREAMS, STREAM_RECORD, *of_calibration):
            parts.setdefault(entry.kind, {}).setdefault(entry.name, []).append(array)
    templates = {kind: {name: np.vstack(each) for name, each in own.items()} for kind, own in parts.items()}
    modes = extras.design.plan.model.common_modes
    streams = _joined_streams(records.entries, arrays, modes.streams) if modes else {}
    return Record(couplings=templates.pop(COUPLINGS, {}), templates=templates, streams=streams)
