"""Noise models from libmadam's arrays: detector weights, and total PSDs that may change with time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from madam.config.keys import Settings
from madam.errors import InputError
from madam.sources.base import Detector, Noise
from madam.sources.spectrum_file import read_spectra
from madam.spectra import ExcessSpectrum, extrapolate

# Where a PSD is no higher than its white level, the correlated part is taken as this fraction of it.
RADIOMETER_MARGIN = 1e-6
BOLOMETER_MARGIN = 1e-3


def numbers(name: str, values: Any) -> np.ndarray:
    """A flat array, without a copy where possible."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} is a masked array, whose mask would be lost. Flag samples with pixel -1.")
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iuf" and array.size:
        raise InputError(f"{name} must be an array of real numbers.")
    return array.reshape(-1)


def _excess(frequencies: np.ndarray, totals: np.ndarray, settings: Settings) -> ExcessSpectrum | None:
    """None for a PSD without any power."""
    assert settings.fsample
    if not settings.radiometers:  # undo a high-pass filter
        totals = np.where(np.arange(totals.size) < totals.argmax(), totals.max(), totals)
    usable = (frequencies > 0) & (totals > 0)
    if not usable.any():
        return None
    table, nyquist = (frequencies[usable], totals[usable]), settings.fsample / 2
    if settings.radiometers:
        return ExcessSpectrum(*table, float(extrapolate(np.array(nyquist), *table)), RADIOMETER_MARGIN)
    band = np.linspace(min(1, nyquist), min(10, nyquist), 1000)
    return ExcessSpectrum(*table, float(extrapolate(band, *table).min()), BOLOMETER_MARGIN)


def _tables(names: Sequence[str], psds: Sequence[Any]) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """The frequencies, and each detector's start times and rows of values."""
    labels = ("npsd", "psdstarts", "psdfreqs", "psdvals")
    counts, starts, frequencies, values = (numbers(label, each) for label, each in zip(labels, psds, strict=True))
    if counts.size != len(names) or np.any(counts < 0) or np.any(counts % 1):
        raise InputError(f"npsd must hold a count of PSDs for each of the {len(names)} detectors.")
    edges = np.concatenate([[0], np.cumsum(counts)]).astype(int)
    if starts.size < edges[-1] or (edges[-1] and values.size != edges[-1] * frequencies.size):
        raise InputError(
            f"npsd adds up to {edges[-1]} PSDs of {frequencies.size} frequencies, but psdstarts has {starts.size} "
            f"values and psdvals {values.size}. Make them agree."
        )
    if not (np.all(np.diff(frequencies) > 0) and np.all(np.isfinite(frequencies) & (frequencies >= 0))):
        raise InputError("psdfreqs must be finite frequencies that rise from zero or above.")
    rows = values[: edges[-1] * frequencies.size].reshape(edges[-1], frequencies.size)
    return frequencies.astype(float), [
        (starts[a:b], rows[a:b].astype(float)) for a, b in zip(edges, edges[1:], strict=False)
    ]


def detectors_from_arrays(
    settings: Settings, names: Sequence[str], weights: Any, psds: Sequence[Any], period_times: np.ndarray
) -> list[Detector]:
    """`psds` is (npsd, psdstarts, psdfreqs, psdvals). A period takes the last PSD that starts at or before it."""
    assert settings.fsample
    weights = numbers("weights", weights)
    if weights.size != len(names):
        raise InputError(f"weights has {weights.size} values for {len(names)} detectors. Give one each.")
    from_file = read_spectra(settings.file_spectrum, names) if settings.kfilter and settings.file_spectrum else None
    needed = from_file is None and (settings.kfilter or settings.noise_weights_from_psd)
    frequencies, tables = _tables(names, psds)
    spectra: dict[bytes, ExcessSpectrum | None] = {}  # equal PSDs share one filter
    detectors = []
    for name, weight, (starts, rows) in zip(names, weights.tolist(), tables, strict=True):
        if not 0 <= weight < np.inf:
            raise InputError(f"Detector {name!r} has weight {weight}. A weight is 1/σ², or 0 to skip the detector.")
        if weight and not np.all(np.isfinite(rows) & (rows >= 0)):
            raise InputError(f"Detector {name!r} has a PSD with negative or non-finite values. Correct psdvals.")
        if weight and (not np.isfinite(starts).all() or np.any(np.diff(starts) < 0)):
            raise InputError(
                f"Detector {name!r} has PSD start times that are not finite and in order. Correct psdstarts."
            )
        noise = [Noise(weight**-0.5 if weight else np.inf)]
        if weight and from_file:
            noise = [from_file[name]]
        elif weight and needed and period_times.size:
            if not starts.size:
                raise InputError(
                    f"Detector {name!r} has no PSD, which kfilter and noise_weights_from_psd need. Add one."
                )
            chosen, given, noise = np.maximum(np.searchsorted(starts, period_times, "right") - 1, 0), noise[0], []
            for period in np.flatnonzero(np.diff(chosen, prepend=-1)).tolist():
                row = rows[chosen[period]]
                if (key := row.tobytes()) not in spectra:
                    spectra[key] = _excess(frequencies, row, settings)
                spectrum = spectra[key]
                if spectrum is None:
                    raise InputError(
                        f"Detector {name!r} has a PSD that is all zero. Correct it, or give the detector weight 0."
                    )
                sigma = (
                    (spectrum.white_level * settings.fsample) ** 0.5 if settings.noise_weights_from_psd else given.sigma
                )
                if not noise or noise[-1].spectrum is not spectrum:
                    noise.append(replace(given, sigma=sigma, spectrum=spectrum, first_period=period))
        detectors.append(Detector(name, tuple(noise)))
    return detectors
