"""A data set in files, as a simulation file or a `dataset` section describes it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from madam.config import text, values
from madam.config.keys import Settings
from madam.config.sections import parsed
from madam.errors import InputError, Problems
from madam.noise.spectra import KneeSpectrum
from madam.sources.base import Detector, Noise
from madam.sources.fits_headers import split_hdu
from madam.sources.spectrum_file import read_spectra


@dataclass(frozen=True, slots=True)
class FileName:
    path: str
    hdu: str
    columns: tuple[str, ...] = ()  # by name; otherwise by position

    @classmethod
    def located(cls, directory: str, name: str, folder: Path, working_directory: Path) -> "FileName":
        name, hdu = split_hdu(text.unquote(name))
        name = text.unquote(name)
        path = name if name.startswith(("~", "$")) else Path(directory, name)
        return cls(str(text.locate(path, folder, working_directory)), hdu)


@dataclass(frozen=True)
class DetectorInfo:
    name: str
    where: str
    pointing: str  # the point_ID
    psi_pol: float  # degrees
    polarised: bool
    sigma: float | None
    slope: float | None
    fknee: float | None
    fmin: float | None


def number_or_na(word: str) -> float | None:
    return None if word.lower() in ("na", "n/a", "none") else values.real(word)


@dataclass(frozen=True)
class Satellite:
    file: FileName
    boresight: float  # degrees from the spin axis
    step: float
    start: float
    positions: dict[str, tuple[float, float, float]]  # by point_ID: phi_uv, theta_uv, psi_uv


@dataclass
class Description:
    origin: str
    fsample: float
    components: dict[str, float]  # weights by name
    detectors: list[DetectorInfo]
    pointing_files: dict[str, list[FileName]]
    tod_files: dict[tuple[str, str], list[FileName]]  # by component and detector
    satellite: Satellite | None = None
    files_per_timeline: int | None = None
    angle_unit: str = ""  # for columns without TUNIT


def choose(wanted: tuple[str, ...], known: list[str], what: str, origin: str, problems: Problems) -> list[str]:
    for name in wanted:
        if name not in known:
            problems.add(f"There is no {what} {name!r} in {origin}. {text.nearest(name, known)}")
    return [name for name in wanted if name in known] if wanted else known


def _knee_noise(info: DetectorInfo, fsample: float, settings: Settings) -> Noise:
    start = f"{info.where}: detector {info.name!r}"
    sigma = info.sigma or 0.0
    if not 1e-100 < sigma < 1e100:
        if settings.mode_detweight == 1 and not settings.kfilter and sigma >= 0:
            return Noise(1.0)
        raise InputError(
            f"{start} has sigma = {sigma:g}, so it cannot be weighted by 1/σ². "
            "(litebird_sim writes 0 for a detector without net_ukrts.) "
            "Write the white noise per sample, or set mode_detweight = 1 and kfilter = F."
        )
    if not settings.kfilter:
        return Noise(sigma)
    if info.slope is not None and info.slope > 0 and info.fknee != 0:
        raise InputError(
            f"{start} has a positive slope, {info.slope:g}, and the prior needs a negative one. "
            "litebird_sim writes this, and also puts NET in µK√s where the white noise per sample belongs. "
            f"For its data in K, write slope {-info.slope:g} and sigma {sigma * 1e-6 * fsample**0.5:.6g}; "
            "or set kfilter = F."
        )
    if info.fknee == 0:
        return Noise(sigma, KneeSpectrum(sigma**2 / fsample, 0.0, -1.0))
    if not info.slope or info.slope < -10 or not info.fknee or info.fknee < 0 or (info.fmin or 0) < 0:
        raise InputError(
            f"{start} needs a slope between -10 and 0 and a positive fknee for the prior, or fknee = 0 if it has no "
            "correlated noise. Write them, give file_spectrum, or set kfilter = F."
        )
    return Noise(sigma, KneeSpectrum(sigma**2 / fsample, info.fknee, info.slope, info.fmin or 0.0))


def with_noise(infos: list[DetectorInfo], fsample: float, settings: Settings, problems: Problems) -> list[Detector]:
    """Two or more detectors with one point_ID are a horn."""
    users: dict[str, int] = {}
    for info in infos:
        users[info.pointing] = users.get(info.pointing, 0) + 1
    tabulated, detectors = None, []
    if settings.kfilter and settings.file_spectrum:
        with problems.collect():
            tabulated = read_spectra(settings.file_spectrum, [info.name for info in infos], fsample)
        if tabulated is None:
            return []
    for info in infos:
        with problems.collect():
            noise = tabulated[info.name] if tabulated else _knee_noise(info, fsample, settings)
            detectors.append(
                Detector(info.name, (noise,), f"point {info.pointing}" if users[info.pointing] > 1 else "")
            )
    return detectors


def read_periods(path: Path) -> list[int]:
    """`file_pntperiod`: a count, then `id samples` on each line."""
    lines = list(text.lines(path))
    if not lines:
        raise InputError(f"{path} is empty. It needs the number of periods, then 'id samples' on each line.")
    counting, sizes = values.within(values.integer, 0, 2**44), []
    count = parsed(counting, lines[0].text, lines[0].where, "the number of periods")
    for line in lines[1:]:
        words = line.text.replace(", ", " ").split()
        if len(words) != 2:
            raise InputError(
                f"{line.where}: expected 'id samples' with a space between them, and found {text.shown(line.text)}."
            )
        sizes.append(int(parsed(counting, words[1], line.where, "samples")))
    if count != len(sizes):
        raise InputError(f"{lines[0].where}: the count is {count}, but {len(sizes)} periods follow. Make them agree.")
    return sizes


def edges_of_periods(path: Path | None, sizes: list[int], samples: int) -> np.ndarray:
    """From the sizes that `read_periods` found in `path`, which must cover a timeline of that many samples."""
    if sum(sizes) != samples:
        raise InputError(
            f"The periods in {path} add up to {sum(sizes)} samples, but a timeline has {samples}. Make them agree."
        )
    return np.cumsum([0, *sizes])
