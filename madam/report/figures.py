"""The report's pictures, as PNG bytes."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from madam.products import baseline_file
from madam.report.pictures import ShownMap, draw_coordinates

STOKES = "IQU"
MOST_CURVES = 8


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def colour_range(sky: ShownMap) -> list[tuple[float, float]]:
    """Symmetric about each component's median, and not set by a few bright pixels."""
    middles = np.nanmedian(sky.values, axis=1)
    widths = np.nanpercentile(np.abs(sky.values - middles[:, None]), 98, axis=1)
    return [(middle - (width or 1), middle + (width or 1)) for middle, width in zip(middles, widths, strict=True)]


def maps(
    skies: Sequence[tuple[str, ShownMap, int]],
    unit: str,
    ranges: Sequence[tuple[float, float]],
    colours: str = "RdBu_r",
) -> bytes:
    """One panel for each (title, sky, component)."""
    figure = Figure(figsize=(min(12, 6 * len(skies)), 3.6 if len(skies) > 2 else 4.8), layout="constrained")
    for axes, (title, sky, component), (low, high) in zip(
        figure.subplots(1, len(skies), squeeze=False)[0], skies, ranges, strict=True
    ):
        picture = sky.picture()
        image = axes.imshow(picture.values[component], cmap=colours, vmin=low, vmax=high, interpolation="antialiased")
        image.set_cmap(image.get_cmap().with_extremes(bad="#d9dde1"))
        axes.set_title(title)
        draw_coordinates(axes, picture)
        bar = figure.colorbar(image, ax=axes, orientation="horizontal", shrink=0.7, aspect=30)
        bar.formatter.set_powerlimits((-2, 4))  # type: ignore[attr-defined]
        bar.set_label(unit, parse_math=False)
    return png(figure)


def components(sky: ShownMap, unit: str) -> bytes:
    titles = STOKES if len(sky.values) != 2 else STOKES[1:]
    return maps([(titles[k], sky, k) for k in range(len(sky.values))], unit, colour_range(sky))


def before_and_after(binned: ShownMap, destriped: ShownMap, unit: str) -> bytes:
    return maps([("Binned", binned, 0), ("Destriped", destriped, 0)], unit, colour_range(binned)[:1] * 2)


def hits(sky: ShownMap) -> bytes:
    logarithm = sky.with_values(np.log10(sky.values))
    low, high = np.nanmin(logarithm.values), np.nanpercentile(logarithm.values, 99.8)
    return maps([("Hits", logarithm, 0)], "log₁₀ samples per pixel", [(low, max(high, low + 0.1))], "viridis")


def convergence(histories: Sequence[tuple[str, Sequence[float]]], limit: float) -> bytes:
    figure = Figure(figsize=(6, 3.9), layout="constrained")
    axes = figure.subplots()
    for label, residuals in histories[:MOST_CURVES]:
        axes.semilogy(np.maximum([1, *residuals], 1e-40), ".-", label=label or "all data")
    if limit:
        axes.axhline(limit, color="0.4", linestyle="--", label="cglimit")
    axes.set(xlabel="CG step", ylabel="r·r / r₀·r₀")
    for text in axes.legend().get_texts():
        text.set_parse_math(False)
    return png(figure)


def baselines(path: Path, unit: str) -> bytes:
    """The first few detectors: 2000 evenly spaced amplitudes, and the first 1000 in full."""
    file = baseline_file.open_file(path)
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    whole, start = figure.subplots(1, 2)
    names = list(file.first_rows)[:4]
    for timeline, name in names:
        count = file.count(timeline)
        chosen = np.unique(np.linspace(0, count - 1, min(count, 2000)).astype(int)).tolist()
        whole.plot(chosen, [file.read(timeline, name, k, k + 1)[0, 0] for k in chosen], linewidth=0.5)
        start.plot(file.read(timeline, name, 0, min(count, 1000))[:, 0], linewidth=0.8)
    for axes, title in ((whole, "The whole timeline, sampled"), (start, "Its start")):
        axes.set(title=title, xlabel="baseline")
        axes.set_ylabel(unit, parse_math=False)
    for text in start.legend(start.lines, [f" {name}" for _, name in names], loc="upper right").get_texts():
        text.set_parse_math(False)
    return png(figure)


def spectra(skies: Mapping[str, ShownMap], white_levels: Sequence[float], unit: str) -> bytes:
    """`white_levels` are the C_ℓ of white noise in I, and in polarisation."""
    count = 2 if all(len(sky.values) == 3 for sky in skies.values()) else 1
    figure = Figure(figsize=(6 * count, 3.9), layout="constrained")
    panels = figure.subplots(1, count, squeeze=False)[0]
    for label, sky in skies.items():
        multipoles, powers = sky.spectra()
        for axes, power in zip(panels, powers, strict=False):
            axes.loglog(multipoles, np.maximum(power, 1e-300), label=label, linewidth=1)
    for k, axes in enumerate(panels):
        if k < len(white_levels):
            axes.axhline(white_levels[k], color="0.3", linestyle="--", label="white noise")
        axes.set(title=("TT", "EE")[k], xlabel="ℓ")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_ylabel(f"Cℓ, ({unit})² sr" if unit else "Cℓ", parse_math=False)
    panels[0].legend()
    return png(figure)
