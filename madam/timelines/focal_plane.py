"""Which detectors look the same way, and which of those are pairs at 90°."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TypeVar

from madam.pointing.frames import Quaternion
from madam.timelines.dataset import Detector, Noise

Key = TypeVar("Key", int, str)


def unit_quaternion(values: Sequence[float]) -> Quaternion | None:
    """None if they are too far from one to be a rotation."""
    length = math.hypot(*values)
    if not abs(length - 1) < 0.01:
        return None
    x, y, z, w = (each / length for each in values)
    return x, y, z, w


def mounted(name: str, noise: Noise, mount: Quaternion, turn: float, efficiency: float, horn: str = "") -> Detector:
    """A detector from its unit quaternion, turned by `turn` more radians about its line of sight."""
    sin, cos = math.sin(turn / 2), math.cos(turn / 2)
    a, b, c, d = mount
    x, y, z, w = a * cos + b * sin, b * cos - a * sin, c * cos + d * sin, d * cos - c * sin
    direction = 2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)
    sight = " ".join(str(round(each * 1e11)) for each in direction)
    # On one line of sight, mounts differ by a turn about z, and so by this angle. Looking backwards, z and w vanish.
    angle = 2 * (math.atan2(z, w) if direction[2] > -0.5 else math.atan2(x, y))
    return Detector(name, (noise,), math.degrees(angle), efficiency, (x, y, z, w), sight, horn)


def _direction_key(degrees: float) -> int:
    """Equal for angles that differ by half turns and rounding."""
    return round(degrees * 1e8) % (180 * 10**8)


def opposite_pairs(detectors: Mapping[Key, Detector]) -> list[tuple[Key, Key]]:
    """Detectors on one line of sight, equally efficient, whose angles are 90° apart. The earlier comes first."""
    waiting: dict[tuple[str, float, int], list[Key]] = defaultdict(list)
    pairs = []
    for key, each in detectors.items():
        if each.sight and each.efficiency:
            angle, efficiency = each.angle + 90 * (each.efficiency < 0), abs(each.efficiency)
            partners = waiting[each.sight, efficiency, _direction_key(angle + 90)]
            if partners:
                pairs.append((partners.pop(), key))
            else:
                waiting[each.sight, efficiency, _direction_key(angle)].append(key)
    return pairs
