"""`file_spectrum`: the counts, names and sigmas, then rows of a frequency and each detector's correlated PSD."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from madam.config import text, values
from madam.config.sections import parsed
from madam.errors import InputError
from madam.noise import measured
from madam.noise.spectra import KneeSpectrum, Spectrum, TabulatedSpectrum
from madam.noise.tables import continued
from madam.timelines.dataset import Noise

_POWER = values.within(values.real, -1e200, 1e200)
HARDLY_FALLING = -0.3  # a slope


def _row(line: text.Line, count: int, what: str) -> list[str]:
    found = text.words(line.text.replace(", ", " "))
    if len(found) != count:
        raise InputError(
            f"{line.where}: expected {what} ({count} values with spaces between them), and found {len(found)}."
        )
    return found


def _spectrum(frequencies: np.ndarray, correlated: np.ndarray, white_level: float, sloped: bool) -> Spectrum:
    """An estimate less its white level may be zero or negative in places."""
    positive = correlated > 0
    if not positive.any():
        return KneeSpectrum(white_level, 0.0, -1.0)
    given = TabulatedSpectrum(frequencies[positive], correlated[positive])
    totals = np.maximum(white_level + correlated, measured.LEAST_EXCESS * white_level)
    if positive.all() and measured.falls_smoothly(frequencies, totals, white_level):
        return continued(given) if sloped else given
    return measured.smoothed(frequencies, totals, given, white_level, falls_on=sloped)


def is_held_high(noise: Noise, fsample: float) -> bool:
    """Does its table stop early without falling, so that the noise is far from white up to Nyquist?"""
    if noise.spectrum is None or not isinstance(table := noise.spectrum.as_given, TabulatedSpectrum):
        return False
    end, nyquist = table.frequencies[-1], fsample / 2
    at_end, at_nyquist = noise.spectrum(np.array([end, nyquist]))
    falls = at_nyquist < at_end * (nyquist / end) ** HARDLY_FALLING
    return bool(end < nyquist / 2 and not falls and at_nyquist > noise.sigma**2 / fsample)


def read_spectra(path: Path, wanted: Sequence[str], fsample: float, ends: str | None = None) -> dict[str, Noise]:
    """`ends` is the key `spectrum_ends`."""
    lines = list(text.lines(path))
    if len(lines) < 4:
        raise InputError(
            f"{path} is too short. It needs 'nbins ndet', the names, the sigmas, and rows of 'f psd1 psd2 ...'."
        )
    counting = values.within(values.integer, 1)
    bins, count = (int(parsed(counting, word, lines[0].where, "count")) for word in _row(lines[0], 2, "nbins and ndet"))
    if bins != len(lines) - 3:
        raise InputError(f"{lines[0].where}: nbins is {bins}, but {len(lines) - 3} rows follow. Make them agree.")
    columns = {text.normal(name): k for k, name in enumerate(_row(lines[1], count, "the detectors' names"))}
    if len(columns) < count:
        raise InputError(f"{lines[1].where}: a detector is named twice. Keep one.")
    for name in wanted:
        if name not in columns:
            raise InputError(f"{lines[1].where}: there is no detector {name!r}. {text.nearest(name, columns)}")
    used, words = np.isin(list(columns), wanted), _row(lines[2], count, "the sigmas")
    sigmas = {name: parsed(values.positive, words[columns[name]], lines[2].where, "sigma") for name in wanted}
    table = np.empty((bins, count + 1))
    for k, line in enumerate(lines[3:]):
        first, *rest = _row(line, count + 1, "a frequency and each detector's PSD")
        table[k, 0] = parsed(values.within(values.real, 0), first, line.where, "frequency")
        table[k, 1:] = [  # only what the run uses is judged
            parsed(_POWER, word, line.where, "PSD") if table[k, 0] and is_used else 0.0
            for word, is_used in zip(rest, used, strict=True)
        ]
        if k and table[k, 0] <= table[k - 1, 0]:
            raise InputError(f"{line.where}: the frequencies must rise. Sort the rows.")
    table = table[table[:, 0] > 0]
    if not table.size:
        raise InputError(f"{path} has no frequency above zero. Add one.")
    return {
        name: Noise(sigma, _spectrum(table[:, 0], table[:, 1 + columns[name]], sigma**2 / fsample, ends != "flat"))
        for name, sigma in sigmas.items()
    }
