"""The pictures of a noise file."""

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from madam.report.figures import png

MOST_SPECTRA, COLUMNS = 12, 4
MOST_LABELS, MOST_CELLS = 24, 400  # detectors that are named; periods or detectors that get a cell of their own
CHI2_RANGE = 4.0


def spectra(by_name: Mapping[str, np.ndarray], poor: set[str], unit: str) -> bytes:
    """Each has rows of frequency, measured, error and fitted. Poor fits come first."""
    names = sorted(by_name, key=lambda name: name not in poor)[:MOST_SPECTRA]
    columns, rows = min(len(names), COLUMNS), -(-len(names) // COLUMNS)
    figure = Figure(figsize=(max(3 * columns, 5), 2.7 * rows + 0.5), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).reshape(-1)
    for axes, name in zip(panels, names, strict=False):
        frequencies, measured, errors, fitted = by_name[name].T
        axes.errorbar(frequencies, measured, errors * measured / fitted, fmt=".", label="measured")
        axes.loglog(frequencies, fitted, color="C3" if name in poor else "0.3", linewidth=1, label="fit")
        axes.set_title(name + (": poor fit" if name in poor else ""), parse_math=False, fontsize=11)
        axes.set_ylim(min(measured.min(), fitted.min()) / 3, max(measured.max(), fitted.max()) * 4)
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.yaxis.set_minor_formatter(NullFormatter())
    for axes in panels[len(names) :]:
        axes.set_axis_off()
    panels[0].legend()
    figure.supxlabel("frequency, Hz", fontsize=10)
    figure.supylabel(f"({unit})² / Hz" if unit else "power per Hz", parse_math=False, fontsize=10)
    return png(figure)


def _largest_in_cells(values: np.ndarray) -> np.ndarray:
    """So that one bad period among thousands still shows."""
    for axis, size in enumerate(values.shape):
        values = np.fmax.reduceat(values, np.arange(0, size, -(-size // MOST_CELLS)), axis)
    return values


def chi2(by_name: Mapping[str, np.ndarray], seconds: float) -> bytes:
    """Each has a row for every period: χ² of samples, and of means."""
    names, values = list(by_name), np.array(list(by_name.values()))
    figure = Figure(figsize=(12, 2 + 0.4 * min(len(names), MOST_LABELS // 2)), layout="constrained")
    panels, extent = figure.subplots(2, 1, sharex=True), (0.5, values.shape[1] + 0.5, len(names) - 0.5, -0.5)
    for k, (axes, title) in enumerate(zip(panels, ("From sample to sample", f"Of {seconds:.3g} s means"), strict=True)):
        cells, scale = np.clip(_largest_in_cells(values[..., k]), 1e-3, 1e3), LogNorm(1 / CHI2_RANGE, CHI2_RANGE)
        image = axes.imshow(cells, "RdBu_r", scale, aspect="auto", interpolation="nearest", extent=extent)
        image.set_cmap(image.get_cmap().with_extremes(bad="#8a929b"))
        shown = range(0, len(names), -(-2 * len(names) // MOST_LABELS))
        axes.set_yticks(shown, [names[row] for row in shown], parse_math=False)
        axes.set_title(title, fontsize=11)
    panels[1].set_xlabel("period")
    panels[1].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    bar = figure.colorbar(image, ax=panels, label="χ² per mode", extend="both", ticks=[0.25, 0.5, 1, 2, 4], format="%g")
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    return png(figure)
