"""The paper's analysis of residual error (sections 6 to 8). This module is public; see docs/python.md."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import madam

__all__ = ["Residuals", "angular_spectra", "approximate_residual_spectrum", "split_residual", "time_spectrum"]


@dataclass(frozen=True)
class Residuals:
    """The three parts of (destriped map − binned noiseless map): NESTED (components, pixels), NaN where unsolved.

    The data do not fix the mean of I, so it is removed from the first and last.
    """

    signal_error: np.ndarray
    white: np.ndarray  # binned white noise
    correlated: np.ndarray  # CRN: the destriped noise less the binned white noise
    steps: int  # of CG, on the noise

    def variances(self) -> dict[str, np.ndarray]:
        """Per component, over the solved pixels. The total is the first three plus twice the covariance."""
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
    """Map these groups of TOD components apart; the other arguments are `madam.run`'s.

    Without `signal`, the signal error is zero and one solve is saved. No files are written.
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
    """C_ℓ up to 2 nside of a NESTED map: rows TT, or TT, EE and BB.

    Unsolved pixels count as zero, and power is divided by the sky fraction.
    """
    import healpy

    sky = np.atleast_2d(sky)
    seen = sky[0] > -1e30
    ring = healpy.reorder(np.where(seen, sky, 0), n2r=True)
    spectra = healpy.anafast(ring, lmax=2 * healpy.npix2nside(seen.size), iter=1)
    return np.atleast_2d(spectra)[:3] / seen.mean()


def time_spectrum(tod: np.ndarray, fsample: float, bins: int = 60) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and two-sided PSD of (..., samples), averaged over the rows and in logarithmic bins."""
    from scipy.signal import periodogram

    frequencies, power = periodogram(np.atleast_2d(tod), fsample, "hann")
    power = power.reshape(-1, frequencies.size).mean(axis=0) / 2
    edges = np.unique(np.geomspace(2, frequencies.size - 1, bins + 1).astype(int))
    frequencies, power = (np.add.reduceat(each, edges)[:-1] / np.diff(edges) for each in (frequencies, power))
    return frequencies, power


def approximate_residual_spectrum(white: float, correlated: np.ndarray) -> np.ndarray:
    """P_wn² / (P_wn + P_oof): what destriping leaves at very short baselines and very many hits (section 7.2)."""
    return white**2 / (white + correlated)
