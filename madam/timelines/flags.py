"""From flag values and masks to bad samples."""

from collections.abc import Iterable

import numpy as np

from madam.timelines.dataset import ANY_BIT, Flags


def bad_samples(flags: Iterable[Flags]) -> np.ndarray | None:
    """bool (n,), or None if there are none."""
    bad = None
    for values, mask in flags:
        if mask == ANY_BIT:
            own = values if values.dtype == bool else values != 0
        else:
            unsigned = values.view(values.dtype.str.replace("i", "u").replace("b", "u"))
            own = (unsigned & (mask & np.iinfo(unsigned.dtype).max)) != 0
        bad = own if bad is None else bad | own
    return bad if bad is not None and bad.any() else None


def without(pixels: np.ndarray, bad: np.ndarray | None) -> np.ndarray:
    """The pixels, with −1 for bad samples."""
    return pixels if bad is None else np.where(bad, np.int32(-1), pixels)
