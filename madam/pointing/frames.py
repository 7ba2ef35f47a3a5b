"""Coordinate systems and rotations. Quaternions are (x, y, z, w), and rotate vectors actively."""

import math

import numpy as np

from madam.kernels.compiled import inline
from madam.pointing.elementary import quarter_turns

Quaternion = tuple[float, float, float, float]
FRAME_NAMES = {"E": "ecliptic", "G": "Galactic", "C": "equatorial"}
IDENTITY: Quaternion = (0.0, 0.0, 0.0, 1.0)

# The rotations of healpy.Rotator, against which they are tested. Importing healpy takes a second.
TO_GALACTIC: dict[str, Quaternion] = {
    "E": (-0.37382082503489655, 0.33419207148546887, 0.6447894825362719, 0.5769056884249689),
    "C": (-0.4832106839634065, 0.19625375829479597, 0.6992297419682784, 0.4889475076179031),
}


def frame_of(name: object) -> str:
    """ "E", "G" or "C" from a header's word for it; empty if there is none."""
    word = str(name or "").strip().upper()
    if word in ("C", "Q") or word.startswith(("CEL", "EQ", "ICRS", "FK5", "J2000", "RADEC")):
        return "C"
    return word[0] if word in ("E", "G") or word.startswith(("ECL", "GAL")) else ""


@inline
def product(a: Quaternion, b: Quaternion) -> Quaternion:
    """b, then a."""
    return (
        a[3] * b[0] + a[0] * b[3] + a[1] * b[2] - a[2] * b[1],
        a[3] * b[1] + a[1] * b[3] + a[2] * b[0] - a[0] * b[2],
        a[3] * b[2] + a[2] * b[3] + a[0] * b[1] - a[1] * b[0],
        a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2],
    )


@inline
def arc(a: Quaternion, b: Quaternion) -> tuple[Quaternion, float]:
    """(c, angle) such that a cos(angle) + c sin(angle) is b or −b, which is the same rotation."""
    along = a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]
    x, y, z, w = b[0] - along * a[0], b[1] - along * a[1], b[2] - along * a[2], b[3] - along * a[3]
    length = math.sqrt(x * x + y * y + z * z + w * w)
    scale = math.copysign(1 / max(length, 1e-30), along)
    return (x * scale, y * scale, z * scale, w * scale), quarter_turns(length, abs(along)) * (math.pi / 2)


def compose(*rotations: np.ndarray | Quaternion) -> np.ndarray:
    """The product of quaternions, or of arrays (..., 4) of them; the last acts first."""
    result = np.asarray(rotations[0])
    interpreted = getattr(product, "py_func", product)  # it is plain Python if numba is switched off
    for rotation in rotations[1:]:
        result = np.stack(interpreted(np.moveaxis(result, -1, 0), np.moveaxis(np.asarray(rotation), -1, 0)), -1)
    return result


def inverse(rotation: np.ndarray | Quaternion) -> np.ndarray:
    return np.multiply(rotation, (-1, -1, -1, 1))


def between(start: str, end: str) -> np.ndarray:
    """The rotation from one frame's coordinates to another's."""
    return compose(inverse(TO_GALACTIC.get(end, IDENTITY)), TO_GALACTIC.get(start, IDENTITY))


def matrix(rotation: np.ndarray | Quaternion) -> np.ndarray:
    """(3, 3), which turns a column vector."""
    return compose(rotation, np.eye(4)[:3], inverse(rotation))[:, :3].T.copy()


def about(axis: int, angle: np.ndarray | float) -> np.ndarray:
    """The rotation about axis 0, 1 or 2."""
    result = np.zeros((*np.shape(angle), 4))
    result[..., axis], result[..., 3] = np.sin(np.divide(angle, 2)), np.cos(np.divide(angle, 2))
    return result


def euler_angles(quaternions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """theta, phi and psi of rotations (n, 4), which are Rz(phi) Ry(theta) Rz(psi)."""
    x, y, z, w = quaternions.T
    half_sum, half_difference = np.arctan2(z, w), np.arctan2(x, y)
    return 2 * np.arctan2(np.hypot(x, y), np.hypot(z, w)), half_sum - half_difference, half_sum + half_difference
