"""The detectors that a run uses, from each file's records and the user's overrides."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from madam.config.keys import Settings
from madam.errors import InputError, Problems, Warnings
from madam.formats.litebird.blocks import Block
from madam.formats.litebird.header import Header
from madam.formats.noise_models import NoiseModels, StatedNoise
from madam.formats.overrides import Overrides, Stated
from madam.formats.signal_units import SignalUnits
from madam.timelines.dataset import Detector
from madam.timelines.focal_plane import mounted, unit_quaternion

NET_UNIT = "uK"


class Members(NamedTuple):
    detectors: list[Detector]
    places: list[tuple[int, int]]  # of each: its file in the block, and its row there


class FocalPlanes:
    """They are made once for each set of detectors."""

    def __init__(
        self,
        names: Sequence[str],
        fsample: float,
        units: SignalUnits,
        stored_angles: bool,
        given: Overrides,
        settings: Settings,
    ) -> None:
        self._names = set(names)
        self._units = units
        self._stored_angles = stored_angles
        self._given = given
        self._polarised = not settings.temperature_only
        self._noise_factor = units.noise_factor(NET_UNIT)
        # In a unit that is no temperature, NET still gives the relative weights.
        self._sigma_per_net = (self._noise_factor or 1e-6) * math.sqrt(fsample)
        self._models = NoiseModels(names, fsample, settings)
        self._made: dict[tuple, Members] = {}
        self.problems = Problems()
        self.warnings = Warnings()

    def _stated(self, header: Header, row: int) -> Stated:
        own = header.records[row]
        if not self._noise_factor and self._given.needs_stored_sigma(own.name):
            self.warnings.add("unit", self._units.unscaled_noise("µK"))
        knee = (-own.alpha, own.fknee_mhz / 1e3 if own.alpha else 0.0, own.fmin_hz)
        noise = StatedNoise(own.name, header.path, own.net_ukrts * self._sigma_per_net, *knee, levels_off=True)
        return self._given.applied(Stated(noise, own.pol_efficiency))

    def _detector(self, header: Header, row: int) -> Detector:
        own, stated = header.records[row], self._stated(header, row)
        efficiency = stated.efficiency if self._polarised else 0.0
        sense = -1 if header.plate or header.plate_angles else 1
        turn = math.radians(stated.psi_offset) + sense * own.pol_angle_rad if efficiency else 0.0
        if not (abs(efficiency) <= 1 and math.isfinite(turn)):
            raise InputError(f"{header.path}: detector {own.name!r} has a bad pol_efficiency or angle. Write it again.")
        model = self._models.of(stated.noise)
        if self._stored_angles or header.mounts[row].rows > 1:
            return Detector(own.name, (model,), math.degrees(turn), efficiency)
        mount = unit_quaternion(header.mounts[row].first)
        if mount is None:
            raise InputError(
                f"{header.path}: the quaternion of detector {own.name!r} is no rotation. "
                "Write the file again, or pick the others with detector."
            )
        return mounted(own.name, model, mount, turn - math.pi / 2, efficiency)

    def of(self, block: Block) -> Members:
        key = tuple(
            (each.records, bool(each.plate or each.plate_angles), tuple((m.rows, m.first) for m in each.mounts))
            for each in block
        )
        if key not in self._made:
            self._made[key] = members = Members([], [])
            for file, header in enumerate(block):
                for row in header.rows_of(self._names):
                    with self.problems.collect():
                        members.detectors.append(
                            replace(self._detector(header, row), properties=header.records[row].properties)
                        )
                        members.places.append((file, row))
        return self._made[key]
