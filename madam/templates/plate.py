"""A half-wave plate's own signal: harmonics of its angle, whose amplitudes may drift within a period."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.templates.template import Columns, Source, Template

STILL = 1e-4  # of the variance of e^(iχ), which is 1 for a plate that turns


@dataclass(frozen=True)
class Plate(Template):
    """Its columns are cos kχ and sin kχ for each harmonic k in turn, each times the Legendre polynomials of time."""

    harmonics: int
    drift_order: int
    name = "plate"
    key = "plate_harmonics"

    @property
    def size(self) -> int:  # type: ignore[override]
        return 2 * self.harmonics * (self.drift_order + 1)

    def in_segment(self, source: Source, row: int, start: int, stop: int) -> Columns:
        angles = source.plate_angles(start, stop)
        good = np.zeros(0, bool) if angles is None else np.isfinite(angles)
        if angles is None or not good.any() or np.var(np.exp(1j * angles[good])) < STILL:
            return lambda first, last: np.zeros((self.size, last - first))

        def columns(first: int, last: int) -> np.ndarray:
            own = slice(first - start, last - start)
            turn = np.exp(1j * np.where(good[own], angles[own], 0).astype(float))
            harmonics = np.cumprod(np.broadcast_to(turn, (self.harmonics, turn.size)), axis=0)
            waves = np.stack([harmonics.real, harmonics.imag], axis=1)

            times = (2 * np.arange(own.start, own.stop) + 1) / (stop - start) - 1
            drifts = np.polynomial.legendre.legvander(times, self.drift_order).T
            return (waves[:, :, None] * drifts).reshape(self.size, -1)

        return columns


def asked_for(settings: Settings, source: Source) -> Iterator[Template]:
    if not settings.plate_harmonics:
        return
    if not source.has_plate():
        raise InputError(
            "plate_harmonics needs the half-wave plate's angle, and this input has none. Pass hwp_angle to make_maps, "
            "or name it in the dataset section; or remove the key."
        )
    yield Plate(settings.plate_harmonics, settings.plate_drift_order)
