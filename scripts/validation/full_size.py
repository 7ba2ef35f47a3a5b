"""The paper's 488 days: 1.3e10 samples at nside 512, and the rehearsal at 1/4 scale."""

from argparse import Namespace

import numpy as np
from runs import NOISE, SHORT, SKY, Run, Runner, rms

RECOMPUTED = SHORT | {"recompute_pointing": "always"}
COSTS = ["steps", "peak memory (GB)", "CPU hours"]


def costs(run: Run) -> list:
    return [run.steps, f"{run.gigabytes:.1f}", f"{run.cpu_hours:.2f}"]


def warm_start(runner: Runner) -> dict:
    """A cheap first guess from the same data, and a looser limit. The rehearsal shows what that costs."""
    rough = runner.run(NOISE, base_first="60 s", nside_map=max(32 // runner.scale, 2), file_base="!baselines.fits")
    return {"file_base_guess": str(rough.folder / "baselines.fits"), "cglimit": 1e-6}


def rehearsal(options: Namespace) -> list[list]:
    rows: list[list] = [["run", *COSTS, "CRN in I (µK)", "in Q", "in U"]]
    quarter, sixteenth = (Runner(options.work.absolute(), options.ranks, scale) for scale in (4, 16))
    cases = {
        "1/4 scale, pointing recomputed": (quarter, RECOMPUTED),
        "1/16 scale": (sixteenth, SHORT),
        "1/16 scale, warm start": (sixteenth, SHORT | warm_start(sixteenth)),
    }
    for title, (runner, settings) in cases.items():
        result, run = runner.residuals(**settings)
        rows.append([title, *costs(run), *rms(result, "correlated")])
    return rows


def long_baselines(options: Namespace) -> list[list]:
    runner = Runner(options.work.absolute(), options.ranks, 1)
    run, white = runner.run(SKY + NOISE, base_first="1 h"), np.nanmean(runner.white()[0] ** 2)
    return [
        ["", *COSTS, "white-noise variance in I (µK²)"],
        ["here", *costs(run), f"{white:.0f}"],
        ["paper", 17, 7.1, 3.03, 2478],
    ]


def short_baselines(options: Namespace) -> list[list]:
    runner = Runner(options.work.absolute(), options.ranks, 1)
    result, run = runner.residuals(**RECOMPUTED | warm_start(runner))
    return [
        ["", *COSTS, "CRN in I (µK)", "in Q", "in U"],
        ["here", *costs(run), *rms(result, "correlated")],
        ["paper", 33, 102.1, 5.91, 3.46, 4.93, ""],
    ]
