"""An observation's noise, from its noise model or from its focal plane.

What is wrong with it is only recorded here, since the run may have other noise, or not use that detector.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from madam.errors import InputError
from madam.formats import units
from madam.formats.hdf5.files import reading, text_of, whole
from madam.formats.toast.tables import Rows, column_unit, required_factor, sample_rate

FILE = "<file>"  # stands for its name in a fault, so that observations can share one instrument
_KNEE_UNITS = {"psd_fknee": "Hz", "psd_fmin": "Hz", "psd_alpha": ""}
# In units of the sampling rate: where a spectrum is white, and where instead if a filter has halved it there.
WHITE_BAND, FILTERED_BAND = (0.45, 0.5), (0.2, 0.4)
PLAUSIBLE = 1.3  # a stated variance within this factor of the spectrum's may be the better one


class PsdTable(NamedTuple):
    frequencies: np.ndarray
    totals: np.ndarray  # in unit² / Hz


Mixture = list[tuple[PsdTable, float]]  # the streams that add up to a detector's noise, with their couplings


@dataclass(frozen=True, eq=False)
class StoredNoise:
    """Arrays follow the observation's own order of detectors."""

    unit: str
    weights: np.ndarray  # 1/σ²; NaN where unknown
    knees: np.ndarray  # (n, 3): fknee, fmin and alpha; NaN where unknown
    tables: dict[int, PsdTable] = field(default_factory=dict)  # where there is no knee, and the prior is used
    faults: dict[int, str] = field(default_factory=dict)  # why something is unknown

    @classmethod
    def unknown(cls, count: int, fault: str) -> "StoredNoise":
        faults = dict.fromkeys(range(count), fault)
        return cls("K", np.full(count, np.nan), np.full((count, 3), np.nan), faults=faults)


def _white_level(table: PsdTable, fsample: float) -> float:
    def level(band: tuple[float, float]) -> float:
        inside = table.totals[(table.frequencies >= band[0] * fsample) & (table.frequencies <= band[1] * fsample)]
        return float(np.median(inside) if inside.size else np.interp(np.mean(band) * fsample, *table))

    white, lower = level(WHITE_BAND), level(FILTERED_BAND)
    return white if white >= lower / 2 else lower


def _mixed_weight(stated: float, mixture: Mixture, variances: dict[int, float]) -> float:
    """TOAST stores Σ coupling / σ² over the streams, which is no inverse variance. A user may have given a true one."""
    own = [(variances[id(table)], coupling) for table, coupling in mixture]
    variance = sum(coupling**2 * each for each, coupling in own)
    if not variance > 0:
        return 0.0
    toasts = sum(coupling / each for each, coupling in own if each)
    is_given = abs(stated - 1 / variance) < abs(stated - toasts) and 1 / PLAUSIBLE < stated * variance < PLAUSIBLE
    return stated if is_given else 1 / variance


def _summed(mixture: Mixture) -> PsdTable:
    """Streams are independent, so their powers add."""
    frequencies = mixture[0][0].frequencies
    powers = [coupling**2 * np.interp(frequencies, *table) for table, coupling in mixture]
    return PsdTable(frequencies, np.sum(powers, axis=0))


def _couplings(model: Any, names: list[str]) -> dict[int, dict[str, float]]:
    """By detector and stream."""
    places = {name: place for place, name in enumerate(names)}
    couplings: dict[int, dict[str, float]] = defaultdict(dict)
    for detector, stream, coupling in whole(model["mixing_matrix"]).tolist() if "mixing_matrix" in model else ():
        if coupling and (place := places.get(text_of(detector))) is not None:
            couplings[place][text_of(stream)] = coupling
    return couplings


def _streams(model: Any, unit: str) -> dict[str, PsdTable]:
    scale = required_factor(model.file, "a PSD", text_of(model.attrs["psd_units"]), unit, 2, 1)
    streams = {}
    for name in (each.removesuffix("_keys") for each in model if each.endswith("_keys")):
        frequencies, *psds = whole(model[name])
        for key, psd in zip(whole(model[f"{name}_keys"]), psds, strict=True):
            streams[text_of(key)] = PsdTable(frequencies, scale * psd.astype(float))
    return streams


def with_streams(
    noise: StoredNoise,
    couplings: dict[int, dict[str, float]],
    read: Callable[[], dict[str, PsdTable]],
    fsample: float,
    with_psds: bool,
) -> StoredNoise:
    """`couplings` are by detector and stream. The streams are `read` only if they are needed."""
    mixed = [place for place, own in couplings.items() if list(own.values()) != [1]]
    if not mixed and not with_psds:
        return noise
    streams = read()
    mixtures = {
        place: [(streams[stream], coupling) for stream, coupling in own.items()] for place, own in couplings.items()
    }
    variances = {id(each): _white_level(each, fsample) * fsample for each in streams.values()} if mixed else {}
    weights = noise.weights.copy()
    for place in mixed:
        weights[place] = _mixed_weight(weights[place], mixtures[place], variances)
    tables = {place: _summed(each) for place, each in mixtures.items()} if with_psds else {}
    return replace(noise, weights=weights, tables=tables)


def _model_noise(model: Any, names: list[str], signal_unit: str, with_psds: bool) -> StoredNoise:
    stored = Rows(model["detector_weights"], names)
    given = text_of(model["detector_weights"].attrs.get("unit", "1 / K2"))
    unit = "K" if units.factor(given, "K", -2) else signal_unit or "K"
    scale = required_factor(model.file, "a detector's weight", given, unit, -2)
    faults = dict.fromkeys(stored.missing, f"{FILE}: the noise model lacks a detector that is in use.")
    noise = StoredNoise(unit, scale * stored["f1"], np.full((len(names), 3), np.nan), faults=faults)
    if "analytic" not in model:
        return with_streams(
            noise, _couplings(model, names), lambda: _streams(model, unit), sample_rate(model.file), with_psds
        )
    rows = Rows(model["analytic"], names)
    return replace(noise, knees=np.stack([rows["f3"], rows["f2"], rows["f4"]], axis=1))


def _plane_noise(file: Any, plane: Rows, count: int, signal_unit: str) -> StoredNoise:
    """What TOAST's DefaultNoiseModel would make."""
    noise = StoredNoise.unknown(count, f"{FILE} has no noise model, and no usable psd columns in its focal plane.")
    if set(_KNEE_UNITS) <= set(plane.columns):
        scales = [units.factor(column_unit(file, name), wanted) or math.nan for name, wanted in _KNEE_UNITS.items()]
        noise = replace(noise, knees=np.stack([plane[name] for name in _KNEE_UNITS], axis=1) * scales)
    given = column_unit(file, "psd_net")
    for unit in ("K", signal_unit) if "psd_net" in plane.columns else ():
        if scale := units.factor(given, unit, 1, 0.5):
            with np.errstate(divide="ignore"):
                return replace(noise, unit=unit, weights=(scale * plane["psd_net"]) ** -2.0 / sample_rate(file))
    return noise


def read_noise(file: Any, model: Any, plane: Rows, names: list[str], signal_unit: str, with_psds: bool) -> StoredNoise:
    """`model` is the noise model's group, or None."""
    try:
        with reading(file.filename, "TOAST's"):
            if model is None:
                return _plane_noise(file, plane, len(names), signal_unit)
            return _model_noise(model, names, signal_unit, with_psds)
    except InputError as error:
        return StoredNoise.unknown(len(names), str(error).replace(file.filename, FILE))
