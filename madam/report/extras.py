"""The report's sections on templates and common modes, from the summary."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from madam.report.figures import png
from madam.report.markup import section

AXES = {"azimuth": ("place across the azimuth's range", 1), "plate": ("the plate's angle, in degrees", 360)}


def _against_angles(leftovers: dict[str, Any], names: list[str]) -> bytes:
    figure = Figure(figsize=(6 * len(names), 3.6), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        label, span = AXES[name]
        for key, title, style in (
            ("before", "fitted, and left", "C3.-"),
            ("after", "left", "C0.-"),
            ("white", "white noise", "k--"),
        ):
            values = np.array(leftovers[name][key], float)
            axes.semilogy(
                span * (np.arange(values.size) + 0.5) / values.size,
                np.where(values > 0, values, np.nan),
                style,
                label=title,
            )
        axes.set(xlabel=label, ylabel="rms of the mean, over a sample's sigma")
    axes.legend()
    return png(figure)


def _correlation(correlation: dict[str, Any]) -> bytes:
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    names = correlation["detectors"]
    for axes, key, title in zip(
        figure.subplots(1, 2), ("before", "after"), ("With the streams", "Without them"), strict=True
    ):
        image = axes.imshow(np.array(correlation[key], float), "RdBu_r", vmin=-1, vmax=1)
        axes.set(title=title, xticks=[])
        axes.set_yticks(range(len(names)), names, parse_math=False, fontsize=7)
    figure.colorbar(image, label="correlation")
    return png(figure)


def _largest_scales(entries: list[dict[str, Any]], unit: str) -> bytes:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for k, component in enumerate(dict.fromkeys(each["component"] for each in entries)):
        own = [
            [each[key] for key in ("degree", "error", "white_error")]
            for each in entries
            if each["component"] == component
        ]
        degrees, errors, white = np.array(own, float).T
        axes.semilogy(degrees, errors, f"C{k}.-", label=component)
        axes.semilogy(degrees, white, f"C{k}--")
    for each in (each for each in entries if "held" in each):
        axes.plot(float(each["degree"]), float(each["error"]), "kx", markersize=9)
    width = max(float(each["size"]) for each in entries)
    axes.set_xlabel(f"degree of the polynomial, across a field of {width:.3g}°")
    axes.set_ylabel(f"rms error, {unit}" if unit else "rms error", parse_math=False)
    axes.legend()
    return png(figure)


def sections(solve: dict[str, Any], unit: str) -> Iterator[str]:
    if entries := solve.get("largest_scales"):
        caption = (
            "What all the polynomials of each degree add to the map's error. Dashed lines are for white noise alone. "
            "At a cross, the data do not measure all of them, and the true error is larger."
        )
        yield section("Errors of the largest scales", _largest_scales(entries, unit), caption)
    leftovers = solve.get("leftovers", {})
    if names := [name for name in AXES if name in leftovers]:
        caption = (
            "What is left should lie near the white noise. If it does not, raise azimuth_order or plate_harmonics."
        )
        yield section("Residual against azimuth and plate angle", _against_angles(leftovers, names), caption)
    if "correlation" in leftovers:
        caption = (
            "Of the residual samples. The right picture should be white off its diagonal; if not, raise common_modes."
        )
        yield section("The detectors' correlation", _correlation(leftovers["correlation"]), caption)
