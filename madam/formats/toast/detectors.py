"""The detectors that a run uses, from each observation's instrument and the user's overrides."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError, Problems, Warnings
from madam.formats.noise_models import NoiseModels, StatedNoise
from madam.formats.overrides import Overrides, Stated
from madam.formats.signal_units import SignalUnits
from madam.formats.toast.demodulation import stream_of
from madam.formats.toast.header import Header
from madam.formats.toast.noise import FILE, StoredNoise
from madam.noise.tables import LazyTable
from madam.pointing.frames import Quaternion
from madam.timelines.dataset import Detector, Noise
from madam.timelines.focal_plane import mounted, unit_quaternion

_OTHER_NOISE = "Give detector {!r} its noise in dataset.detectors, or set estimate_noise = T."


class Members(NamedTuple):
    detectors: list[Detector]
    rows: list[int]  # of each in the file's arrays


def rows_in_use(header: Header, names: set[str], mask: int) -> list[int]:
    listed = zip(header.instrument.names, header.instrument.flags.tolist(), strict=True)
    return [row for row, (name, flags) in enumerate(listed) if name in names and not flags & mask]


class FocalPlanes:
    """They are made once for each instrument."""

    def __init__(
        self, names: Sequence[str], fsample: float, given: Overrides, units: SignalUnits, mask: int, settings: Settings
    ) -> None:
        self._names = set(names)
        self._fsample = fsample
        self._given = given
        self._units = units
        self._mask = mask
        self._settings = settings
        self._models = NoiseModels(names, fsample, settings)
        self._made: dict[tuple[bytes, bool], Members] = {}
        self.problems = Problems()
        self.warnings = Warnings()

    def _stated_noise(self, stored: StoredNoise, row: int, name: str, path: str, scale: float) -> StatedNoise:
        """`scale` brings it to the signal's unit, and is NaN if nothing does."""
        weight = float(stored.weights[row])
        fknee, fmin, alpha = stored.knees[row].tolist()
        noise = StatedNoise(name, path, math.inf if weight <= 0 else scale * weight**-0.5, levels_off=True)
        if not math.isnan(fknee):
            return replace(noise, slope=-alpha, fknee=fknee, fmin=fmin)
        if row not in stored.tables:
            return noise
        frequencies, totals = stored.tables[row]
        if stream_of(name) and weight > 0:  # past the low-pass filter is not the white level
            totals = np.maximum(totals, 1 / (weight * self._fsample))
        return replace(noise, table=LazyTable.of(frequencies, totals * scale**2, self._fsample))

    def _stated(self, header: Header, row: int) -> tuple[Stated, Noise]:
        stored, name = header.instrument.noise, header.instrument.names[row]
        scale = self._units.noise_factor(stored.unit)
        if scale is None and not self._units.unit:
            scale = 1.0
            if any(header.units.values()) and self._given.needs_stored_sigma(name):
                self.warnings.add("unit", self._units.unscaled_noise(stored.unit))
        noise = self._stated_noise(stored, row, name, header.path, scale or math.nan)
        stated = self._given.applied(Stated(noise, float(header.instrument.efficiencies[row])))
        if stated.noise.sigma == math.inf:
            self.warnings.add("weight", f"{header.path}: detector {name!r} has weight 0, and is left out there.")
        try:
            return stated, self._models.of(stated.noise)
        except InputError:
            fault = stored.faults.get(row)
            if scale is None:
                fault = f"{FILE}: the noise is in {stored.unit}, and the signal in {self._units.unit}."
            if fault is None:
                raise
            raise InputError(f"{fault.replace(FILE, header.path)} {_OTHER_NOISE.format(name)}") from None

    def _mount(self, header: Header, row: int) -> Quaternion:
        mount = unit_quaternion(header.instrument.mounts[row].tolist())
        if mount is None:
            raise InputError(
                f"{header.path}: the focal plane has no quaternion that is a rotation for detector "
                f"{header.instrument.names[row]!r}. Flag it as a whole, or pick the others with detector."
            )
        return mount

    def _detector(self, header: Header, row: int) -> Detector:
        name, mount = header.instrument.names[row], self._mount(header, row)
        stated, noise = self._stated(header, row)
        stream = stream_of(name)
        if stream == "I" or self._settings.temperature_only or (stream is None and not stated.efficiency):
            return mounted(name, noise, mount, 0.0, 0.0)
        turn = math.radians(stated.psi_offset) - (
            2 * header.instrument.gammas[row] if header.plate and not stream else 0
        )
        if not math.isfinite(turn + stated.efficiency):
            raise InputError(
                f"{header.path}: detector {name!r} has no finite pol_leakage, or no gamma, which a plate needs. "
                "Add it to the focal plane, or set dataset.plate = none."
            )
        if stream is None:
            return mounted(name, noise, mount, turn, stated.efficiency)
        from_q = 0 if stream == "Q" else -45 if self._given.iau else 45  # degrees
        return Detector(name, (noise,), from_q + stated.psi_offset, stated.efficiency, mount, demodulated=True)

    def of(self, header: Header) -> Members:
        key = header.instrument.digest, header.plate is None
        if key not in self._made:
            self._made[key] = members = Members([], [])
            for row in rows_in_use(header, self._names, self._mask):
                with self.problems.collect():
                    properties = tuple((name, own[row]) for name, own in header.instrument.properties.items())
                    members.detectors.append(replace(self._detector(header, row), properties=properties))
                    members.rows.append(row)
        return self._made[key]
