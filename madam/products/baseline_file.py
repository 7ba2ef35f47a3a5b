"""Baselines on disk, in an order that does not depend on the ranks. docs/formats.md gives the layout."""

import contextlib
import functools
import os
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from madam.config.text import reason
from madam.destripe.baselines import Amplitudes, BaselineGrid, Basis
from madam.errors import InputError
from madam.kernels import buffers
from madam.parallel.funnel import funnel
from madam.parallel.team import Team
from madam.products import headers
from madam.products.files import updating, write_at, writing
from madam.timelines.layout import DetectorGroup, Layout

VERSION = 2  # with templates or streams; a file without any is as in version 1, and says so
PIECE = 1 << 19  # values converted at a time
BLOCK = 1 << 15  # bytes of an image that have one checksum


@dataclass(frozen=True)
class BaselineFile:
    """Where each detector's baselines lie in a file."""

    path: Path
    length: int  # samples; 0 for one baseline per period
    basis: Basis
    groups: Sequence[DetectorGroup]
    first_rows: dict[tuple[int, str], int]  # by group and detector
    images: dict[str, int]  # the byte at which each image's data start
    notes: str = ""
    checksums: int | None = None  # the byte at which their table's rows start, if it has any
    has_extras: bool = False  # as in extras_file.py

    @functools.cached_property
    def _grids(self) -> list[BaselineGrid]:
        return [BaselineGrid(each.period_edges, self.length) for each in self.groups]

    def count(self, group: int) -> int:
        return self._grids[group].count

    def groups_for(self, layout: Layout) -> dict[tuple[int, str], int]:
        """For each group of the layout that has samples, and each of its detectors: the group here.

        Ranks that bring their own arrays number the groups, so another call may have others, and empty ones.
        """
        here = _groups_by_name(self.groups)
        return {
            (number, name): here[name][k] if len(here.get(name, ())) == len(numbers) else number
            for name, numbers in _groups_by_name(layout.groups).items()
            for k, number in enumerate(numbers)
        }

    def position(self, group: int, layout: Layout, baseline: int) -> int:
        """Where one of the layout's baselines lies among those of a group here."""
        return self._grids[group].holding(layout.origin + layout.grid.start_of(baseline))

    @functools.cached_property
    def _image_bytes(self) -> int:
        return 8 * self.basis.size * sum(self.count(group) for group, _ in self.first_rows)

    def _offset(self, group: int, name: str, baseline: int) -> int:
        """Within an image."""
        return 8 * self.basis.size * (self.first_rows[group, name] + baseline)

    def _block(self, descriptor: int, image: str, number: int) -> tuple[bytes, int]:
        """Its content, and where its checksum lies."""
        content = os.pread(
            descriptor, min(BLOCK, self._image_bytes - number * BLOCK), self.images[image] + number * BLOCK
        )
        return content, (self.checksums or 0) + 8 * (number * len(self.images) + list(self.images).index(image))

    def _verified(self, descriptor: int, image: str, number: int) -> bytes:
        content, place = self._block(descriptor, image, number)
        if self.checksums and os.pread(descriptor, 8, place) != zlib.crc32(content).to_bytes(8):
            raise InputError(
                f"{self.path} is damaged: its baselines do not match their checksum. Make it again, or if you changed "
                "them yourself, delete the card CRCBLOCK."
            )
        return content

    def read(self, group: int, name: str, first: int, last: int, image: str = "BASELINES") -> np.ndarray:
        """(last − first, basis size)"""
        start, stop = self._offset(group, name, first), self._offset(group, name, last)
        try:
            with open(self.path, "rb", buffering=0) as file:
                blocks = [self._verified(file.fileno(), image, k) for k in range(start // BLOCK, -(-stop // BLOCK))]
        except OSError as error:
            raise InputError(f"Cannot read {self.path}: {reason(error)}. Every rank must see it.") from None
        content = b"".join(blocks)[start % BLOCK :][: stop - start]
        if len(content) < stop - start or not np.isfinite(values := np.frombuffer(content, ">f8")).all():
            raise InputError(f"{self.path} is truncated or damaged. Make it again.")
        return values.astype(float).reshape(-1, self.basis.size)

    def read_own(self, layout: Layout, image: str = "BASELINES") -> np.ndarray:
        """This rank's flat vector. Each of its baselines takes the file's that holds its first sample."""
        values = buffers.zeros((layout.rows, layout.count, self.basis.size))
        groups = self.groups_for(layout)
        for part, first, last in layout.own_runs(PIECE):
            starts = layout.origin + layout.grid.edges(first, last)[:-1]
            in_use = {groups[part.group, name] for name in part.names.values()}
            parents_in = {group: self._grids[group].holding_each(starts) for group in in_use}
            for row, name in part.names.items():
                group = groups[part.group, name]
                parents = parents_in[group]
                stored = self.read(group, name, int(parents[0]), int(parents[-1]) + 1, image)
                values[row, first - layout.first : last - layout.first] = stored[parents - parents[0]]
        return values.reshape(-1)

    def _parcels(self, layout: Layout, amplitudes: Amplitudes) -> Iterator[tuple[int, list[tuple[int, bytes]]]]:
        """For rank 0: offsets within an image, each with its content."""
        parcel, size = [], 0
        for part, first, last in layout.own_runs(max(PIECE // self.basis.size, 1)):
            at = self.position(part.group, layout, first)
            for row, name in part.names.items():
                parcel.append(
                    (self._offset(part.group, name, at), amplitudes(row, first, last).astype(">f8").tobytes())
                )
                if (size := size + len(parcel[-1][1])) >= 8 * PIECE:
                    yield 0, parcel
                    parcel, size = [], 0
        yield 0, parcel

    def write(self, layout: Layout, amplitudes: Amplitudes, team: Team, shown: Path, image: str = "BASELINES") -> None:
        """Collective. Rank 0 alone writes: on NFS, hosts that write to one page erase each other's bytes."""
        touched, descriptors = set[int](), list[int]()

        def write(parcel: list[tuple[int, bytes]]) -> None:
            with writing(shown):
                for offset, content in parcel:
                    write_at(descriptors[0], self.images[image] + offset, content)
                    touched.update(range(offset // BLOCK, -(-(offset + len(content)) // BLOCK)))

        def seal() -> None:
            with writing(shown), stack:
                for number in sorted(touched) if self.checksums else ():
                    content, place = self._block(descriptors[0], image, number)
                    write_at(descriptors[0], place, zlib.crc32(content).to_bytes(8))

        with contextlib.ExitStack() as stack:
            team.on_root(lambda: descriptors.append(stack.enter_context(updating(self.path, shown))))
            funnel(team, self._parcels(layout, amplitudes), write)
            team.on_root(seal)

    def require(self, layout: Layout, length: int | None, basis: Basis, any_length: bool = False) -> None:
        """Refuse a file whose baselines are not this run's. It may hold more detectors."""
        used = self.groups_for(layout)
        missing = [name for (_, name), group in used.items() if (group, name) not in self.first_rows]
        pairs = {(group, theirs) for (theirs, _), group in used.items()}
        if missing:
            difference = f"it has no detector {missing[0]!r}"
        elif self.length != (length or 0) and not (any_length and basis.is_constant):
            difference = f"its base_first is {f'{self.length} samples' if self.length else 'period'}"
        elif self.basis != basis and not (self.basis.is_constant and basis.is_constant):
            difference = f"it has basis_func = {self.basis.family} and basis_order = {self.basis.order}"
        elif not all(np.array_equal(self.groups[k].period_edges, layout.groups[j].period_edges) for k, j in pairs):
            difference = "its pointing periods or time range differ"
        else:
            return
        raise InputError(
            f"The baselines in {self.path} do not fit this run: {difference}. Use the settings that made them."
        )


def _groups_by_name(groups: Sequence[DetectorGroup]) -> dict[str, list[int]]:
    """The numbers of those in which each detector has samples."""
    found: dict[str, list[int]] = {}
    for number, group in enumerate(groups):
        for name in group.names if group.period_edges.size > 1 else ():
            found.setdefault(name, []).append(number)
    return found


def create(
    path: Path,
    shown: Path,
    groups: Sequence[DetectorGroup],
    length: int | None,
    basis: Basis,
    cards: Sequence[headers.Card],
    images: Sequence[str] = ("BASELINES",),
    notes: str = "",
    with_extras: bool = False,
) -> BaselineFile:
    """Fill an existing, empty file with everything but the amplitudes, which start as zeros."""
    detectors, periods, rows = [], [], 0
    for number, group in enumerate(groups):
        edges, count = group.period_edges, BaselineGrid(group.period_edges, length).count
        periods.append(np.stack([np.full(edges.size - 1, number), edges[:-1], np.diff(edges)], axis=1))
        for name in group.names:
            detectors.append((name, number, rows, count))
            rows += count
    escaped = [(headers.escape(name).encode(), *rest) for name, *rest in detectors]
    width = max((len(headers.escape(name)) for name, *_ in detectors), default=1)
    own: list[headers.Card] = [
        ("MADAMFMT", "BASELINES", "Kind of file"),
        ("FMTVERS", VERSION if with_extras else 1, "Version of the format"),
        ("BASELEN", length or 0, "Samples per baseline; 0 is a whole period"),
        ("BASEFUNC", basis.family, ""),
        ("BASEORD", basis.order, ""),
        ("CRCBLOCK", BLOCK, "Bytes of an image for each row of CHECKSUMS"),
    ]
    content = headers.primary([*own, *cards])
    content += headers.whole_table(
        "DETECTORS",
        np.array(escaped, [("NAME", f"S{width}"), ("TIMELINE", ">i8"), ("FIRST_ROW", ">i8"), ("ROWS", ">i8")]),
    )
    period_row = np.dtype([("TIMELINE", ">i8"), ("START", ">i8"), ("SAMPLES", ">i8")])
    content += headers.whole_table("PERIODS", np.concatenate(periods).astype(">i8").view(period_row).reshape(-1))
    if notes:
        content += headers.whole_table("NOTES", np.array([(notes.encode(),)], [("JSON", f"S{len(notes)}")]))
    offsets, end = {}, len(content)
    with updating(path, shown) as descriptor:
        write_at(descriptor, 0, content)
        for name in images:
            header = headers.image(name, rows, basis.size)
            write_at(descriptor, end, header)
            offsets[name] = end + len(header)
            end = offsets[name] + headers.padded(8 * rows * basis.size)
        whole, rest = divmod(8 * rows * basis.size, BLOCK)
        of_zeros = np.repeat([zlib.crc32(bytes(BLOCK)), zlib.crc32(bytes(rest))], [whole, rest > 0])
        checksums = of_zeros.repeat(len(images)).astype(">i8").view([(name, ">i8") for name in images])
        table = headers.whole_table("CHECKSUMS", checksums)
        write_at(descriptor, end, table)
    first_rows = {(number, name): first for name, number, first, _ in detectors}
    place = end + len(table) - headers.padded(checksums.nbytes)
    return BaselineFile(path, length or 0, basis, groups, first_rows, offsets, notes, place, with_extras)


def _groups(members: Iterable[tuple[int, str]], periods: np.ndarray) -> list[DetectorGroup]:
    names: dict[int, list[str]] = {}
    for number, name in members:
        names.setdefault(number, []).append(name)
    groups, numbers = [], periods["TIMELINE"].astype(np.int64)  # which rise
    for number in range(max(names) + 1):
        own = periods[numbers.searchsorted(number) : numbers.searchsorted(number, "right")]
        edges = np.append(own["START"], own["START"][-1:] + own["SAMPLES"][-1:]) if len(own) else np.zeros(1, int)
        groups.append(DetectorGroup(tuple(names.get(number, ())), edges))
    return groups


def open_file(path: Path) -> BaselineFile:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="error"), fits.open(path) as hdus:
            header = hdus[0].header
            if header["FMTVERS"] > VERSION:
                raise InputError(f"{path} was written by a later release of madam. Upgrade to read it.")
            detectors, periods = hdus["DETECTORS"].data, hdus["PERIODS"].data
            first_rows = {
                (int(row["TIMELINE"]), unquote(row["NAME"], errors="surrogateescape")): int(row["FIRST_ROW"])
                for row in detectors
            }
            groups = _groups(first_rows, np.array(periods))
            images = {hdu.name: hdu.fileinfo()["datLoc"] for hdu in hdus if isinstance(hdu, fits.ImageHDU)}
            notes = hdus["NOTES"].data["JSON"][0] if "NOTES" in hdus else ""
            basis = Basis(header["BASEFUNC"], header["BASEORD"])
            if "BASELINES" not in images:
                raise KeyError("no BASELINES extension")
            checksums = None
            if "CRCBLOCK" in header:
                checksums = hdus["CHECKSUMS"].fileinfo()["datLoc"]
                images = {name: images[name] for name in hdus["CHECKSUMS"].columns.names}
            file = BaselineFile(path, header["BASELEN"], basis, groups, first_rows, images, notes, checksums)
            file = replace(file, has_extras=header["FMTVERS"] > 1)
            counts = [file.count(group) for group, _ in first_rows]
            if [*first_rows.values(), hdus["BASELINES"].header["NAXIS2"]] != np.cumsum([0, *counts]).tolist():
                raise ValueError("its tables and its baselines do not agree")
            return file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, Warning, fits.VerifyError) as error:
        raise InputError(
            f"{path} is not a whole baseline file written by madam ({reason(error)}). Check the path."
        ) from None
