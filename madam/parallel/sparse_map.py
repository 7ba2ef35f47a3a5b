"""One rank's part of a HEALPix map."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class SparseMap:
    """The NESTED submaps that this rank owns. No submap has two owners; most of the sky may have none."""

    nside: int
    submaps: np.ndarray  # int64 (k,), in any order; submap s starts at pixel s * pixels per submap
    values: np.ndarray  # (k, pixels per submap, columns); the last two sizes are equal on all ranks
    fill: float  # the value of pixels that nobody owns
