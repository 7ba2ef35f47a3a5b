"""Timelines in FITS files."""

import copy
import hashlib
import math
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.parallel.team import Team
from madam.pointing import healpix, satellite
from madam.pointing.frames import IDENTITY, TO_GALACTIC
from madam.products import tod_files
from madam.products.headers import Card
from madam.sources.base import Pointing, Source, TodWriter
from madam.sources.description import DetectorInfo
from madam.sources.file_parts import FileTable
from madam.sources.fits_data import TableReader
from madam.sources.inventory import Inventory, Key, warnings


def orthogonal_pairs(infos: Sequence[DetectorInfo]) -> list[tuple[int, int]]:
    """Detectors on one pointing whose angles are 90° apart."""
    waiting: dict[tuple[str, float], list[int]] = defaultdict(list)
    pairs = []
    for detector, info in enumerate(infos):
        if info.polarised:
            partners = waiting[info.pointing, round((info.psi_pol + 90) % 180, 8)]
            if partners:
                pairs.append((partners.pop(), detector))
            else:
                waiting[info.pointing, round(info.psi_pol % 180, 8)].append(detector)
    return pairs


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


class FileSource(Source):
    def __init__(self, inventory: Inventory, settings: Settings) -> None:
        request = inventory.request
        self._inventory, self._infos, self._components = inventory, request.infos, request.components
        self._reader = TableReader()
        self.fsample, self.nnz, self.detectors = request.description.fsample, request.nnz, request.detectors
        self.period_edges, self.listed_period_edges = np.unique(inventory.period_edges), inventory.period_edges
        self.breaks, self.unit = inventory.breaks, inventory.unit
        self.warnings = warnings(inventory)
        self.opposite_pairs = orthogonal_pairs(self._infos)
        self._leaders = {second: first for first, second in self.opposite_pairs}
        self.coordinates = "G" if settings.to_galactic else inventory.frame
        # Pointing that does not name its system is ecliptic, and Galactic pointing is not rotated twice.
        self._rotation = TO_GALACTIC.get(inventory.frame or "E", IDENTITY) if settings.to_galactic else IDENTITY
        self._attitude = None
        if request.attitude and (geometry := request.description.satellite):
            jumps = self.period_edges if settings.file_pntperiod else self.period_edges[[0, -1]]
            self._attitude, self.recomputable = request.attitude.attitude(inventory.clock, jumps), True
            places = ((geometry.positions[info.pointing], info.psi_pol) for info in self._infos)
            self._mounts = [
                satellite.mount(geometry.boresight, phi, theta, psi + turn) for (phi, theta, psi), turn in places
            ]
        if settings.write_tod:
            tod_files.check_names(self._first_component())

    def _pieces(self, key: Key, start: int, stop: int) -> Iterator[tuple[FileTable, int, list[np.ndarray]]]:
        edges, parts = self._inventory.file_edges, self._inventory.parts[key]
        for file in range(edges.searchsorted(start, "right") - 1, edges.searchsorted(stop)):
            origin = int(edges[file])
            first, last = max(start - origin, 0), min(stop - origin, parts[file].samples)
            if first < last:
                yield parts[file], first, parts[file].read(self._reader, first, last)

    def _angles(self, pointing: str, start: int, stop: int) -> list[np.ndarray]:
        pieces = []
        for part, first, angles in self._pieces((pointing,), start, stop):
            if healpix.any_outside_sphere(angles[0]):
                theta = np.where(np.abs(angles[0]) < healpix.LARGEST_ANGLE, angles[0], 1)
                at = int(np.abs(theta - math.pi / 2).argmax())
                cause = (
                    "The angles seem to be in degrees: give the columns TUNIT = 'deg'"
                    if theta[at] > 2 * math.pi
                    else "theta must be the colatitude, in the first column, in radians unless TUNIT = 'deg'"
                )
                raise InputError(
                    f"{part.table}: theta is {theta[at]:g} rad at sample {first + at}, outside 0 to pi. {cause}."
                )
            pieces.append(angles)
        return [_joined(list(column)) for column in zip(*pieces, strict=True)]

    def pointing(self, detector: int, start: int, stop: int, nside: int) -> Pointing:
        if detector in self._leaders:  # exactly opposite, whatever the rounding
            return self.pointing(self._leaders[detector], start, stop, nside).opposite()
        info = self._infos[detector]
        if self._attitude:
            pixels, q, u = self._attitude.pointing(self._mounts[detector], start, stop, nside, self._rotation)
        else:
            theta, phi, *psi = self._angles(info.pointing, start, stop)
            pixels, q, u = healpix.from_angles(
                theta, phi, (psi or [phi])[0], nside, math.radians(info.psi_pol), self._rotation
            )
        if self.nnz == 1:
            return Pointing(pixels)
        if not info.polarised:
            q[:] = u[:] = 0
        return Pointing(pixels, q, u)

    def signal(self, detector: int, start: int, stop: int) -> np.ndarray:
        total = None
        with np.errstate(invalid="ignore", over="ignore"):  # what is not finite is a flag
            for name in self._components:
                values = _joined(
                    [each[0] for _, _, each in self._pieces((name, self._infos[detector].name), start, stop)]
                )
                weight = self._inventory.request.description.components[name]
                if weight != 1:
                    values *= weight
                total = values if total is None else np.add(total, values, out=total)
        assert total is not None
        return total

    def with_components(self, names: Sequence[str]) -> "FileSource":
        other = copy.copy(self)
        other._components = list(names)
        return other

    def _first_component(self) -> list[tod_files.Timeline]:
        return [
            (info.name, [part.table.path for part in self._inventory.parts[self._components[0], info.name]])
            for info in self._infos
        ]

    def tod_writer(
        self, team: Team, settings: Settings, span: tuple[int, int], cards: Sequence[Card], published: list[Path]
    ) -> AbstractContextManager[TodWriter]:
        files = tod_files.TodFiles(
            self._first_component(), self._inventory.file_edges, span, settings.unit_tod or self.unit
        )
        return files.writer(team, settings.path_output, cards, published)

    def input_files(self) -> set[str]:
        attitude = self._inventory.request.attitude
        tables = [part.table for own in self._inventory.parts.values() for part in own]
        return {table.path for table in tables + ([attitude.table] if attitude else [])}

    def describe(self) -> dict[str, object]:
        parts = [part for own in self._inventory.parts.values() for part in own]
        listing = sorted(
            (os.path.basename(part.table.path), part.table.hdu, part.samples, part.modified) for part in parts
        )
        return {
            "source": "files",
            "files": len({part.table.path for part in parts}),
            "table_bytes": sum(part.table.rows * part.table.row_bytes for part in parts),
            "components": self._components,
            "breaks": len(self.breaks),
            "listing_sha256": hashlib.sha256(ascii(listing).encode()).hexdigest(),  # names, lengths and times of change
        }
