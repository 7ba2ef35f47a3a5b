"""A run's maps of either kind, for the report."""

from pathlib import Path

import numpy as np

from madam.errors import InputError
from madam.formats.fits.headers import holds_image
from madam.report.images import read_image
from madam.report.pictures import ShownMap
from madam.report.skies import read_healpix


def read_sky(path: Path, zero_is_empty: bool = False) -> ShownMap:
    return read_image(path, zero_is_empty) if holds_image(path) else read_healpix(path, zero_is_empty)


def half_difference(one: ShownMap, other: ShownMap) -> ShownMap:
    """In the pixels that both have, and without the monopole, which destriping leaves free."""
    difference = one.minus(other)
    values = difference.values / 2
    if not np.isfinite(values[0]).any():
        raise InputError("The two parts have no solved pixel in common.")
    values[0] -= np.nanmean(values[0])
    return difference.with_values(values)
