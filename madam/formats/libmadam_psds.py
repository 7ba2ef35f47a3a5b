"""Noise models from libmadam's arrays: detector weights, and total PSDs that may change with time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.formats.numeric import numbers
from madam.formats.spectrum_file import read_spectra
from madam.noise.tables import Psd, split
from madam.timelines.dataset import Detector, Noise

COMPARED = 4  # detectors of each rank, whose weights are compared with their PSDs
AGREEMENT = 1.4  # the factor by which the two may differ

Warn = Callable[[str, str], None]  # the kind of warning, of which one is shown, and its text


class _Tables:
    """The four arrays that hold every detector's PSDs. A table is judged only when a period takes it."""

    def __init__(self, settings: Settings, names: Sequence[str], psds: Sequence[Any], warn: Warn) -> None:
        assert settings.fsample
        self._sampling, self._names, self._doubt = (settings.fsample, settings.radiometers), names, warn
        labels = ("npsd", "psdstarts", "psdfreqs", "psdvals")
        counts, self._starts, frequencies, values = map(numbers, labels, psds)
        counts = _one_each("npsd", counts, names, warn)
        if np.any(counts < 0) or np.any(counts % 1):
            raise InputError(f"npsd must hold a count of PSDs for each of the {len(names)} detectors.")
        self._edges = np.concatenate([[0], np.cumsum(counts)]).astype(int)
        total = int(self._edges[-1])
        if self._starts.size < total or values.size < total * frequencies.size or values.size % (frequencies.size or 1):
            raise InputError(
                f"npsd adds up to {total} PSDs of {frequencies.size} frequencies, but psdstarts has "
                f"{self._starts.size} values and psdvals {values.size}. Make them agree."
            )
        if values.size > total * frequencies.size:
            warn("spare", f"psdvals holds {values.size // frequencies.size} PSDs. The first {total} are used.")
        # Zero has no logarithm, and spare places at the end are zero too.
        used = frequencies != 0
        self._frequencies = frequencies[used].astype(float)
        if not (np.all(np.diff(self._frequencies, prepend=0) > 0) and np.isfinite(self._frequencies).all()):
            raise InputError("psdfreqs must be finite frequencies that rise from zero or above.")
        self._rows, self._columns = values[: total * frequencies.size].reshape(total, frequencies.size), used
        self._split: dict[bytes, Psd | None] = {}  # equal PSDs share one filter

    def rows_at(self, detector: int, times: np.ndarray) -> np.ndarray:
        """The PSD that starts last at or before each time, in whatever order they are listed."""
        first, name = self._edges[detector], self._names[detector]
        starts = self._starts[first : self._edges[detector + 1]]
        if not starts.size:
            raise InputError(f"Detector {name!r} has no PSD, which kfilter and noise_weights_from_psd need. Add one.")
        if starts.size > 1 and np.isnan(starts).any():
            raise InputError(f"Detector {name!r} has a PSD start time that is NaN. Correct psdstarts.")
        order = np.argsort(starts, kind="stable")
        return first + order[np.maximum(np.searchsorted(starts[order], times, "right") - 1, 0)]

    def psd(self, name: str, row: int) -> Psd | None:
        """None for a PSD without any power."""
        totals = self._rows[row, self._columns].astype(float)
        if (key := totals.tobytes()) not in self._split:
            usable = (totals > 0) & (totals < np.inf)
            if not np.all(usable | (totals == 0)) and usable.any():
                self._doubt("values", f"Detector {name!r} has negative or non-finite PSD values. They are left out.")
            psd = split(self._frequencies[usable], totals[usable], *self._sampling) if usable.any() else None
            self._split[key] = psd
        return self._split[key]


def _one_each(label: str, values: np.ndarray, names: Sequence[str], warn: Warn) -> np.ndarray:
    if values.size < len(names):
        raise InputError(f"{label} has {values.size} values for {len(names)} detectors. Give one each.")
    if values.size > len(names) > 0:
        warn("spare", f"{label} has {values.size} values for {len(names)} detectors. The first {len(names)} are used.")
    return values[: len(names)]


