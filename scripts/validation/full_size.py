"""The paper's 488 days: 1.3e10 samples at nside 512, and the rehearsal at 1/4 scale."""

from argparse import Namespace

import numpy as np
from runs import NOISE, SHORT, SKY, Run, Runner, rms

RECOMPUTED = SHORT | {"recompute_pointing": "always"}
LOOSE = {"cglimit": 1e-6}  # saves over half of the steps; the rehearsal shows what it costs
COSTS = ["steps", "peak memory (GB)", "CPU hours"]


def costs(run: Run) -> list:
    return [run.steps, f"{run.gigabytes:.1f}", f"{run.cpu_hours:.2f}"]


def rehearsal(options: Namespace) -> list[list]:
    rows: list[list] = [["run", *COSTS, "CRN in I (µK)", "in Q", "in U"]]
    for title, settings in (
        ("pointing recomputed", RECOMPUTED),
        ("pointing stored, cglimit = 1e-6", SHORT | LOOSE),
    ):
        result, run = Runner(options.work.absolute(), options.ranks, 4).residuals(**settings)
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
    result, run = Runner(options.work.absolute(), options.ranks, 1).residuals(**RECOMPUTED | LOOSE)
    return [
        ["", *COSTS, "CRN in I (µK)", "in Q", "in U"],
        ["here", *costs(run), *rms(result, "correlated")],
        ["paper", 33, 102.1, 5.91, 3.46, 4.93, ""],
    ]
