"""Each detector's noise, from the knee parameters that a format states, or from `file_spectrum`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from madam.config.keys import Settings
from madam.errors import InputError, Problems
from madam.formats.spectrum_file import read_spectra
from madam.noise.spectra import KneeSpectrum, LevellingSpectrum, Spectrum
from madam.timelines.dataset import Noise


@dataclass(frozen=True)
class StatedNoise:
    name: str  # of the detector
    where: str  # for messages
    sigma: float | None
    slope: float | None = None
    fknee: float | None = None
    fmin: float | None = None
    levels_off: bool = False  # smoothly below fmin, as in `LevellingSpectrum`
    table: Spectrum | None = None  # instead of the knee

    def with_values(self, values: Mapping[str, Any]) -> "StatedNoise":
        """A new sigma scales a knee's spectrum and leaves a table as it is; a new knee replaces the table."""
        return replace(self, table=None if values.keys() - {"sigma"} else self.table, **values)


def _knee_noise(stated: StatedNoise, fsample: float, settings: Settings) -> Noise:
    start = f"{stated.where}: detector {stated.name!r}"
    sigma = stated.sigma or 0.0
    if sigma == math.inf:
        return Noise(sigma)
    if not settings.uses_stated_noise:
        return Noise(1.0)  # until it is known
    if not 1e-100 < sigma < 1e100:
        if settings.mode_detweight == 1 and not settings.uses_stated_spectra and not sigma < 0:
            return Noise(1.0)
        use, way_out = "weighted by 1/σ²", "set mode_detweight = 1 and kfilter = F"
        if settings.noise_realisations:
            use, way_out = "drawn from", "remove noise_realisations"
        raise InputError(
            f"{start} has sigma = {sigma:g}, so it cannot be {use}. "
            "(litebird_sim writes 0 for a detector without net_ukrts.) "
            f"Write the white noise per sample, set estimate_noise = T, or {way_out}."
        )
    if not settings.uses_stated_spectra or not (settings.kfilter or stated.table or stated.fknee):
        return Noise(sigma)
    if stated.table:
        return Noise(sigma, stated.table)
    if stated.slope is not None and stated.slope > 0 and stated.fknee != 0:
        raise InputError(
            f"{start} has a positive slope, {stated.slope:g}, and the prior needs a negative one. "
            "litebird_sim writes this, and also puts NET in µK√s where the white noise per sample belongs. "
            f"For its data in K, write slope {-stated.slope:g} and sigma {sigma * 1e-6 * fsample**0.5:.6g}; "
            "or set kfilter = F."
        )
    if stated.fknee == 0 or (stated.levels_off and stated.fknee and 0 < stated.fknee <= (stated.fmin or 0)):
        return Noise(sigma, KneeSpectrum(sigma**2 / fsample, 0.0, -1.0))
    if not (stated.slope and stated.fknee and stated.slope >= -10 and stated.fknee > 0 and (stated.fmin or 0) >= 0):
        raise InputError(
            f"{start} needs a slope between -10 and 0 and a positive fknee for the prior, or fknee = 0 if it has no "
            "correlated noise. Write them, give file_spectrum, set estimate_noise = T, or set kfilter = F."
        )
    form = LevellingSpectrum if stated.levels_off else KneeSpectrum
    return Noise(sigma, form(sigma**2 / fsample, stated.fknee, stated.slope, stated.fmin or 0.0))


class NoiseModels:
    def __init__(self, names: Sequence[str], fsample: float, settings: Settings) -> None:
        self._fsample, self._settings, self._tabulated = fsample, settings, None
        if settings.uses_stated_spectra and settings.file_spectrum:
            self._tabulated = read_spectra(settings.file_spectrum, names, fsample, settings.spectrum_ends)

    def of(self, stated: StatedNoise) -> Noise:
        if self._tabulated is None or stated.sigma == math.inf:
            return _knee_noise(stated, self._fsample, self._settings)
        return self._tabulated[stated.name]


def noise_models(stated: Sequence[StatedNoise], fsample: float, settings: Settings, problems: Problems) -> list[Noise]:
    """One for each. They are of no use if `problems` has grown."""
    found = [Noise(1.0)] * len(stated)
    with problems.collect():
        models = NoiseModels([each.name for each in stated], fsample, settings)
        for number, each in enumerate(stated):
            with problems.collect():
                found[number] = models.of(each)
    return found
