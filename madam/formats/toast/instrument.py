"""An observation's focal plane and noise model."""

import functools
import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import yaml

from madam.errors import InputError
from madam.formats import units
from madam.formats.hdf5.files import member, text_of

PLANE = "instrument/focalplane"
_KNEE_COLUMNS = ("psd_net", "psd_fknee", "psd_fmin", "psd_alpha")


@dataclass(frozen=True)
class PsdTable:
    """Total spectra in (signal unit)² / Hz."""

    frequencies: np.ndarray
    totals: np.ndarray


@dataclass(frozen=True, eq=False)
class Instrument:
    """Arrays follow the observation's own order of detectors."""

    names: list[str]
    flags: np.ndarray  # of whole detectors
    mounts: np.ndarray  # (n, 4)
    gammas: np.ndarray  # radians
    efficiencies: np.ndarray
    weights: np.ndarray  # 1/σ² in the signal's unit; NaN where unknown
    knees: np.ndarray  # (n, 3): fknee, fmin and alpha; NaN where unknown
    tables: dict[int, PsdTable]  # where there is no knee, and the prior is used

    @functools.cached_property
    def digest(self) -> bytes:
        """Equal for observations of one instrument, which then share all that is made from it."""
        arrays = [self.flags, self.mounts, self.gammas, self.efficiencies, self.weights, self.knees]
        arrays += [array for each in self.tables.values() for array in (each.frequencies, each.totals)]
        content = ascii((self.names, list(self.tables))).encode()
        return hashlib.sha256(b"".join([content, *(each.tobytes() for each in arrays)])).digest()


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
    return _parsed_meta(b"\n".join(member(file, f"{PLANE}.__table_column_meta__")[()]))


def _converted(values: Any, given: str, wanted: str, what: str, file: Any) -> Any:
    scale = units.factor(given, wanted)
    if scale is None:
        raise InputError(
            f"{file.filename}: {what} is in {given!r}, which is no multiple of {wanted!r}. Write it again."
        )
    return values * scale


def sample_rate(file: Any) -> float:
    rate = _meta(file)[1]["sample_rate"]
    return _converted(float(rate["value"]), rate["unit"]["unit"], "Hz", "the sample rate", file)


def _rows_by_name(table: np.ndarray, names: list[str], what: str, file: Any) -> np.ndarray:
    """The names are the table's first field, or the one called name."""
    fields = table.dtype.names or ()
    rows = {text_of(name): row for row, name in enumerate(table["name" if "name" in fields else fields[0]].tolist())}
    for name in names:
        if name not in rows:
            raise InputError(f"{file.filename}: detector {name!r} is missing from {what}. Write the file again.")
    return table[[rows[name] for name in names]]


def _psd_tables(model: Any, names: list[str], scale: float) -> dict[int, PsdTable]:
    """A detector's noise is a sum of streams, each with its own PSD and weight."""
    streams: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    for name in (each.removesuffix("_keys") for each in model if each.endswith("_keys")):
        frequencies, *psds = model[name][()]
        streams |= dict(zip(map(text_of, model[f"{name}_keys"][()]), ((frequencies, psd) for psd in psds), strict=True))
    places, tables = {name: place for place, name in enumerate(names)}, dict[int, PsdTable]()
    for detector, stream, weight in model["mixing_matrix"][()].tolist():
        place = places.get(text_of(detector))
        if place is not None and weight:
            frequencies, psd = streams[text_of(stream)]
            before = tables.get(place, PsdTable(frequencies, np.zeros_like(psd)))
            added = np.interp(before.frequencies, frequencies, psd * (scale * weight**2))
            tables[place] = PsdTable(before.frequencies, before.totals + added)
    return tables


def _model_noise(
    model: Any, names: list[str], unit: str, with_psds: bool
) -> tuple[np.ndarray, np.ndarray, dict[int, PsdTable]]:
    file, stored = model.file, model["detector_weights"]
    weights = _rows_by_name(stored[()], names, "the noise model", file)["f1"].astype(float)
    given = text_of(stored.attrs.get("unit", "1 / K2"))
    weights = _converted(weights, given, f"1 / {unit}2" if unit.isalpha() else f"({unit})**-2", "a weight", file)
    knees = np.full((len(names), 3), np.nan)
    if "analytic" in model:
        rows = _rows_by_name(model["analytic"][()], names, "the noise model", file)
        return weights, np.stack([rows["f3"], rows["f2"], rows["f4"]], axis=1), {}
    if not with_psds:
        return weights, knees, {}
    wanted = f"{unit}2 s" if unit.isalpha() else f"({unit})**2 s"
    scale = _converted(1.0, text_of(model.attrs["psd_units"]), wanted, "a PSD", file)
    return weights, knees, _psd_tables(model, names, scale)


def _plane_noise(file: Any, plane: np.ndarray, unit: str) -> tuple[np.ndarray, np.ndarray, dict[int, PsdTable]]:
    """What TOAST's DefaultNoiseModel would make."""
    if not set(_KNEE_COLUMNS) <= set(plane.dtype.names or ()):
        return np.full(len(plane), np.nan), np.full((len(plane), 3), np.nan), {}
    column_units = _meta(file)[0]
    net, *knees = (
        _converted(plane[name], column_units.get(name, ""), wanted, name, file)
        for name, wanted in zip(_KNEE_COLUMNS, (f"{unit} s(1/2)", "Hz", "Hz", ""), strict=True)
    )
    with np.errstate(divide="ignore"):
        return 1 / (net**2 * sample_rate(file)), np.stack(knees, axis=1), {}


def read_instrument(file: Any, flags: dict[str, int], model: Any, unit: str, with_psds: bool) -> Instrument:
    """`flags` has the detectors in their order. `model` is the noise model's group, or None."""
    names = list(flags)
    plane = _rows_by_name(member(file, PLANE)[()], names, "the focal plane", file)
    columns, nothing = plane.dtype.names or (), np.zeros(len(names))
    mounts = plane["quat"].astype(float).reshape(-1, 4)
    lengths = np.linalg.norm(mounts, axis=1)
    for name in (name for name, length in zip(names, lengths, strict=True) if not abs(length - 1) < 0.01):
        raise InputError(f"{file.filename}: the quaternion of detector {name!r} is no rotation. Write the file again.")
    gammas = np.full(len(names), np.nan)
    if "gamma" in columns:
        gammas = _converted(plane["gamma"], _meta(file)[0].get("gamma") or "rad", "rad", "gamma", file)
    leakage = plane["pol_leakage"] if "pol_leakage" in columns else nothing
    noise = _plane_noise(file, plane, unit) if model is None else _model_noise(model, names, unit, with_psds)
    bits = np.array(list(flags.values()), np.int64)
    return Instrument(names, bits, mounts / lengths[:, None], gammas, (1 - leakage) / (1 + leakage), *noise)
