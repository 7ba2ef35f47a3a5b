"""From NESTED pixels back to directions (Górski et al. 2005). Importing healpy for this would add 0.5 s to a run."""

import numpy as np

# For each of the twelve faces: the ring of its southern corner over nside, and its longitude in eighths of a turn.
_FACE_RINGS = np.repeat([2, 3, 4], 4)
_FACE_LONGITUDES = np.array([1, 3, 5, 7, 0, 2, 4, 6, 1, 3, 5, 7])


def even_bits(bits: np.ndarray) -> np.ndarray:
    bits = bits & 0x55555555
    for shift, mask in ((1, 0x33333333), (2, 0x0F0F0F0F), (4, 0x00FF00FF), (8, 0x0000FFFF)):
        bits = (bits | bits >> shift) & mask
    return bits


def pixel_centres(nside: int, pixels: np.ndarray) -> np.ndarray:
    """Unit vectors (3, pixels)."""
    face, within = np.divmod(pixels.astype(np.int64), nside**2)
    x, y = even_bits(within), even_bits(within >> 1)
    ring = _FACE_RINGS[face] * nside - x - y - 1
    from_pole = np.minimum(ring, 4 * nside - ring)

    polar_height = np.sign(2 * nside - ring) * (1 - (from_pole / nside) ** 2 / 3)
    z = np.where(from_pole < nside, polar_height, (2 - ring / nside) * 2 / 3)
    phi = np.pi / 4 * (_FACE_LONGITUDES[face] + (x - y) / np.minimum(from_pole, nside))
    radius = np.sqrt((1 - z) * (1 + z))
    return np.array([radius * np.cos(phi), radius * np.sin(phi), z])
