"""Where the prior starts and stops along each detector's timeline, and with which noise."""

from typing import Any

import numpy as np

from madam.destripe.baselines import BaselineGrid
from madam.destripe.prior.layout import PriorLayout
from madam.destripe.prior.pieces import PIECE
from madam.destripe.prior.taps import NoiseModel
from madam.parallel.team import Team
from madam.timelines.calibration import Calibration
from madam.timelines.dataset import Noise
from madam.timelines.plan import Plan
from madam.timelines.timelines import Timelines


def _signature(noise: Noise, fsample: float) -> tuple[float, ...]:
    frequencies = fsample * np.geomspace(1e-7, 0.5, 32)
    return noise.sigma, *([] if noise.spectrum is None else noise.spectrum(frequencies))


def _join_ranks(timelines: Timelines, plan: Plan, cuts: list[np.ndarray]) -> list[np.ndarray]:
    """Ranks that bring their own samples continue a stream if time and noise go on unchanged."""
    layout = plan.layout
    start, stop = plan.sample_range
    ends: Any = None
    if layout.count:
        signatures = [
            [hash(_signature(each.noise[k], timelines.fsample)) for each in timelines.detectors] for k in (0, -1)
        ]
        ends = timelines.times(start, start + 1)[0], timelines.times(stop - 1, stop)[0], *signatures
    earlier = [each for each in layout.team.gather(ends)[: layout.team.rank] if each]
    if ends and earlier and abs((ends[0] - earlier[-1][1]) * timelines.fsample - 1) < 0.5:
        same = np.equal(ends[2], earlier[-1][3])
        cuts = [own[1:] if goes_on else own for own, goes_on in zip(cuts, same, strict=True)]
    # A neighbour needs only this rank's first and last cut.
    outer = [(each[0], each[-1]) if each.size and layout.count else (0, 0) for each in cuts]
    theirs = np.array(layout.team.gather(outer), np.int64).reshape(layout.team.size, len(cuts), 2)
    return [np.union1d(own, theirs[:, detector]) for detector, own in enumerate(cuts)]


def _gain_cuts(calibration: Calibration, plan: Plan) -> np.ndarray:
    """Where a gain changes, a detector's offset has a step that the prior must not resist."""
    found = []
    for part in plan.layout.parts:
        group = plan.layout.groups[part.group]
        is_change = np.isin(group.period_edges[:-1], calibration.gain_changes(group.names))
        found.append(part.first + BaselineGrid(group.period_edges, plan.length).period_firsts[:-1][is_change])
    return np.concatenate(found)


def _stream_cuts(timelines: Timelines, plan: Plan) -> list[np.ndarray]:
    """Collective: for each row, the baselines of the whole timeline where time jumps or the noise changes."""
    layout = plan.layout
    grid = layout.grid
    cuts = []
    for detector in timelines.detectors:
        changes = np.concatenate([[each.start for each in detector.noise], timelines.breaks])
        samples = np.clip(changes, *grid.period_edges[[0, -1]])
        own = np.unique(grid.period_firsts[np.searchsorted(grid.period_edges, samples)])
        cuts.append(layout.offset - layout.first + own[own < grid.count])
    if not timelines.shared:
        cuts = _join_ranks(timelines, plan, cuts)
    if timelines.calibration and timelines.calibration.gains:
        at_gains = _gain_cuts(timelines.calibration, plan)
        cuts = [np.union1d(each, at_gains) for each in cuts]
    return [np.append(each, layout.bounds[-1]) for each in cuts]


def _typical_length(plan: Plan, team: Team) -> int:
    """Collective. Whole periods as baselines have no one length; the prior takes the median."""
    layout = plan.layout
    if plan.length:
        return min(plan.length, team.max(int(np.diff(layout.grid.period_edges).max(initial=1))))
    return int(np.median(np.concatenate([np.diff(each.period_edges) for each in layout.groups])))


def _pieces_of_row(
    row: int, edges: np.ndarray, timelines: Timelines, plan: Plan, length: int, models: dict[NoiseModel, int]
) -> np.ndarray:
    """Those between `edges` that touch this rank and have weight. Their noise is numbered in `models`."""
    layout = plan.layout
    starts = edges[:-1] - layout.offset
    stops = edges[1:] - layout.offset
    here = np.maximum(starts, 0) < np.minimum(stops, layout.count)
    pieces = np.empty(np.count_nonzero(here), PIECE)
    pieces["detector"] = row
    pieces["start"] = starts[here]
    pieces["stop"] = stops[here]

    noise = timelines.detectors[row].noise
    baselines = np.maximum(pieces["start"], 0) + layout.first
    samples = layout.grid.period_edges[np.searchsorted(layout.grid.period_firsts, baselines, "right") - 1]
    epochs = np.searchsorted([each.start for each in noise], samples, "right") - 1
    weights = plan.weights[row].at(samples)
    used = weights > 0

    kinds, kind_of = np.unique(np.stack([epochs, weights])[:, used], axis=1, return_inverse=True)
    numbers = []
    for epoch, weight in kinds.T:
        spectrum = noise[int(epoch)].spectrum
        assert spectrum is not None  # formats refuse a prior without one
        numbers.append(models.setdefault(NoiseModel(spectrum, weight * length), len(models)))
    pieces["model"][used] = np.array(numbers, np.int64)[kind_of.reshape(-1)]
    return pieces[used]


def lay_out_prior(timelines: Timelines, plan: Plan, team: Team) -> PriorLayout | None:
    """Collective. None if the model has none."""
    prior = plan.model.prior
    layout = plan.layout
    if prior is None:
        return None
    if prior.per_period:
        cuts = [layout.offset - layout.first + layout.grid.period_firsts] * len(timelines.detectors)
    else:
        cuts = _stream_cuts(timelines, plan)

    length = _typical_length(plan, team)
    models: dict[NoiseModel, int] = {}
    by_row = [_pieces_of_row(row, edges, timelines, plan, length, models) for row, edges in enumerate(cuts)]
    pieces = np.concatenate([np.empty(0, PIECE), *by_row])
    return PriorLayout(
        pieces=pieces,
        models=list(models),
        per_period=prior.per_period,
        free_ends=prior.free_ends,
        duration=length / timelines.fsample,
        longest=team.max(int((pieces["stop"] - pieces["start"]).max(initial=1))),
        team=layout.team,
        bounds=layout.bounds,
    )
