"""Where the prior starts and stops along each detector's timeline, and with which noise."""

from typing import Any

import numpy as np

from madam.config.keys import Settings
from madam.destripe.prior.pieces import PIECE
from madam.destripe.prior.taps import NoiseModel
from madam.destripe.prior.terms import PriorLayout
from madam.parallel.team import Team
from madam.timelines.dataset import Noise
from madam.timelines.plan import Plan
from madam.timelines.timelines import Timelines


def _signature(noise: Noise, fsample: float) -> tuple[float, ...]:
    frequencies = fsample * np.geomspace(1e-7, 0.5, 32)
    return noise.sigma, *([] if noise.spectrum is None else noise.spectrum(frequencies))


def _join_ranks(timelines: Timelines, plan: Plan, cuts: list[np.ndarray]) -> list[np.ndarray]:
    """Ranks that bring their own samples continue a stream if time and noise go on unchanged."""
    layout, (start, stop) = plan.layout, plan.sample_range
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


def lay_out_prior(timelines: Timelines, plan: Plan, settings: Settings, team: Team) -> PriorLayout:
    """Collective."""
    layout, grid = plan.layout, plan.layout.grid
    per_period = settings.prior_span == "period"
    origin = layout.offset - layout.first  # from the grid's baseline numbers to the whole timeline's
    epochs = [np.array([each.start for each in detector.noise]) for detector in timelines.detectors]
    if per_period:
        cuts = [origin + grid.period_firsts] * len(epochs)
    else:
        cuts = []
        for starts in epochs:
            samples = np.clip(np.concatenate([starts, timelines.breaks]), *grid.period_edges[[0, -1]])
            own = np.unique(grid.period_firsts[np.searchsorted(grid.period_edges, samples)])
            cuts.append(origin + own[own < grid.count])
        if not timelines.shared:
            cuts = _join_ranks(timelines, plan, cuts)
        cuts = [np.append(each, layout.bounds[-1]) for each in cuts]

    # Whole periods as baselines have no one length; the prior takes the median.
    typical = int(np.median(np.concatenate([np.diff(each.period_edges) for each in layout.groups])))
    length = min(plan.length, team.max(int(np.diff(grid.period_edges).max(initial=1)))) if plan.length else typical
    models: dict[NoiseModel, int] = {}
    found = [np.empty(0, PIECE)]
    for detector, edges in enumerate(cuts):
        starts, stops = edges[:-1] - layout.offset, edges[1:] - layout.offset
        here = np.maximum(starts, 0) < np.minimum(stops, layout.count)
        pieces = np.empty(np.count_nonzero(here), PIECE)
        pieces["detector"], pieces["start"], pieces["stop"] = detector, starts[here], stops[here]
        baselines = np.maximum(pieces["start"], 0) + layout.first
        samples = grid.period_edges[np.searchsorted(grid.period_firsts, baselines, "right") - 1]
        epoch, weights = np.searchsorted(epochs[detector], samples, "right") - 1, plan.weights[detector].at(samples)
        used = weights > 0
        kinds, back = np.unique(np.stack([epoch, weights])[:, used], axis=1, return_inverse=True)
        numbers = []
        for index, weight in kinds.T:
            spectrum = timelines.detectors[detector].noise[int(index)].spectrum
            assert spectrum is not None  # formats refuse a prior without one
            numbers.append(models.setdefault(NoiseModel(spectrum, weight * length), len(models)))
        pieces["model"][used] = np.array(numbers, np.int64)[back.reshape(-1)]
        found.append(pieces[used])
    pieces = np.concatenate(found)
    longest = team.max(int((pieces["stop"] - pieces["start"]).max(initial=1)))
    free_ends, duration = settings.prior_ends == "free", length / timelines.fsample
    return PriorLayout(pieces, list(models), per_period, free_ends, duration, longest, layout.team, layout.bounds)
