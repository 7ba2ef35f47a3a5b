"""The records of extra_records.py in a baseline file: the image EXTRA_VALUES, and the table EXTRAS that lists them."""

import os
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from madam.config.text import reason
from madam.errors import InputError
from madam.joint.design import Design, Extras, FittedExtras
from madam.joint.families import Segments
from madam.parallel.funnel import funnel
from madam.parallel.team import Team
from madam.products import headers
from madam.products.baseline_file import BaselineFile
from madam.products.extra_records import COUPLINGS, STREAM_RECORD, STREAMS, Block, Entry, Records, runs_of
from madam.products.files import updating, write_at, writing
from madam.timelines.plan import Plan
from madam.timelines.streams import Streams

PARCEL_VALUES = 1 << 19


def _parcels(blocks: Iterator[Block]) -> Iterator[tuple[int, list[Block]]]:
    parcel, size = [], 0
    for block in blocks:
        parcel.append(block)
        size += block.values.size
        if size >= PARCEL_VALUES:
            yield 0, parcel
            parcel, size = [], 0
    yield 0, parcel


def _index(entries: list[Entry], firsts: np.ndarray, checksums: list[int]) -> bytes:
    listed = dict(zip(Entry._fields, zip(*entries, strict=True), strict=True))
    texts = {name.upper(): np.array(list(map(headers.escape, listed.pop(name))), "S") for name in ("kind", "name")}
    numbers = {name.upper(): np.array(values, ">i8") for name, values in listed.items()}
    numbers |= {"FIRST": np.array(firsts[:-1], ">i8"), "CRC": np.array(checksums, ">i8")}
    return headers.table_of_columns("EXTRAS", **texts, **numbers)


def append_extras(extras: FittedExtras, path: Path, shown: Path, team: Team) -> None:
    """Collective: to a baseline file that was made `with_extras`. Rank 0 alone writes."""
    records = Records(extras.design, team)
    firsts = np.cumsum([0, *(each.rows * each.columns for each in records.entries)])
    header = headers.image("EXTRA_VALUES", int(firsts[-1]), 1)
    start = team.on_root(lambda: path.stat().st_size) + len(header)

    def write(parcel: list[Block]) -> None:
        with writing(shown), open(path, "r+b", buffering=0) as file:
            for record, first, values in parcel:
                place = firsts[record] + first * records.entries[record].columns
                write_at(file.fileno(), start + 8 * place, values.astype(">f8").tobytes())

    def finish() -> None:
        with updating(path, shown) as descriptor:
            end = start + headers.padded(8 * int(firsts[-1]))
            write_at(descriptor, start - len(header), header)
            os.ftruncate(descriptor, end)
            spans = zip(firsts.tolist(), np.diff(firsts).tolist(), strict=False)
            checksums = [zlib.crc32(os.pread(descriptor, 8 * count, start + 8 * first)) for first, count in spans]
            write_at(descriptor, end, _index(records.entries, firsts, checksums))

    funnel(team, _parcels(records.blocks(extras)), write)
    team.on_root(finish)


