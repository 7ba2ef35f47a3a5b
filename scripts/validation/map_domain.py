"""Sections 7.1 and 8 at 1/16 scale: baseline length, destriping resolution, masks and split-mode."""

import itertools
from argparse import Namespace

import healpy
import numpy as np
from matplotlib.figure import Figure
from runs import SHORT, Runner, rms

from madam.simulate import sky
from madam.simulate.survey import read_survey

# Table 1's CG steps by baseline length in seconds; None where the paper lists no run.
WITHOUT_PRIOR = {3600: 17, 600: 17, 60: 17, 20: None, 10: 30, 5: None, 2.5: 87, 1.25: 131}
LONG_MINUTES = (60, 45, 35, 30, 25, 20, 17)
WITH_PRIOR = {60: 17, 10: 24, 2.5: 30, 1.25: 32, 0.625: 33}
# Table 2: signal error and CRN in I, by nside_cross / nside_map and the masked percentage.
TABLE_2 = {(1, 0): (0.264, 3.46), (1, 5): (0.076, 3.50), (2, 0): (0.153, 3.58), (4, 0): (0.045, 3.68)}
CROSS_STEPS = {1 / 4: 33, 1: 33, 2: 35, 4: 35}  # Table 1, by the same ratio
SPLIT_GIGABYTES = {1: 102.1, 2: 55.1, 4: 29.9, 8: 16.7, 61: 5.7}


def sixteenth(options: Namespace) -> Runner:
    return Runner(options.work.absolute(), options.ranks, 16, {"sky_nside": 256})


def baseline_length(options: Namespace) -> list[list]:
    runner, figure = sixteenth(options), Figure(figsize=(11, 3.8), layout="constrained")
    rows: list[list] = [["baseline (s)", "prior", "steps", "paper's steps", "CRN in I (µK)", "in Q"]]
    every, long = figure.subplots(1, 2)
    for label, lengths, settings in (
        ("none", WITHOUT_PRIOR, {}),
        ("stream", WITH_PRIOR, {"kfilter": True}),
        ("period", {0.625: None}, {"kfilter": True, "prior_span": "period"}),
    ):
        results = [runner.residuals(base_first=f"{length} s", **settings)[0] for length in lengths]
        rows += [
            [length, label, each.steps, steps or "", *rms(each, "correlated")[:2]]
            for (length, steps), each in zip(lengths.items(), results, strict=True)
        ]
        variances = np.array([each.variances()["correlated"] for each in results])
        for k, colour in enumerate(("C0", "C1")):
            style = {"none": ".:", "stream": ".-", "period": "x"}[label]
            every.loglog(list(lengths), variances[:, k], style, color=colour, label=f"{'IQ'[k]}, prior: {label}")
    # The paper's baselines ran on across repointings, as they do here within one long period.
    one_period, survey = runner.work / "one_period.txt", read_survey(runner.simulator)
    one_period.write_text(f"1\n1 {survey.periods * survey.period_samples}\n")
    for label, settings in (("restart each hour", {}), ("run across repointings", {"file_pntperiod": str(one_period)})):
        results = [runner.residuals(base_first=f"{60 * minutes} s", **settings)[0] for minutes in LONG_MINUTES]
        long.plot(
            LONG_MINUTES, [each.variances()["correlated"][0] for each in results], ".-", label=f"baselines {label}"
        )
        rows.append(
            [
                f"{LONG_MINUTES} min",
                f"none; {label}",
                "",
                "",
                ", ".join(rms(each, "correlated")[0] for each in results),
                "",
            ]
        )
    long.legend(fontsize=8)
    every.set(xlabel="baseline length (s)", ylabel="CRN variance (µK²)")
    long.set(xlabel="baseline length (min)", ylabel="CRN variance in I (µK²)")
    every.legend(ncols=3, fontsize=8)
    figure.savefig(options.figures / "baseline_length.png", dpi=90)
    return rows


