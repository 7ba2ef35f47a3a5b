"""`file_noise`: the estimated noise parameters, and the measurements behind them. docs/noise.md has the layout."""

import contextlib
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from madam.config.text import nearest
from madam.errors import InputError
from madam.noise.fitting import Fit, NoiseEstimate
from madam.products import headers
from madam.products.detector_tables import by_detector, table_by_detector
from madam.products.files import Target, write_whole
from madam.products.goodness import Misfit

VERSION = 2  # 1 had no DAYS, STUCK, BLIND or FINDINGS
PARAMETERS = {"SIGMA": ">f8", "FKNEE": ">f8", "SLOPE": ">f8", "FMIN": ">f8", "GOODFIT": ">i4", "START": ">i8"}
SPECTRA = dict.fromkeys(("FREQUENCY", "MEASURED", "ERROR", "FITTED"), ">f8")
CHI2 = {"PERIOD": ">i4", "OF_SAMPLES": ">f4", "OF_MEANS": ">f4"}
STUCK = {"START": ">i8", "STOP": ">i8"}


class Day(NamedTuple):
    """One observation."""

    name: str
    samples: int


@dataclass(frozen=True)
class KnownNoise:
    estimates: dict[str, NoiseEstimate]
    stuck: dict[str, np.ndarray] = field(default_factory=dict)  # by detector, (n, 2): samples that are to be flagged
    blind: frozenset[str] = frozenset()  # detectors that are left out because they do not see the sky
    findings: Sequence[Misfit] = ()  # one without a kind is a warning about the estimate alone


class Stored(NamedTuple):
    noise: KnownNoise
    fsample: float
    unit: str
    days: list[Day]  # empty in version 1
    periods: int


@dataclass(frozen=True)
class Measurements:
    fits: Mapping[str, Fit]
    chi2: Mapping[str, np.ndarray]  # (periods, 2): per mode, of samples and of means; NaN without data
    seconds: float  # of those means


def _texts(texts: Iterable[str]) -> np.ndarray:
    return np.array([headers.escape(each) for each in texts], "S")


def _columns(estimates: Sequence[NoiseEstimate]) -> list[list[float]]:
    fields = "sigma", "fknee", "slope", "fmin", "good_fit", "start"
    return [[getattr(each, field) for each in estimates] for field in fields]


def write(
    target: Target, noise: KnownNoise, measured: Measurements, fsample: float, unit: str, days: Sequence[Day]
) -> Path:
    """On one rank."""
    estimates, findings = noise.estimates, noise.findings
    cards: list[headers.Card] = [
        ("MADAMNOI", VERSION, "The version of this format"),
        ("FSAMPLE", fsample, "Hz"),
        ("BUNIT", unit or "unknown", "Of SIGMA"),
        ("MEANSEC", measured.seconds, "Seconds in each of the means of CHI2"),
    ]
    chi2 = ((name, (1 + np.arange(len(values)), *values.T)) for name, values in measured.chi2.items())
    parts = [
        headers.primary(cards),
        table_by_detector("NOISE", PARAMETERS, ((name, _columns([each])) for name, each in estimates.items())),
        table_by_detector(
            "BY_PERIODS", PARAMETERS, ((name, _columns(each.by_periods)) for name, each in estimates.items())
        ),
        table_by_detector("SPECTRA", SPECTRA, ((name, fit[1:5]) for name, fit in measured.fits.items())),
        table_by_detector("CHI2", CHI2, chi2),
        headers.table_of_columns(
            "DAYS", NAME=_texts(each.name for each in days), SAMPLES=np.array([each.samples for each in days], ">i8")
        ),
        table_by_detector("STUCK", STUCK, ((name, list(ranges.T)) for name, ranges in noise.stuck.items())),
        headers.table_of_columns("BLIND", DETECTOR=_texts(sorted(noise.blind))),
        headers.table_of_columns(
            "FINDINGS", KIND=_texts(each.kind for each in findings), TEXT=_texts(each.warning for each in findings)
        ),
    ]
    return write_whole(target, b"".join(parts))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as file:
            if file[0].header["MADAMNOI"] > VERSION:
                raise InputError(f"{path} was written by a later release of madam. Upgrade to read it.")
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, fits.VerifyError):
        raise InputError(f"{path} is not a whole noise file. Give the one that `madam noise` wrote.") from None


def _unescaped(column: Iterable[str]) -> list[str]:
    return list(map(headers.unescape, column))


def read_tables(path: Path, wanted: Mapping[str, Iterable[str]]) -> tuple[dict, list[dict[str, np.ndarray]]]:
    """The first header, and for each table its wanted columns as (rows, columns), by detector."""
    with _opened(path) as file:
        return dict(file[0].header), [by_detector(file[title].data, columns) for title, columns in wanted.items()]


def _estimate(path: Path, name: str, row: np.ndarray) -> NoiseEstimate:
    sigma, fknee, slope, fmin, good_fit, start = row.tolist()
    in_range = 0 <= fknee < math.inf and 0 <= fmin < math.inf and -10 <= slope < 0 and 0 <= start < math.inf
    if not (in_range and (1e-100 < sigma < 1e100 or sigma == math.inf)):
        raise InputError(
            f"{path}: detector {name!r} needs SIGMA above 0, SLOPE from -10 to below 0, and FKNEE, FMIN and START "
            "of 0 or more. Correct its row."
        )
    return NoiseEstimate(sigma, fknee, slope, fmin, bool(good_fit), int(start))


def _estimates(file: Any, path: Path, names: Sequence[str]) -> dict[str, NoiseEstimate]:
    whole, groups = (by_detector(file[title].data, PARAMETERS) for title in ("NOISE", "BY_PERIODS"))
    found = {}
    for name in names:
        if name not in whole:
            raise InputError(f"{path} has no detector {name!r}. {nearest(name, whole)}")
        by_periods = sorted((_estimate(path, name, row) for row in groups.get(name, ())), key=lambda each: each.start)
        found[name] = replace(_estimate(path, name, whole[name][0]), by_periods=tuple(by_periods))
    return found


def read(path: Path, names: Sequence[str]) -> Stored:
    """What it holds of these detectors."""
    with _opened(path) as file:
        header, estimates = file[0].header, _estimates(file, path, names)
        periods = int(np.max(file["CHI2"].data["PERIOD"], initial=0)) if "CHI2" in file else 0
        stored = Stored(
            KnownNoise(estimates), float(header["FSAMPLE"]), unquote(str(header.get("BUNIT", ""))), [], periods
        )
        if header["MADAMNOI"] == 1:
            return stored

        stuck = by_detector(file["STUCK"].data, STUCK)
        days, findings = file["DAYS"].data, file["FINDINGS"].data
        noise = KnownNoise(
            estimates,
            {name: stuck[name].astype(np.int64) for name in names if name in stuck},
            frozenset(_unescaped(file["BLIND"].data["DETECTOR"])),
            list(map(Misfit, _unescaped(findings["KIND"]), _unescaped(findings["TEXT"]))),
        )
        return stored._replace(noise=noise, days=list(map(Day, _unescaped(days["NAME"]), days["SAMPLES"].tolist())))
