"""Detector pointing from a satellite's attitude, sampled at even steps, and the focal plane.

The samples between steps are worked out in single precision, which is twice as fast and good to 0.3″.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from madam.kernels.compiled import inline, kernel
from madam.kernels.simd import load16, load_wide_floats, splat16, store
from madam.pointing import directions
from madam.pointing.elementary import small_sin_cos
from madam.pointing.flat import Flat
from madam.pointing.frames import IDENTITY, Quaternion, about, arc, compose, product
from madam.pointing.grid import PixelGrid
from madam.pointing.locating import SPARE, Located, Orders, from_quaternion, store_located

BLOCK = 1024  # samples made at a time, to stay in the L1 cache


def mount(boresight: float, phi_uv: float, theta_uv: float, psi_uv: float) -> Quaternion:
    """From a detector's frame to the satellite's, whose x axis is the spin axis. Degrees, as in LevelS."""
    turns = ((1, 90 - boresight), (2, phi_uv), (1, theta_uv), (2, psi_uv - phi_uv))
    x, y, z, w = compose(*(about(axis, math.radians(angle)) for axis, angle in turns)).tolist()
    return x, y, z, w


@inline
def _placed(attitude: np.ndarray, row: int, frame: Quaternion, detector: Quaternion) -> Quaternion:
    own = product((attitude[row, 0], attitude[row, 1], attitude[row, 2], attitude[row, 3]), detector)
    return own if frame[3] == 1 else product(frame, own)


@kernel
def _interpolate(
    attitude: np.ndarray,
    first_row: int,
    offset: float,
    rate: float,
    first_sample: int,
    frame: Quaternion,
    detector: Quaternion,
    orders: Orders,
    flat: Flat | None,
    sight: np.ndarray | None,
    pixels: np.ndarray,
    q: np.ndarray,
    u: np.ndarray,
    offset_x: np.ndarray | None,
    offset_y: np.ndarray | None,
) -> None:
    """Uniform rotation between the rows of `attitude` (2 or more, 4), continued past the ends.

    Sample k lies at row offset + k · rate. Its result depends on k alone, never on where the call starts. The last five
    arrays are those of a `Located`. They are overwritten, and so is some of the SPARE room behind them. With `sight`,
    which is like `q`, the line of sight goes into `q`, `u` and `sight` in their place.
    """
    block, lanes = np.zeros((4, BLOCK + SPARE), np.float32), np.arange(16).astype(np.float32)
    row, last_row = 0, len(attitude) - 2
    after = _placed(attitude, 0, frame, detector)
    a, across, origin, until, angle = after, after, 0, -1, 0.0
    for start in range(first_sample, first_sample + pixels.size, BLOCK):
        at, stop = start, min(start + BLOCK, first_sample + pixels.size)
        while at < stop:
            while until <= at:
                a, after = after, _placed(attitude, row + 1, frame, detector)
                across, angle = arc(a, after)
                origin = math.ceil((first_row + row - offset) / rate)
                until = 1 << 62 if row == last_row else math.ceil((first_row + row + 1 - offset) / rate)
                row += 1
            begin = splat16((offset + origin * rate - (first_row + row - 1)) * angle)
            for k in range(at, min(until, stop), 16):
                sin, cos = small_sin_cos(begin + (load16(lanes, 0) + (k - origin)) * (rate * angle))
                for axis in range(4):
                    store(block, axis * (BLOCK + SPARE) + k - start, a[axis] * cos + across[axis] * sin)
            at = min(until, stop)
        for i in range(0, stop - start, 64):
            x, y = load_wide_floats(block, i), load_wide_floats(block, BLOCK + SPARE + i)
            z, w = load_wide_floats(block, 2 * (BLOCK + SPARE) + i), load_wide_floats(block, 3 * (BLOCK + SPARE) + i)
            place = start - first_sample + i
            if sight is None:
                store_located(from_quaternion(x, y, z, w, orders, flat), place, pixels, q, u, offset_x, offset_y)
            else:
                along = directions.line_of_sight(x, y, z, w)
                store(q, place, along[0])
                store(u, place, along[1])
                store(sight, place, along[2])


@dataclass(frozen=True)
class Attitude:
    """Stretches of smooth motion. Nothing is interpolated from one to the next, and samples between are flagged."""

    starts: np.ndarray  # first sample of each stretch, rising
    stops: np.ndarray
    offsets: np.ndarray  # where that sample lies among the stretch's rows
    rows: np.ndarray  # at least 2 each
    rate: float  # rows per sample
    read: Callable[[int, int, int], np.ndarray]  # stretch, first and last row -> unit quaternions (n, 4)

    def _stretches(self, start: int, stop: int) -> Iterator[tuple[slice, tuple]]:
        """Each one's place among these samples, and the first five arguments of `_interpolate`."""
        for stretch in range(self.stops.searchsorted(start, "right"), self.starts.searchsorted(stop)):
            origin, offset, rows = int(self.starts[stretch]), float(self.offsets[stretch]), int(self.rows[stretch])
            first, last = max(start, origin), min(stop, int(self.stops[stretch]))
            low = min(max(int(offset + (first - origin) * self.rate - 1e-6), 0), rows - 2)
            high = min(max(int(offset + (last - origin) * self.rate), low) + 2, rows)
            rotations = self.read(stretch, low, high)
            yield slice(first - start, last - start), (rotations, low, offset, self.rate, first - origin)

    def pointing(
        self, detector: Quaternion, start: int, stop: int, pixel_grid: PixelGrid, frame: Quaternion = IDENTITY
    ) -> Located:
        """Of a detector with this `mount`."""
        located = Located.empty(stop - start, pixel_grid)

        def flag(first: int, last: int) -> None:
            if first < last:
                located.part(slice(first, last)).flag_all()

        done = 0
        for own, motion in self._stretches(start, stop):
            flag(done, own.start)
            _interpolate(*motion, frame, detector, pixel_grid.orders, pixel_grid.flat, None, *located.part(own))
            done = own.stop
        flag(done, stop - start)
        return located

    def directions(self, detector: Quaternion, start: int, stop: int, frame: Quaternion = IDENTITY) -> np.ndarray:
        """As directions.py gives them."""
        size = stop - start
        x, y, z = found = np.empty((3, size + SPARE), np.float32)
        unused = np.empty(size, np.int32)
        done = 0
        for own, motion in self._stretches(start, stop):
            found[:, done : own.start] = np.nan
            _interpolate(*motion, frame, detector, (0, 0), None, z[own], unused[own], x[own], y[own], None, None)
            done = own.stop
        found[:, done:] = np.nan
        return found[:, :size].copy()
