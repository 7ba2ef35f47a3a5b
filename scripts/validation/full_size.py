"""The paper's 488 days: 1.3e10 samples at nside 512, and the rehearsal at 1/4 scale."""

from argparse import Namespace
from pathlib import Path

import numpy as np
from map_domain import sixteenth
from matplotlib.figure import Figure
from runs import NOISE, SHORT, SKY, Run, Runner, rms

from madam import analysis
from madam.report.skies import SeenMap

RECOMPUTED = SHORT | {"recompute_pointing": "always"}
COSTS = ["steps", "peak memory (GB)", "estimate", "CPU hours"]


def costs(run: Run) -> list:
    return [run.steps, f"{run.gigabytes:.1f}", f"{run.estimated_gigabytes():.1f}", f"{run.cpu_hours:.2f}"]


def rehearsal(options: Namespace) -> list[list]:
    result, run = Runner(options.work.absolute(), options.ranks, 4).residuals(**RECOMPUTED)
    return [["", *COSTS, "CRN in I (µK)", "in Q", "in U"], ["1/4 scale", *costs(run), *rms(result, "correlated")]]


def first_guess(options: Namespace) -> list[list]:
    """At 1/16 scale, stopped early, with and without a start from 1 h baselines."""
    runner = sixteenth(options)
    guess = {"file_base_guess": str(runner.run(NOISE, base_first="3600 s").folder / "baselines.fits")}
    cases = {"converged": {}, "from zero": {"cglimit": 1e-6}, "from the guess": guess | {"cglimit": 1e-6}}
    results = {title: runner.residuals(**SHORT | settings)[0] for title, settings in cases.items()}
    return [
        ["", "steps", "CRN in I (µK)"],
        *([title, each.steps, rms(each, "correlated")[0]] for title, each in results.items()),
    ]


def long_baselines(options: Namespace) -> list[list]:
    runner = Runner(options.work.absolute(), options.ranks, 1)
    run, white = runner.run(SKY + NOISE, base_first="1 h"), np.nanmean(runner.white()[0] ** 2)
    return [
        ["", *COSTS, "white-noise variance in I (µK²)"],
        ["here", *costs(run), f"{white:.0f}"],
        ["paper", 17, 7.1, "", 3.03, 2478],
    ]


def draw_residual(result: analysis.Residuals, path: Path) -> None:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    on_sky, spectra = figure.subplots(1, 2)
    crn = result.correlated[:1]
    image = on_sky.imshow(SeenMap(512, np.arange(crn.size), crn).picture().values, cmap="RdBu_r", vmin=-10, vmax=10)
    on_sky.set_axis_off()
    figure.colorbar(image, location="left", shrink=0.7, label="CRN in I (µK)")
    for name, sky, style in (("CRN", result.correlated, "-"), ("binned white noise", result.white, ":")):
        power = analysis.angular_spectra(sky)[:2, 2:]
        for k, kind in enumerate(("TT", "EE")):
            spectra.loglog(2 + np.arange(power.shape[1]), power[k], style, color=f"C{k}", label=f"{name}, {kind}")
    spectra.set(xlabel="ℓ", ylabel="Cℓ (µK² sr)")
    spectra.legend(fontsize=8)
    figure.savefig(path, dpi=90)


def short_baselines(options: Namespace) -> list[list]:
    runner = Runner(options.work.absolute(), options.ranks, 1)
    result, run = runner.residuals(**RECOMPUTED)
    draw_residual(result, options.figures / "full_size.png")
    return [
        ["", *COSTS, "CRN in I (µK)", "in Q", "in U"],
        ["here", *costs(run), *rms(result, "correlated")],
        ["paper", 33, 102.1, "", 5.91, 3.46, 4.93, ""],
    ]
