"""What the report needs of a map of either kind, and a picture's sky coordinates."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from madam.pointing.geometry import longitude_and_latitude

AXIS_TITLES = {
    "C": ("right ascension", "declination"),
    "G": ("Galactic longitude", "Galactic latitude"),
    "E": ("ecliptic longitude", "ecliptic latitude"),
}


class Picture(NamedTuple):
    """Its first row is the top one."""

    values: np.ndarray  # (components, rows, columns); NaN where there is none
    directions: np.ndarray  # (3, rows, columns); NaN off the sky
    frame: str


class Spectra(NamedTuple):
    multipoles: np.ndarray
    powers: Sequence[np.ndarray]  # TT, and with Q and U also EE


class ShownMap(Protocol):
    @property
    def values(self) -> np.ndarray:
        """(components, pixels), perhaps with NaN."""

    def with_values(self, values: np.ndarray) -> Self: ...

    def minus(self, other: Any) -> Self:
        """Another of its kind. NaN where that has no value."""

    def picture(self) -> Picture: ...

    def spectra(self) -> Spectra: ...


def _longitudes_and_latitudes(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The longitudes run on without a jump through the picture's middle, and are NaN along their seam."""
    longitudes, latitudes = longitude_and_latitude(directions)
    middle = np.nan_to_num(longitudes[len(longitudes) // 2, longitudes.shape[1] // 2])
    longitudes = (longitudes - middle + 180) % 360 - 180 + middle
    jumps = [np.abs(np.diff(longitudes, axis=axis, prepend=np.nan)) > 90 for axis in (0, 1)]
    return np.where(jumps[0] | jumps[1], np.nan, longitudes), latitudes


def _round_levels(degrees: np.ndarray) -> np.ndarray:
    from matplotlib.ticker import MaxNLocator

    low, high = np.nanmin(degrees), np.nanmax(degrees)
    levels = np.array(
        MaxNLocator(6, steps=[1, 2, 3, 6, 10] if high - low > 20 else [1, 2, 5, 10]).tick_values(low, high)
    )
    return levels[(low < levels) & (levels < high)]


def draw_coordinates(axes: Any, picture: Picture) -> None:
    """A grid of lines, numbered along the edges where those cross them in order, and otherwise on the lines."""
    longitudes, latitudes = _longitudes_and_latitudes(picture.directions)
    titles = AXIS_TITLES.get(picture.frame, ("longitude", "latitude"))
    sides = (axes.xaxis, longitudes, longitudes[-1]), (axes.yaxis, latitudes, latitudes[:, 0])
    for (axis, degrees, edge), title in zip(sides, titles, strict=True):
        axis.set_ticks([])
        axis.set_label_text(title, fontsize=8)
        if min(degrees.shape) < 2 or not np.isfinite(degrees).any() or not (levels := _round_levels(degrees)).size:
            continue

        names = {level: f"{round(level % 360 if degrees is longitudes else level, 8):g}°" for level in levels}
        lines = axes.contour(degrees, levels, colors="0.25", linewidths=0.4, linestyles=":")
        steps = np.diff(edge)
        crossing = levels[(edge.min() <= levels) & (levels <= edge.max())]
        if (np.all(steps > 0) or np.all(steps < 0)) and 2 * crossing.size >= levels.size:
            order = np.argsort(edge)
            axis.set_ticks(np.interp(crossing, edge[order], order), [names[each] for each in crossing], fontsize=7)
        else:
            axes.clabel(lines, fmt=names, fontsize=6, inline=False)
