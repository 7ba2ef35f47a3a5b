"""The destriping mask, kept as ranges of NESTED pixels so that no rank holds a whole sky."""

from dataclasses import dataclass

import numpy as np

ORDER = 29  # HEALPix's finest


def shift_to_finest(nside: int) -> int:
    return 2 * (ORDER + 1 - nside.bit_length())


@dataclass(frozen=True)
class SkyMask:
    edges: np.ndarray  # rising pixel numbers at ORDER: where a masked range starts, stops, starts, ...

    def covers(self, pixels: np.ndarray, nside: int) -> np.ndarray:
        """Is any part of each pixel masked?"""
        before = np.searchsorted(self.edges, pixels << shift_to_finest(nside), "right")
        return (before % 2 == 1) | (
            before < np.searchsorted(self.edges, (pixels + 1) << shift_to_finest(nside), "left")
        )