def _noise_by_period(
    settings: Settings, name: str, sigma: float, tables: _Tables, rows: np.ndarray, starts: np.ndarray, warn: Warn
) -> list[Noise]:
    assert settings.fsample
    noise: list[Noise] = []
    for period in np.flatnonzero(np.diff(rows, prepend=-1)).tolist():
        psd = tables.psd(name, int(rows[period]))
        if psd is None:
            warn("dead", f"Detector {name!r} has a PSD without any power. Periods with such a PSD are left out.")
            noise.append(Noise(np.inf, None, int(starts[period])))
        elif not noise or noise[-1].spectrum is not psd.correlated:
            own_sigma = (psd.white_level * settings.fsample) ** 0.5 if settings.noise_weights_from_psd else sigma
            noise.append(Noise(own_sigma, psd.correlated, int(starts[period])))
    return noise


def detectors_from_arrays(
    settings: Settings,
    names: Sequence[str],
    weights: Any,
    psds: Sequence[Any],
    timestamps: np.ndarray,
    period_starts: np.ndarray,
    warn: Warn,
) -> list[Detector]:
    """`psds` is (npsd, psdstarts, psdfreqs, psdvals). Only what the run uses of them is judged."""
    assert settings.fsample
    period_times = timestamps[period_starts]
    weights = _one_each("weights", numbers("weights", weights), names, warn)
    for name, weight in zip(names, weights.tolist(), strict=True):
        if not 0 <= weight < np.inf:
            raise InputError(f"Detector {name!r} has weight {weight}. A weight is 1/σ², or 0 to skip the detector.")
        if not weight and period_times.size:
            warn("skipped", f"Detector {name!r} has weight 0, and is left out.")
    used = [name for name, weight in zip(names, weights, strict=True) if weight]
    from_file = tables = None
    from_psd = settings.noise_weights_from_psd and settings.uses_stated_noise
    if settings.uses_stated_spectra and settings.file_spectrum:
        from_file = read_spectra(settings.file_spectrum, used, settings.fsample, settings.spectrum_ends)
    elif (settings.uses_stated_spectra or from_psd) and period_times.size and used:
        tables = _Tables(settings, names, psds, warn)
    detectors = []
    for detector, (name, weight) in enumerate(zip(names, weights.tolist(), strict=True)):
        noise = [Noise(weight**-0.5 if weight else np.inf)]
        if weight and from_file:
            noise = [from_file[name]]
        elif weight and tables:
            noise = _noise_by_period(
                settings, name, weight**-0.5, tables, tables.rows_at(detector, period_times), period_starts, warn
            )
        detectors.append(Detector(name, tuple(noise)))
    return detectors


def weights_are_noise(settings: Settings, detectors: Sequence[Detector], psds: Sequence[Any], time: np.ndarray) -> bool:
    """Are they 1/σ², as far as the PSDs at that time can show? `time` is empty on a rank without samples."""
    assert settings.fsample
    from_file = settings.uses_stated_spectra and settings.file_spectrum
    if from_file or settings.noise_weights_from_psd or not (time.size and settings.uses_stated_noise):
        return True
    used = [(number, each) for number, each in enumerate(detectors) if each.noise[0].sigma < np.inf]
    try:
        tables = _Tables(settings, [each.name for each in detectors], psds, lambda kind, text: None)
        for number, each in used[:COMPARED]:
            psd = tables.psd(each.name, int(tables.rows_at(number, time)[0]))
            if not (psd and 1 / AGREEMENT < psd.white_level * settings.fsample / each.noise[0].sigma ** 2 < AGREEMENT):
                return False
    except InputError:  # a run that needs the PSDs has refused them already
        return False
    return True
