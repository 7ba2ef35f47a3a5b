"""`file_inmask` as a FITS image with a celestial WCS."""

from pathlib import Path

import numpy as np

from madam.config.geometry_file import first_image, geometry_of
from madam.errors import InputError
from madam.pointing.frames import FRAME_NAMES
from madam.pointing.mask import ImageMask

ROWS = 256  # read at once


def read_image_mask(path: Path, frame: str) -> ImageMask:
    """Of its first plane. Values below 0.5, NaN, and all that lies outside the image are masked."""
    with first_image(path, "file_inmask") as image:
        geometry = geometry_of(image.header, f"file_inmask: {path}")
        if frame and frame != geometry.frame:
            raise InputError(
                f"The mask {path} is in {FRAME_NAMES[geometry.frame]} coordinates, and the map in "
                f"{FRAME_NAMES[frame]}. Project the mask on to the map's grid."
            )
        plane = (0,) * (len(image.shape) - 2)
        bands = (image.section[*plane, first : first + ROWS] for first in range(0, geometry.height, ROWS))
        return ImageMask(geometry, np.concatenate([np.packbits(band >= 0.5, axis=1) for band in bands]))
