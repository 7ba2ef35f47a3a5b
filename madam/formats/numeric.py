"""Callers' arrays in their many forms: lists of rows, masked arrays and astropy quantities."""

from collections.abc import Callable
from typing import Any

import numpy as np

from madam.errors import InputError


def _is_nested(values: Any) -> bool:
    """A list that numpy would turn into an array without its members' masks and units."""
    return isinstance(values, (list, tuple)) and not set(map(type, values)) <= {int, float}


def _has_mask(values: Any) -> bool:
    return any(map(_has_mask, values)) if _is_nested(values) else bool(np.any(getattr(values, "mask", False)))


def unit_of(values: Any) -> Any:
    """The first astropy unit among them, or None."""
    if _is_nested(values):
        return next((unit for unit in map(unit_of, values) if unit is not None), None)
    return getattr(values, "unit", None)


def plain(name: str, values: Any, unit: Any = "", fill: float = np.nan) -> np.ndarray:
    """An array in `unit`, with `fill` where masked. A plain array is not copied."""
    try:
        if _is_nested(values):
            array = np.array([plain(name, each, unit, fill) for each in values])
        else:
            array = np.asarray(getattr(values, "unmasked", values))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers, with rows of equal length.") from None
    if array.dtype.kind not in "iuf" and array.size:
        raise InputError(f"{name} must be an array of real numbers.")
    if (own_unit := getattr(values, "unit", None)) is not None and own_unit != unit:
        try:
            array = own_unit.to(unit, array)
        except (TypeError, ValueError):
            raise InputError(f"{name} has the unit {own_unit}, which does not suit it. Pass plain numbers.") from None
    if np.any(mask := getattr(values, "mask", False)):
        array = np.where(mask, fill, array.astype(np.int64) if array.dtype.kind == "u" else array)
    return array


def numbers(name: str, values: Any) -> np.ndarray:
    """A flat array for a libmadam call, which has no masks."""
    if _has_mask(values):
        raise InputError(f"{name} is a masked array, whose mask would be lost. Flag samples with pixel -1.")
    seconds_and_hertz = {"timestamps": "s", "psdstarts": "s", "psdfreqs": "Hz"}
    return plain(name, values, seconds_and_hertz.get(name) or unit_of(values)).reshape(-1)


def period_starts(periods: Any, samples: int, warn: Callable[[str, str], None]) -> np.ndarray:
    """The index of each period's first sample, checked. Empty periods are dropped."""
    starts = numbers("periods", periods)
    if samples == 0:
        return np.zeros(0, np.int64)
    if not np.all((starts >= 0) & (starts <= samples) & (starts % 1 == 0)) or np.any(starts[1:] < starts[:-1]):
        raise InputError(
            f"periods must hold the index of each period's first sample, rising from 0 to at most {samples}."
        )
    if not starts.size or starts[0]:
        warn("periods", "periods does not start with 0. The samples before its first entry are one more period.")
    return np.unique(np.append(0, starts[starts < samples].astype(np.int64)))