def galactic_mask(runner: Runner, percent: int) -> str:
    galaxy = sky.galaxy(read_survey({"scale": 16})).reshape(12 * 32**2, -1).mean(axis=1)
    path = runner.work / f"mask{percent}.fits"
    path.parent.mkdir(parents=True, exist_ok=True)
    kept = galaxy < np.percentile(galaxy, 100 - percent)
    healpy.write_map(path, kept, nest=True, coord="E", dtype=np.int16, overwrite=True)
    return str(path)


def pixel_model(options: Namespace) -> list[list]:
    runner = sixteenth(options)
    rows: list[list] = [["pixel_model", "mask", "steps", "signal error in I (µK)", "in Q", "CRN in I (µK)"]]
    for model, percent in itertools.product(("constant", "sloped"), (0, 5)):
        settings = SHORT | ({"file_inmask": galactic_mask(runner, percent)} if percent else {})
        result = runner.residuals(with_signal=True, **settings | ({"pixel_model": model} if model == "sloped" else {}))[
            0
        ]
        rows.append(
            [model, f"{percent} %", result.steps, *rms(result, "signal_error")[:2], rms(result, "correlated")[0]]
        )
    return rows


def resolution_and_mask(options: Namespace) -> list[list]:
    runner = sixteenth(options)
    rows: list[list] = [
        [
            "nside_cross",
            "mask",
            "steps",
            "paper",
            "signal error in I (µK)",
            "paper",
            "CRN in I (µK)",
            "paper",
            "CRN + 2 × covariance with white (µK²)",
        ]
    ]
    curves = {}
    for ratio, percent in [(1 / 8, 0), (1 / 4, 0), *TABLE_2]:
        settings = SHORT | ({} if ratio == 1 else {"nside_cross": int(32 * ratio)})
        if percent:
            settings["file_inmask"] = galactic_mask(runner, percent)
        result = runner.residuals(with_signal=True, **settings)[0]
        parts = {name: values[0] for name, values in result.variances().items()}
        excess, paper = parts["correlated"] + 2 * parts["covariance"], TABLE_2.get((ratio, percent), ("", ""))
        rows.append(
            [
                int(32 * ratio),
                f"{percent} %",
                result.steps,
                "" if percent else CROSS_STEPS.get(ratio, ""),
                rms(result, "signal_error")[0],
                paper[0],
                rms(result, "correlated")[0],
                paper[1],
                f"{excess:.0f}",
            ]
        )
        if not percent:
            curves[32 * ratio] = parts["signal_error"], parts["correlated"], parts["covariance"], excess
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.semilogx(
        list(curves),
        list(curves.values()),
        ".-",
        base=2,
        label=["signal error", "CRN", "covariance with white", "CRN + 2 × covariance"],
    )
    axes.axhline(0, color="0.5", linewidth=0.7)
    axes.set(xlabel="nside_cross (the map has 32)", ylabel="variance in I (µK²)")
    axes.legend()
    figure.savefig(options.figures / "resolution.png", dpi=90)
    return rows


def split_mode(options: Namespace) -> list[list]:
    rows: list[list] = [["chunks", "CRN in I (µK)", "in Q", "peak memory (GB)", "estimate", "paper's, at full size"]]
    noise, memory = [], []
    for chunks, paper in SPLIT_GIGABYTES.items():
        result, run = sixteenth(options).residuals(**SHORT | ({"noloops_time": chunks} if chunks > 1 else {}))
        sizes = f"{run.gigabytes:.2f}", f"{run.estimated_gigabytes():.2f}"
        rows.append([chunks, *rms(result, "correlated")[:2], *sizes, paper])
        noise.append(result.variances()["correlated"][:2])
        memory.append((run.gigabytes, paper))
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogx(list(SPLIT_GIGABYTES), np.divide(noise, noise[0]), ".-", label=["I", "Q"])
    right.loglog(list(SPLIT_GIGABYTES), np.divide(memory, memory[0]), ".-", label=["here", "the paper, at full size"])
    for axes, quantity in ((left, "CRN variance"), (right, "peak memory")):
        axes.set(xlabel="chunks", ylabel=f"{quantity}, relative to one chunk")
        axes.legend()
    figure.savefig(options.figures / "split_mode.png", dpi=90)
    return rows
