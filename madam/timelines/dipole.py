"""The dipole of the observer's motion: its velocity is the Sun's plus the orbit's."""

import threading
from typing import TYPE_CHECKING

import numpy as np

from madam.pointing import frames
from madam.pointing.doppler import T_CMB, add_dipole, in_beta
from madam.timelines.velocity import Velocity

if TYPE_CHECKING:
    from madam.timelines.timelines import Timelines

KNOT_SECONDS = 10.0  # the velocity is linear in between


class _Latest(threading.local):
    """Each thread reads all detectors of one range before it goes on."""

    span = (0, 0)
    knots = betas = np.zeros(0)


class Dipole:
    """What is taken off the timelines. `solar` (3,) is in the map's `frame`, and `kelvin` is 1 K in their unit."""

    def __init__(self, velocity: Velocity, solar: np.ndarray, is_total: bool, frame: str, kelvin: float) -> None:
        self.velocity = velocity
        self.is_total = is_total
        self.kelvin = kelvin
        self.solar_speed = float(np.linalg.norm(solar))
        self._solar = solar
        self._kept = in_beta(solar * (not is_total))
        self._turn = frames.matrix(frames.between(velocity.frame, frame))
        self._latest = _Latest()

    def _knots(self, timelines: "Timelines", start: int, stop: int) -> np.ndarray:
        """There is one on each side of a gap."""
        step = max(int(KNOT_SECONDS * timelines.fsample), 1)
        jumps = timelines.jumps
        own = jumps[jumps.searchsorted(start, "right") : jumps.searchsorted(stop)]
        return np.unique(
            np.concatenate([np.arange(start + -start % step, stop, step), own - 1, own, [start, stop - 1]])
        )

    def add(
        self, timelines: "Timelines", start: int, directions: np.ndarray, values: np.ndarray, sign: int
    ) -> np.ndarray:
        """`values` plus or minus the dipole, for the samples from `start` on."""
        latest, span = self._latest, (start, start + values.size)
        if not values.size:
            return values
        if latest.span != span:
            knots = self._knots(timelines, *span)
            velocities = self._solar + self.velocity.at(timelines, knots) @ self._turn.T
            latest.knots = knots - start
            latest.betas = in_beta(velocities)
            latest.span = span
        return add_dipole(directions, latest.knots, latest.betas, self._kept, sign * T_CMB * self.kelvin, values)
