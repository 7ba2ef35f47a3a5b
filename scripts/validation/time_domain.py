"""Sections 4.3, 7.2 and 7.3 at 1/16 scale: gaps, and the residual's spectra in time and on the sky."""

from argparse import Namespace

import numpy as np
from map_domain import sixteenth
from matplotlib.figure import Figure
from runs import NOISE, SHORT

import madam
from madam import analysis
from madam.formats.simulator import simulated_timelines
from madam.pointing.grid import Healpix
from madam.simulate.survey import read_survey


def spectra(options: Namespace) -> list[list]:
    runner, figure = sixteenth(options), Figure(figsize=(11, 3.8), layout="constrained")
    survey = read_survey(runner.simulator)
    source = simulated_timelines(survey, NOISE)
    noise = np.array([source.signal(d, 0, 128 * survey.period_samples) for d in range(4)])
    in_time, on_sky = figure.subplots(1, 2)
    frequencies, power = analysis.time_spectrum(noise, source.fsample)
    white = survey.sigma**2 / source.fsample
    approximation = analysis.approximate_residual_spectrum(white, source.detectors[0].noise[0].spectrum(frequencies))
    in_time.loglog(frequencies, power / white, "k--", label="input noise")
    in_time.loglog(frequencies, approximation / white, "k-.", label="analytical approximation")
    for settings in ({"base_first": "3600 s"}, {"base_first": "60 s"}, SHORT):
        result, run = runner.residuals(**settings)
        length = round(float(settings["base_first"].split()[0]) * source.fsample)
        baselines = np.array(list(madam.read_baselines(run.folder / "baselines.fits").values()))[
            :, : noise.shape[1] // length
        ]
        power = analysis.time_spectrum(noise - baselines.repeat(length, axis=1), source.fsample)[1]
        label = settings["base_first"] + (", prior" if "kfilter" in settings else "")
        in_time.loglog(frequencies, power / white, label=label)
        on_sky.loglog(np.arange(2, 65), analysis.angular_spectra(result.correlated)[0, 2:], label=f"CRN, {label}")
    on_sky.loglog(np.arange(2, 65), analysis.angular_spectra(result.white)[0, 2:], "k--", label="binned white noise")
    in_time.set(xlabel="frequency (Hz)", ylabel="residual PSD / white level")
    on_sky.set(xlabel="ℓ", ylabel="TT Cℓ (µK² sr)")
    in_time.legend(fontsize=8)
    on_sky.legend(fontsize=8)
    figure.savefig(options.figures / "spectra.png", dpi=90)
    chosen = [np.abs(np.log(frequencies / each)).argmin() for each in (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.2)]
    return [
        ["frequency (Hz)", *(f"{frequencies[k]:.2g}" for k in chosen)],
        ["residual / approximation", *(f"{power[k] / approximation[k]:.2f}" for k in chosen)],
    ]


def gaps(options: Namespace) -> list[list]:
    """At the full sampling rate, which the 12-sample gaps need, on a short survey at nside 32."""
    survey = read_survey({"scale": 16, "fsample": 76.8, "periods": 48, "period_seconds": 600})
    source = simulated_timelines(survey, NOISE)
    total = source.period_edges[-1]
    pixels, q, u = (
        np.array(each) for each in zip(*(source.pointing(d, 0, total, Healpix(32))[:3] for d in range(4)), strict=True)
    )
    signal, psi = np.array([source.signal(d, 0, total) for d in range(4)]), np.arctan2(u, q) / 2
    pattern = np.zeros(survey.period_samples, bool)  # the second minute of every period
    pattern[4608 + 1920 : 4608 + 2688] = True  # 10 s
    for first in 4608 + 180 + 280 * np.arange(16):
        pattern[first : first + 12] = True
    missing = np.tile(pattern, survey.periods)

    def baselines(signal: np.ndarray, kept: np.ndarray | slice) -> np.ndarray:
        noise = {"sigma": survey.sigma, "fknee": survey.fknee, "slope": survey.slope, "fmin": survey.fmin}
        result = madam.make_maps(
            signal[:, kept], pixels=pixels[:, kept], psi=psi[:, kept], fsample=76.8, nside_map=32, **noise, **SHORT
        )
        return 1e3 * result.baselines["det0"].repeat(48)

    whole, flagged = baselines(signal, slice(None)), baselines(np.where(missing, np.nan, signal), slice(None))
    joined = np.full(total, np.nan)
    joined[~missing] = baselines(signal, ~missing)[: total - missing.sum()]
    starts = 4608 + survey.period_samples * np.arange(survey.periods)
    steps = np.abs(whole[starts + 2688] - whole[starts + 1919])
    start = starts[np.argsort(steps)[3 * steps.size // 4]]  # the figure shows a gap that the noise drifts across
    minute, figure = slice(start, start + 4608), Figure(figsize=(11, 3.4), layout="constrained")
    axes, seconds = figure.subplots(), np.arange(4608) / 76.8
    axes.fill_between(seconds, 0, 1, where=missing[minute], color="0.88", transform=axes.get_xaxis_transform())
    for values, label, width in (
        (whole, "all the data", 2.5),
        (flagged, "gaps flagged", 1),
        (joined, "joined end to end", 1),
    ):
        axes.plot(seconds, values[minute], label=label, linewidth=width)
    axes.set(xlabel="time (s)", ylabel="baseline (mK)")
    axes.legend()
    figure.savefig(options.figures / "gaps.png", dpi=90)
    beside = starts[:, None] + np.r_[1690:1920, 2688:2918]
    errors = (f"{1e3 * np.sqrt(np.nanmean((each - whole)[beside] ** 2)):.0f}" for each in (flagged, joined))
    return [["", "gaps flagged", "joined end to end"], ["rms change within 3 s of the 48 long gaps (µK)", *errors]]
