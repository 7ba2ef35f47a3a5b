"""`file_noise`: the estimated noise parameters, and the measurements behind them. docs/noise.md has the layout."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from madam.config.text import nearest
from madam.errors import InputError
from madam.noise.fitting import Fit, NoiseEstimate
from madam.products import headers
from madam.products.files import Target, write_whole

VERSION = 1
PARAMETERS = {"SIGMA": ">f8", "FKNEE": ">f8", "SLOPE": ">f8", "FMIN": ">f8", "GOODFIT": ">i4", "START": ">i8"}
SPECTRA = dict.fromkeys(("FREQUENCY", "MEASURED", "ERROR", "FITTED"), ">f8")
CHI2 = {"PERIOD": ">i4", "OF_SAMPLES": ">f4", "OF_MEANS": ">f4"}


@dataclass(frozen=True)
class Measurements:
    fits: Mapping[str, Fit]
    chi2: Mapping[str, np.ndarray]  # (periods, 2): per mode, of samples and of means; NaN without data
    seconds: float  # of those means


def _table(title: str, columns: Mapping[str, str], by_name: Iterable[tuple[str, Sequence]]) -> bytes:
    """Each name comes with a sequence for each column."""
    named = [(headers.escape(name), values) for name, values in by_name]
    sizes = [len(values[0]) for _, values in named]
    rows = np.zeros(sum(sizes), [("DETECTOR", f"S{max([1, *(len(name) for name, _ in named)])}"), *columns.items()])
    rows["DETECTOR"] = np.repeat([name for name, _ in named], sizes)
    for k, column in enumerate(columns):
        rows[column] = np.concatenate([[], *(values[k] for _, values in named)])
    return headers.whole_table(title, rows)


def _columns(estimates: Sequence[NoiseEstimate]) -> list[list[float]]:
    fields = "sigma", "fknee", "slope", "fmin", "good_fit", "start"
    return [[getattr(each, field) for each in estimates] for field in fields]


def write(
    target: Target, estimates: Mapping[str, NoiseEstimate], measured: Measurements, fsample: float, unit: str
) -> Path:
    """On one rank."""
    cards: list[headers.Card] = [
        ("MADAMNOI", VERSION, "The version of this format"),
        ("FSAMPLE", fsample, "Hz"),
        ("BUNIT", unit or "unknown", "Of SIGMA"),
        ("MEANSEC", measured.seconds, "Seconds in each of the means of CHI2"),
    ]
    chi2 = ((name, (1 + np.arange(len(values)), *values.T)) for name, values in measured.chi2.items())
    parts = [
        headers.primary(cards),
        _table("NOISE", PARAMETERS, ((name, _columns([each])) for name, each in estimates.items())),
        _table("BY_PERIODS", PARAMETERS, ((name, _columns(each.by_periods)) for name, each in estimates.items())),
        _table("SPECTRA", SPECTRA, ((name, fit[1:5]) for name, fit in measured.fits.items())),
        _table("CHI2", CHI2, chi2),
    ]
    return write_whole(target, b"".join(parts))


def read_tables(path: Path, wanted: Mapping[str, Iterable[str]]) -> tuple[dict, list[dict[str, np.ndarray]]]:
    """The first header, and for each table its wanted columns as (rows, columns), by detector."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as file:
            header, tables = dict(file[0].header), []
            if header["MADAMNOI"] > VERSION:
                raise InputError(f"{path} was written by a later release of madam. Upgrade to read it.")
            for title, columns in wanted.items():
                data = file[title].data
                values, names = np.array([data[each] for each in columns], float).T, np.char.rstrip(data["DETECTOR"])
                distinct, firsts, back = np.unique(names, return_index=True, return_inverse=True)
                parts = np.split(values[np.argsort(back, kind="stable")], np.cumsum(np.bincount(back))[:-1])
                tables.append({unquote(distinct[k], errors="surrogateescape"): parts[k] for k in np.argsort(firsts)})
            return header | {"FSAMPLE": float(header["FSAMPLE"])}, tables
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, fits.VerifyError):
        raise InputError(f"{path} is not a whole noise file. Give the one that `madam noise` wrote.") from None


def _estimate(path: Path, name: str, row: np.ndarray) -> NoiseEstimate:
    sigma, fknee, slope, fmin, good_fit, start = row.tolist()
    in_range = 0 <= fknee < math.inf and 0 <= fmin < math.inf and -10 <= slope < 0 and 0 <= start < math.inf
    if not (in_range and (1e-100 < sigma < 1e100 or sigma == math.inf)):
        raise InputError(
            f"{path}: detector {name!r} needs SIGMA above 0, SLOPE from -10 to below 0, and FKNEE, FMIN and START "
            "of 0 or more. Correct its row."
        )
    return NoiseEstimate(sigma, fknee, slope, fmin, bool(good_fit), int(start))


def read_estimates(path: Path, names: Sequence[str], fsample: float) -> dict[str, NoiseEstimate]:
    header, (whole, groups) = read_tables(path, {"NOISE": PARAMETERS, "BY_PERIODS": PARAMETERS})
    if not math.isclose(header["FSAMPLE"], fsample, rel_tol=1e-3):
        raise InputError(
            f"{path} holds for {header['FSAMPLE']:g} Hz, and these data have {fsample:g} Hz. Estimate their own noise."
        )
    found = {}
    for name in names:
        if name not in whole:
            raise InputError(f"{path} has no detector {name!r}. {nearest(name, whole)}")
        by_periods = sorted((_estimate(path, name, row) for row in groups.get(name, ())), key=lambda each: each.start)
        found[name] = replace(_estimate(path, name, whole[name][0]), by_periods=tuple(by_periods))
    return found
