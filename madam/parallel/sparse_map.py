"""One rank's part of a map."""

from dataclasses import dataclass

import numpy as np

from madam.pointing.grid import PixelGrid


@dataclass(frozen=True)
class SparseMap:
    """The submaps that this rank owns. No submap has two owners; most of the sky may have none."""

    pixel_grid: PixelGrid
    submaps: np.ndarray  # int64 (k,), in any order; submap s starts at pixel s * pixels per submap
    values: np.ndarray  # (k, pixels per submap, columns); the last two sizes are equal on all ranks
    fill: float  # the value of pixels that nobody owns
