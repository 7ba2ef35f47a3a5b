"""The paper's analysis of residual error (sections 6 to 8). This module is public; see docs/api.md."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import madam

__all__ = ["Residuals", "angular_spectra", "approximate_residual_spectrum", "split_residual", "time_spectrum"]


@dataclass(frozen=True)
class Residuals:
    """The error of a destriped map, in the paper's three parts.

    The error is the destriped map less the binned map of the sky alone. Each part is a NESTED array of shape
    (components, pixels), with NaN where a pixel is unsolved. The data do not fix the mean of I, so it is removed from
    the first part and the last.

    Attributes:
        signal_error: What destriping does to the sky alone, because the sky varies within pixels.
        white: The binned white noise.
        correlated: The correlated residual noise (CRN): the destriped noise less the binned white noise.
        steps: How many steps the solver took on the noise.
    """

    signal_error: np.ndarray
    white: np.ndarray
    correlated: np.ndarray
    steps: int

    def variances(self) -> dict[str, np.ndarray]:
        """Each component's variance over the solved pixels, under the names of the three parts.

        The entry "covariance" is that of the white and the correlated part. The total variance is the sum of the
        three, plus twice that.
        """
        parts = {name: np.nanmean(getattr(self, name) ** 2, axis=1) for name in ("signal_error", "white", "correlated")}
        return parts | {"covariance": np.nanmean(self.white * self.correlated, axis=1)}


def _solved(sky: np.ndarray | None) -> np.ndarray:
    assert sky is not None
    return np.where(sky < -1e30, np.nan, sky)


def _without_monopole(sky: np.ndarray) -> np.ndarray:
    sky[0] -= np.nanmean(sky[0])
    return sky


def split_residual(
    parameters: str | os.PathLike | None = None,
    *,
    signal: Sequence[str] = ("cmb", "galaxy"),
    white: Sequence[str] = ("white",),
    correlated: Sequence[str] = ("oof",),
    **settings: Any,
) -> Residuals:
    """Map the sky and the noise of a simulation apart, to find the three parts of the map's error.

    No maps are written.

    Args:
        parameters: A parameter file, as for `madam.run`.
        signal: The components of the data that are sky. With none, the signal error is zero and one solve is saved.
        white: The components that are white noise.
        correlated: The components that are correlated noise.
        settings: Any keys of a parameter file, and `comm`, as for `madam.run`.
    """
    from madam.products.outputs import KINDS

    quiet: dict[str, Any] = {key: None for keys in KINDS.values() for key in keys[:2] if key}
    quiet |= {"write_map": False, "write_tod": False, "file_covmat": None, "noise_realisations": 0}

    def mapped(components: Sequence[str], **changes: Any) -> madam.Result:
        return madam.run(parameters, keep=["maps"], **(settings | quiet | changes), tod=list(components))

    noise, binned_white = mapped([*white, *correlated]), _solved(mapped(white, kfirst=False).binned)
    error = 0 * binned_white
    if signal:
        sky = mapped(signal)
        error = _without_monopole(_solved(sky.destriped) - _solved(sky.binned))
    return Residuals(
        error, binned_white, _without_monopole(_solved(noise.destriped) - binned_white), len(noise.residuals)
    )


def angular_spectra(sky: np.ndarray) -> np.ndarray:
    """The angular power spectra of a map, from ℓ = 0 to 2 nside. The rows are TT, or TT, EE and BB.

    Unsolved pixels count as zero, and the power is divided by the sky fraction.

    Args:
        sky: A NESTED map of I, or of I, Q and U.
    """
    import healpy

    sky = np.atleast_2d(sky)
    seen = sky[0] > -1e30
    ring = healpy.reorder(np.where(seen, sky, 0), n2r=True)
    spectra = healpy.anafast(ring, lmax=2 * healpy.npix2nside(seen.size), iter=1)
    return np.atleast_2d(spectra)[:3] / seen.mean()


def time_spectrum(tod: np.ndarray, fsample: float, bins: int = 60) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies, and the two-sided power spectral density, of timelines.

    Args:
        tod: Timelines of shape (..., samples). Their spectra are averaged.
        fsample: The sampling rate, in Hz.
        bins: The most bins to average the spectrum in. They are spaced logarithmically.
    """
    from scipy.signal import periodogram

    frequencies, power = periodogram(np.atleast_2d(tod), fsample, "hann")
    power = power.reshape(-1, frequencies.size).mean(axis=0) / 2
    edges = np.unique(np.geomspace(2, frequencies.size - 1, bins + 1).astype(int))
    frequencies, power = (np.add.reduceat(each, edges)[:-1] / np.diff(edges) for each in (frequencies, power))
    return frequencies, power


def approximate_residual_spectrum(white: float, correlated: np.ndarray) -> np.ndarray:
    """The spectrum that destriping leaves with very short baselines and very many hits: white² / (white + correlated).

    This is the approximation in section 7.2 of the paper.

    Args:
        white: The power spectral density of the white noise.
        correlated: That of the correlated noise, at each frequency.
    """
    return white**2 / (white + correlated)
