"""Each period's streams, from one pass over the data: how the detectors see them, and their spectra."""

import hashlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from madam.errors import MadamError
from madam.joint.couplings import Steps, Total, fit_couplings, stream_steps
from madam.joint.excerpts import Excerpts, read_excerpts
from madam.joint.families import families_of
from madam.joint.groups import GroupPeriod, group_periods
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.timelines.dataset import Noise
from madam.timelines.plan import Plan
from madam.timelines.streams import Streams
from madam.timelines.timelines import Timelines

SHORTEST = 8  # blocks with data; a shorter period has no stream
BIN_RATIO = 1.5  # of a spectrum's frequencies
NODES = 40


def _steps(values: np.ndarray, good: np.ndarray, total: Total) -> tuple[Steps, np.ndarray]:
    """With the places that they lead between. They cross the gaps that all detectors have."""
    places = np.flatnonzero(total(good.sum(axis=0)))
    known = good[:, places[1:]] & good[:, places[:-1]]
    return Steps(np.diff(values[:, places]) * known, known.astype(float)), places


def _mode_powers(steps: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    """(streams, size), of cosine modes, from the streams' steps (n, streams). Gaps are bridged by lines."""
    from scipy.fft import dct

    values = np.cumsum(np.vstack([np.zeros(steps.shape[1]), steps]), axis=0)
    bridged = [np.interp(np.arange(size), places, each) for each in values.T]
    return dct(bridged, norm="ortho") ** 2


class _Spectra(NamedTuple):
    """Arrays run along frequency bins. White noise alone has a power of 1."""

    cycles: np.ndarray  # per sample
    powers: np.ndarray  # (streams, bins), with the detectors' own noise
    modes: np.ndarray  # that each bin is the mean of


def _binned(powers: np.ndarray, first: int, last: int, step: float, repeats: int = 1) -> _Spectra:
    """Of the modes first..last, which are `step` cycles apart, in bins that widen."""
    edges = [first]
    while edges[-1] < last:
        edge = max(round(edges[-1] * BIN_RATIO), edges[-1] + 3)
        edges.append(edge if edge * BIN_RATIO**0.5 < last else last)
    starts, stops = np.array(edges[:-1], int), np.array(edges[1:], int)
    means = np.add.reduceat(powers[:, :last], starts, axis=1) / (stops - starts)
    return _Spectra(step * np.sqrt(starts * (stops - 1.0)), means, repeats * (stops - starts))


def _measured_spectra(excerpts: Excerpts, couplings: np.ndarray, variances: np.ndarray, total: Total) -> _Spectra:
    powers, filled = [], []
    for part in excerpts.parts:
        size = part.stop - part.start
        steps, places = _steps(excerpts.values[:, part], excerpts.good[:, part], total)
        if places.size >= SHORTEST:
            powers.append(_mode_powers(stream_steps(steps, couplings, variances, total), places, size))
            filled.append(places.size / size)

    of_blocks, *of_glimpses = powers
    blocks = of_blocks.shape[1]
    last = blocks // 2 if of_glimpses else blocks
    slow = _binned(of_blocks * (excerpts.block / filled[0]), 1, last, 0.5 / (blocks * excerpts.block))
    if not of_glimpses:
        return slow

    size = of_glimpses[0].shape[1]
    first = max(size // (2 * excerpts.block), 3)
    fast = _binned(np.sum(of_glimpses, axis=0) / sum(filled[1:]), first, size, 0.5 / size, len(of_glimpses))
    return _Spectra(*(np.concatenate(each, axis=-1) for each in zip(slow, fast, strict=True)))


def _own_noise(noise: Noise, cycles: np.ndarray, fsample: float) -> np.ndarray:
    """Over its white level."""
    return 1 + (noise.spectrum(cycles * fsample) * fsample / noise.sigma**2 if noise.spectrum else 0 * cycles)


def own_noise(streams: Streams, timelines: Timelines) -> np.ndarray:
    """Collective among its ranks: the power that the detectors' own noise has in each stream, as in its `powers`."""
    noise = [timelines.noise_at(row, streams.start) for row in streams.rows.tolist()]
    weighted = np.array([_own_noise(each, streams.cycles, timelines.fsample) / each.sigma**2 for each in noise])
    return streams.total((streams.couplings**2).T @ weighted) / streams.weight**2


def _start(names: list[str], count: int) -> np.ndarray:
    """Couplings to begin from, which do not depend on the ranks."""
    seeds = (int.from_bytes(hashlib.sha256(name.encode(errors="surrogatepass")).digest()[:8]) for name in names)
    start = np.array([np.random.default_rng(seed).normal(size=count) for seed in seeds])
    start[:, 0] = 1 + 0.3 * start[:, 0]
    return start


def _streams_of(period: GroupPeriod, excerpts: Excerpts, timelines: Timelines, plan: Plan) -> Streams | None:
    """Collective among the period's ranks. None if it has too few detectors or samples."""
    assert plan.model.common_modes
    total: Total = period.team.sum if period.team else lambda own: own
    blocks = excerpts.parts[0]
    steps, places = _steps(excerpts.values[:, blocks], excerpts.good[:, blocks], total)
    detectors = int(total(np.array(np.count_nonzero(steps.known.any(axis=1)))))
    count = min(plan.model.common_modes.streams, detectors - 1, places.size // 2)
    if count < 1 or places.size < SHORTEST:
        return None

    couplings, variances = fit_couplings(steps, _start(period.names, count), total)
    measured = _measured_spectra(excerpts, couplings, variances, total)

    # A stream is taken to be no fainter than could have gone unnoticed.
    noise = [timelines.noise_at(row, period.start) for row in period.rows]
    own = total((couplings**2).T @ np.array([_own_noise(each, measured.cycles, timelines.fsample) for each in noise]))
    powers = np.maximum(measured.powers - own, np.maximum(own, 1) * np.sqrt(2 / measured.modes))

    cycles = np.geomspace(0.25 / (period.stop - period.start), 0.5, NODES)
    powers = np.exp([np.interp(np.log(cycles), np.log(measured.cycles), np.log(each)) for each in powers])
    sigmas = np.array([each.sigma for each in noise], float)
    weight = float(total(np.array(np.sum(sigmas**-2))))
    origin = plan.layout.origin + period.start
    return Streams(
        group=period.group,
        start=period.start,
        stop=period.stop,
        origin=period.team.from_root(origin) if period.team else origin,
        rows=np.array(period.rows),
        couplings=couplings * sigmas[:, None] * weight**0.5,
        weight=weight,
        cycles=cycles,
        powers=powers / weight,
        team=period.team,
    )


def with_streams(timelines: Timelines, plan: Plan, team: Team, log: Log) -> Plan:
    """Collective."""
    if not plan.model.common_modes:
        return plan
    with log.phase("finding the common modes"):
        family = next((each for each in families_of(plan) if each.templates[0].periods == 1), None)
        periods = group_periods(timelines, plan, team)
        found, failure = [], None
        for done, period in enumerate(periods):
            log.progress(done / len(periods))
            excerpts = None
            try:
                excerpts = (
                    None if failure else read_excerpts(timelines, plan, family, period.rows, period.start, period.stop)
                )
            except MadamError as error:  # the period's other ranks are waiting
                failure = error
            if not (period.team.max(int(excerpts is None)) if period.team else excerpts is None):
                assert excerpts
                found.append(_streams_of(period, excerpts, timelines, plan))
        with team.together():
            if failure:
                raise failure

    streams = list(filter(None, found))
    if not team.max(len(streams)):
        log.warn("common_modes has no effect: no group has two detectors with enough samples. Check the groups.")
    return replace(plan, streams=streams)
