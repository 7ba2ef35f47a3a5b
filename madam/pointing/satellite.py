"""Detector pointing from a satellite's attitude, sampled at even steps, and the focal plane."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from madam.compiled import kernel
from madam.pointing.elementary import COSINE, SINE
from madam.pointing.frames import IDENTITY, Quaternion, about, compose, product
from madam.pointing.healpix import BLOCK, empty_pointing, from_quaternions
from madam.simd import splat8, store, vector


def mount(boresight: float, phi_uv: float, theta_uv: float, psi_uv: float) -> Quaternion:
    """From a detector's frame to the satellite's, whose x axis is the spin axis. Degrees, as in LevelS."""
    turns = ((1, 90 - boresight), (2, phi_uv), (1, theta_uv), (2, psi_uv - phi_uv))
    x, y, z, w = compose(*(about(axis, math.radians(angle)) for axis, angle in turns)).tolist()
    return x, y, z, w


@kernel
def _interpolate(
    attitude: np.ndarray,
    first_row: int,
    offset: float,
    rate: float,
    first_sample: int,
    frame: Quaternion,
    detector: Quaternion,
    order: int,
    pixels: np.ndarray,
    q: np.ndarray,
    u: np.ndarray,
) -> None:
    """Uniform rotation between rows, continued past the ends. Sample k lies at row offset + k · rate."""
    block = np.empty((4, BLOCK + 8))  # a vector may run past a step's last sample
    lanes = vector((0, 1, 2, 3, 4, 5, 6, 7))
    for start in range(0, pixels.size, BLOCK):
        at, stop = start, min(start + BLOCK, pixels.size)
        while at < stop:
            row = min(
                max(int(math.floor(offset + (first_sample + at) * rate)) - first_row, 0), len(attitude) - 2
            )
            until = int(math.ceil((first_row + row + 1 - offset) / rate)) - first_sample
            until = stop if row == len(attitude) - 2 else min(max(until, at + 1), stop)
            one, two = attitude[row], attitude[row + 1]
            a = product(frame, product((one[0], one[1], one[2], one[3]), detector))
            b = product(frame, product((two[0], two[1], two[2], two[3]), detector))
            along = a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]
            across = (b[0] - along * a[0], b[1] - along * a[1], b[2] - along * a[2], b[3] - along * a[3])
            length = math.sqrt(across[0] ** 2 + across[1] ** 2 + across[2] ** 2 + across[3] ** 2)
            angle = math.atan2(length, abs(along))
            scale = math.copysign(1 / length, along) if length > 1e-150 else 0.0  # q and −q are one rotation
            for i in range(at, until, 8):
                position = splat8(offset) + (splat8(first_sample + i) + lanes) * splat8(rate)
                x = (position - splat8(first_row + row)) * splat8(angle)
                square, sin, cos = x * x, splat8(SINE[0]), splat8(COSINE[1])
                for k in range(1, len(SINE)):
                    sin, cos = sin * square + splat8(SINE[k]), cos * square + splat8(COSINE[k + 1])
                sin = sin * x * splat8(scale)
                for k in range(4):
                    store(block, k * (BLOCK + 8) + i - start, splat8(a[k]) * cos + splat8(across[k]) * sin)
            at = until
        from_quaternions(
            block[0], block[1], block[2], block[3], order, pixels[start:stop], q[start:stop], u[start:stop]
        )


@dataclass(frozen=True)
class Attitude:
    """Stretches of smooth motion. Nothing is interpolated from one to the next, and samples between are flagged."""

    starts: np.ndarray  # first sample of each stretch, rising
    stops: np.ndarray
    offsets: np.ndarray  # where that sample lies among the stretch's rows
    rows: np.ndarray  # at least 2 each
    rate: float  # rows per sample
    read: Callable[[int, int, int], np.ndarray]  # stretch, first and last row -> unit quaternions (n, 4)

    def pointing(
        self, detector: Quaternion, start: int, stop: int, nside: int, frame: Quaternion = IDENTITY
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pixels, q and u of a detector with this `mount`."""
        pixels, q, u = empty_pointing(stop - start)

        def flag(first: int, last: int) -> None:
            if first < last:
                pixels[first:last], q[first:last], u[first:last] = -1, 0, 0

        done = 0
        for stretch in range(self.stops.searchsorted(start, "right"), self.starts.searchsorted(stop)):
            origin, offset, rows = (
                int(self.starts[stretch]),
                float(self.offsets[stretch]),
                int(self.rows[stretch]),
            )
            first, last = max(start, origin), min(stop, int(self.stops[stretch]))
            low = min(max(int(offset + (first - origin) * self.rate), 0), rows - 2)
            high = min(max(int(offset + (last - origin) * self.rate), low) + 2, rows)
            own = slice(first - start, last - start)
            flag(done, own.start)
            timing = low, offset, self.rate, first - origin
            _interpolate(
                self.read(stretch, low, high),
                *timing,
                frame,
                detector,
                nside.bit_length() - 1,
                pixels[own],
                q[own],
                u[own],
            )
            done = own.stop
        flag(done, stop - start)
        return pixels, q, u
