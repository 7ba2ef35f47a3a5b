"""The tables in an observation's file: their rows by name, and the units of the focal plane's."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import yaml

from madam.config.text import nearest
from madam.errors import InputError
from madam.formats import units
from madam.formats.hdf5.files import member, text_of, whole

PLANE = "instrument/focalplane"


class Rows:
    """A table's rows for a list of detectors. Names are its first field, or the one called name."""

    def __init__(self, dataset: Any, names: Sequence[str]) -> None:
        self._table = whole(dataset)
        self.columns: tuple[str, ...] = self._table.dtype.names or ()
        listed = self._table["name" if "name" in self.columns else next(iter(self.columns), "")].tolist()
        rows = {text_of(name): row for row, name in enumerate(listed)}
        self._rows = np.array([rows.get(name, -1) for name in names], np.int64)
        self.missing: list[int] = np.flatnonzero(self._rows < 0).tolist()

    def texts(self, column: str, path: str) -> list[str]:
        if column not in self.columns:
            raise InputError(f"{path}: the focal plane has no column {column!r}. {nearest(column, self.columns)}")
        return [
            text_of(each) if isinstance(each, bytes) else str(each) for each in self._table[column][self._rows].tolist()
        ]

    def __getitem__(self, column: str) -> np.ndarray:
        """NaN for a detector that has no row."""
        values = self._table[column].astype(float)
        return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[self._rows]


@functools.lru_cache(maxsize=16)
def _parsed_meta(lines: bytes) -> tuple[dict[str, str], dict[str, Any]]:
    """The columns' units, and the table's own values. This loader takes astropy's tags as plain mappings."""
    try:
        content = yaml.load(lines, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    except yaml.YAMLError as error:
        raise ValueError("the focal plane's description is not YAML") from error
    meta = content.get("meta", [])
    values = meta if isinstance(meta, dict) else {key: value for each in meta for key, value in each.items()}
    return {each["name"]: each.get("unit", "") for each in content["datatype"]}, values


def _meta(file: Any) -> tuple[dict[str, str], dict[str, Any]]:
    return _parsed_meta(b"\n".join(whole(member(file, f"{PLANE}.__table_column_meta__"))))


def column_unit(file: Any, column: str) -> str:
    return _meta(file)[0].get(column, "")


def required_factor(file: Any, what: str, given: str, wanted: str, power: int = 1, seconds: int = 0) -> float:
    scale = units.factor(given, wanted, power, seconds)
    if scale is None:
        raise InputError(f"{file.filename}: {what} is in {given!r}, which does not convert to {wanted}. Correct it.")
    return scale


def sample_rate(file: Any) -> float:
    rate = _meta(file)[1]["sample_rate"]
    return float(rate["value"]) * required_factor(file, "the sample rate", rate["unit"]["unit"], "Hz")
