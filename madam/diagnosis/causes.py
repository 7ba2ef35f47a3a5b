"""Why χ² is high: each suspect's share of it is measured along the tracks, and the large ones are named."""

from collections.abc import Sequence

import numpy as np

from madam.diagnosis.outlook import Outlook
from madam.diagnosis.scatter import scatter
from madam.diagnosis.tracks import Track
from madam.model import Model
from madam.parallel.sparse_map import SparseMap
from madam.parallel.team import Team
from madam.products.goodness import Goodness, Misfit
from madam.timelines.timelines import Timelines

LARGE_SHARE = 1 / 3  # of χ²'s excess
SCATTER_SAMPLES = 1024


def _mean(values: Sequence[float], team: Team) -> float:
    """Collective, of those that are numbers."""
    known = np.array(values)[np.isfinite(values)]
    total, count = team.sum(np.array([known.sum(), known.size]))
    return float(total / max(count, 1))


def _white_level(tracks: Sequence[Track], timelines: Timelines, model: Model, team: Team) -> float:
    """Collective: the variance between neighbouring samples, over the stated one."""
    levels = []
    with team.together():
        for track in tracks:
            start, stop = track.span
            sigma = scatter(
                timelines, track.row, start, min(stop, start + SCATTER_SAMPLES), model.cross_grid, model.templates
            )
            levels.append(track.weight * sigma**2)
    return _mean(levels, team)


def _values_at(pixels: np.ndarray, sky: SparseMap, team: Team) -> np.ndarray:
    """Collective: (pixels, components), for the same pixels on every rank."""
    submaps, places = np.divmod(pixels, sky.values.shape[1])
    own = np.isin(submaps, sky.submaps)
    order = np.argsort(sky.submaps)
    values = np.zeros((pixels.size, sky.values.shape[2]))
    values[own] = sky.values[order[np.searchsorted(sky.submaps, submaps[own], sorter=order)], places[own]]
    return team.sum(values)


def slopes_within_pixels(tracks: Sequence[Track], sky: SparseMap, team: Team) -> float:
    """Collective: the χ² per sample of the map's slopes. A step d between pixels leaves d²/12 along each axis."""
    none = np.zeros(0, np.int64)
    pixels = np.unique(np.concatenate(team.gather(np.concatenate([none, *(each.pixels for each in tracks)]))))
    values = _values_at(pixels, sky, team)
    shares = []
    for track in tracks:
        own = values[pixels.searchsorted(track.pixels)]
        solved = np.any(own != 0, axis=1)
        follows = np.diff(np.flatnonzero(track.good)) == 1
        crossed = follows & (np.diff(track.pixels) != 0) & solved[1:] & solved[:-1]
        steps = np.sum(np.diff(own, axis=0) * track.stokes.T[1:], axis=1)[crossed]
        shares.append(track.weight * np.mean(steps**2) / 6 if steps.size else np.nan)
    return _mean(shares, team)


def explain(goodness: Goodness, outlook: Outlook, timelines: Timelines, sky: SparseMap, team: Team) -> Misfit:
    """Collective, for a χ² that is too high. `sky` is the destriped map, zero where it is not used."""
    assert goodness.per_dof
    large = LARGE_SHARE * (goodness.per_dof - 1)
    white = _white_level(outlook.tracks, timelines, outlook.model, team)
    within_pixels = slopes_within_pixels(outlook.tracks, sky, team)

    causes = []
    if 1 + large < white < goodness.per_dof / LARGE_SHARE:  # far above χ², it is sky that the map has taken
        causes.append(
            f"Neighbouring samples scatter {white**0.5:.3g} times as much as sigma says. "
            "Correct sigma, or set estimate_noise = T."
        )
    if outlook.fast_noise.excess > large:
        causes.append(f"Much of the correlated noise is faster than a baseline. {outlook.shorter_baselines()}")
    if within_pixels > large and not (outlook.model.is_sloped and outlook.has_directions):
        causes.append(
            "The sky varies within pixels by more than the noise. "
            f"{outlook.finer_sky()}, or leave the bright sky out with file_inmask."
        )
    unknown = (
        "The samples hold more than the stated noise. If it is drift, shorten base_first or raise fknee; "
        "flag any glitches. `madam noise` measures it, and looks for signal that is not the sky."
    )
    return Misfit("chi2", f"{goodness.complaint()} {' '.join(causes) or unknown}")