class StoredExtras:
    """Those of a baseline file, which may have none."""

    def __init__(self, file: BaselineFile) -> None:
        from astropy.io import fits

        self._file = file
        self.entries: list[Entry] = []
        if not file.has_extras:
            return
        try:
            with warnings.catch_warnings(action="error"), fits.open(file.path, memmap=False) as hdus:
                index = hdus["EXTRAS"].data
                self._start = hdus["EXTRA_VALUES"].fileinfo()["datLoc"]
                columns = {name: index[name.upper()].tolist() for name in (*Entry._fields, "first", "crc")}
        except (OSError, KeyError, ValueError, TypeError, Warning, fits.VerifyError) as error:
            raise InputError(f"{file.path} lacks its templates or streams ({reason(error)}). Make it again.") from None
        for name in ("kind", "name"):
            columns[name] = list(map(headers.unescape, columns[name]))
        self._firsts, self._checksums = columns.pop("first"), columns.pop("crc")
        self.entries = list(map(Entry, *columns.values()))
        self._numbers = {each[:3]: number for number, each in enumerate(self.entries)}

    def difference_from(self, plan: Plan) -> str:
        """Empty if it has just the templates and streams of this plan's model."""
        model = plan.model
        ours = {each.name: (each.periods, each.size) for each in model.templates}
        ours |= {COUPLINGS: (1, model.common_modes.streams)} if model.common_modes else {}
        theirs = {
            each.kind: (each.periods, each.columns)
            for each in self.entries
            if each.kind not in (STREAMS, STREAM_RECORD)
        }
        for kind in theirs.keys() - ours.keys():
            return f"they were fitted together with {kind!r}, for which no key is set"
        for kind in ours.keys() - theirs.keys():
            return f"they were fitted without {kind!r}"
        return next((f"their {kind!r} has other orders or periods" for kind in ours if ours[kind] != theirs[kind]), "")

    def fitting(self, plan: Plan) -> "StoredExtras":
        """Itself, or a refusal."""
        if difference := self.difference_from(plan):
            raise InputError(
                f"The baselines in {self._file.path} do not fit this run: {difference}. "
                "Use the settings that made them."
            )
        return self

    def read(self, number: int) -> np.ndarray:
        entry, path = self.entries[number], self._file.path
        try:
            with open(path, "rb", buffering=0) as file:
                content = os.pread(
                    file.fileno(), 8 * entry.rows * entry.columns, self._start + 8 * self._firsts[number]
                )
        except OSError as error:
            raise InputError(f"Cannot read {path}: {reason(error)}. Every rank must see it.") from None
        if zlib.crc32(content) != self._checksums[number]:
            raise InputError(f"{path} is damaged: its {entry.kind!r} does not match its checksum. Make it again.")
        return np.frombuffer(content, ">f8").astype(float).reshape(entry.rows, entry.columns)

    def _by_detector(self, kind: str, segments: Segments, plan: Plan, out: np.ndarray) -> None:
        """Fill `out` (rows, segments, columns)."""
        timelines = self._file.groups_for(plan.layout)
        for timeline, own, names in runs_of(segments, plan.layout):
            for row, name in names.items():
                out[row, own] = self.read(self._numbers[kind, timelines[timeline, name], name])[segments.numbers[own]]

    def _streams(self, plan: Plan) -> list[tuple[Streams, int]]:
        """Each with its record. They have no spectra, and serve only to be subtracted."""
        if not plan.model.common_modes:
            return []
        periods = Segments.of(plan, 1)
        couplings = np.zeros((plan.layout.rows, periods.size, plan.model.common_modes.streams))
        records = np.full((*couplings.shape[:2], 1), -1.0)
        self._by_detector(COUPLINGS, periods, plan, couplings)
        self._by_detector(STREAM_RECORD, periods, plan, records)

        found = []
        for period, of_rows in enumerate(records[..., 0].T.astype(int)):
            for record in np.unique(of_rows[of_rows >= 0]).tolist():
                entry, rows = self.entries[record], np.flatnonzero(of_rows == record)
                span = int(periods.starts[period]), int(periods.stops[period])
                found.append(
                    (Streams(entry.name, *span, entry.start, rows, couplings[rows, period, : entry.columns]), record)
                )
        return found

    def values_for(self, design: Design) -> Extras:
        """Streams that it lacks are zero."""
        values = design.zeros()
        for family, own in zip(design.families, values.templates, strict=True):
            for kind, columns in family.places().items():
                self._by_detector(kind, family.segments, design.plan, own[..., columns])

        records = {(each.group, each.start, each.count): record for each, record in self._streams(design.plan)}
        for streams, own in zip(design.streams, values.streams, strict=True):
            if (record := records.get((streams.group, streams.start, streams.count))) is not None:
                stored = self.read(record).T
                own[:] = np.pad(stored, ((0, 0), (0, streams.padded - stored.shape[1])), "edge")
        return values

    def fitted(self, plan: Plan, team: Team) -> FittedExtras:
        """Collective: as they were, with their own couplings."""
        with team.together():
            streams = [each for each, _ in self._streams(plan)]
        design = Design(replace(plan, streams=streams), team)
        with team.together():
            return FittedExtras(design, self.values_for(design))
