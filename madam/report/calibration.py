"""The report's sections on gains and sky templates, from the summary."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from madam.report.figures import png
from madam.report.markup import section

MOST_NAMES = 40  # along an axis


def _gains(gains: dict[str, Any]) -> bytes:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    axes = figure.subplots()
    lines = []
    for own in gains.values():
        values, errors = (np.array(own[key], float) for key in ("values", "errors"))
        numbers = 1 + int(own["every"]) * np.arange(values.size)
        lines += axes.plot(numbers, values, ".-", linewidth=0.8, markersize=2)
        axes.fill_between(
            numbers, values - errors, values + errors, color=lines[-1].get_color(), alpha=0.25, linewidth=0
        )
    axes.set(xlabel="run of gain_periods", ylabel="gain")
    for label in axes.legend(lines, list(gains), loc="upper left", bbox_to_anchor=(1, 1), fontsize=8).get_texts():
        label.set_parse_math(False)
    return png(figure)


def _amplitudes(amplitudes: dict[str, Any]) -> bytes:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    axes = figure.subplots()
    values, errors = (np.array([each[key] for each in amplitudes.values()], float).T for key in ("values", "errors"))
    for number, own in enumerate(zip(values, np.where(np.isfinite(errors), errors, 0), strict=True), 1):
        axes.errorbar(np.arange(len(amplitudes)), *own, fmt="o", markersize=3, label=f"template {number}")
    if len(amplitudes) <= MOST_NAMES:
        axes.set_xticks(range(len(amplitudes)), list(amplitudes), parse_math=False, rotation=90)
    axes.axhline(0, color="0.7", linewidth=0.8)
    axes.set(ylabel="amplitude")
    axes.legend()
    return png(figure)


def sections(solve: dict[str, Any]) -> Iterator[str]:
    entry = solve.get("calibration", {})
    if gains := entry.get("gains"):
        error = entry.get("scale_error")
        scale = f"The orbital dipole sets their scale to {float(error):.1e}." if error else "Their mean is held at 1."
        yield section("Gains", _gains(gains), f"The bands are their errors. {scale}")
    if amplitudes := entry.get("sky_amplitudes"):
        yield section("Amplitudes of the sky templates", _amplitudes(amplitudes), "Those of each template sum to zero.")
