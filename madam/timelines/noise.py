"""Timelines with other noise models than their files state, and with draws of noise in place of their signal."""

import bisect
import copy
import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from madam.noise.draws import TotalNoise, stream_keys
from madam.timelines.dataset import Detector, Noise
from madam.timelines.observations import ObservationGroup, joined
from madam.timelines.plan import Plan
from madam.timelines.timelines import Timelines

Models = Callable[[str], Sequence[Noise]]  # by name: in time order, with starts counted along all ranks' samples


def _in_force(models: Sequence[Noise], sample: int) -> Noise:
    return models[max(bisect.bisect_right(models, sample, key=lambda each: each.start) - 1, 0)]


def _replaced(detector: Detector, models: Sequence[Noise], group: ObservationGroup) -> Detector:
    """It stays out wherever it was left out."""
    changes = {each.start for each in models if group.start < each.start < group.stop}
    found: list[Noise] = []
    for start in sorted(changes | {each.start for each in detector.noise}):
        stated = _in_force(detector.noise, start)
        model = _in_force(models, start) if stated.sigma < np.inf else stated
        if not found or (found[-1].sigma, found[-1].spectrum) != (model.sigma, model.spectrum):
            found.append(replace(model, start=start))
    return replace(detector, noise=tuple(found))


def with_noise(timelines: Timelines, models: Models, origin: int) -> Timelines:
    """`origin` is the place of these timelines' first sample. A model takes over at the next start of a period."""
    edges, observations = timelines.period_edges, copy.copy(timelines.observations)

    def local(name: str) -> list[Noise]:
        places = np.minimum(edges.searchsorted([each.start - origin for each in models(name)]), edges.size - 1)
        return [replace(each, start=start) for each, start in zip(models(name), edges[places].tolist(), strict=True)]

    observations.groups = [
        replace(
            group, detectors={row: _replaced(each, local(each.name), group) for row, each in group.detectors.items()}
        )
        for group in observations.groups
    ]
    return replace(timelines, observations=observations, detectors=observations.detectors())


def with_stuck(timelines: Timelines, stuck: Mapping[str, np.ndarray], origin: int) -> Timelines:
    """With these samples flagged: by name, (n, 2) in order, counted along all ranks' samples."""
    by_row: dict[int, list[np.ndarray]] = {}
    for group in timelines.observations.groups:
        for row, each in group.detectors.items():
            if each.name in stuck:
                ranges = np.clip(stuck[each.name] - origin, group.start, group.stop)
                by_row.setdefault(row, []).append(ranges[ranges[:, 1] > ranges[:, 0]])
    return replace(timelines, stuck={row: np.concatenate(parts) for row, parts in by_row.items()})


class NoiseDraws:
    """A sample of a draw depends on the seed, the draw's number, the detector's name and the sample's place alone."""

    def __init__(self, timelines: Timelines, plan: Plan, seed: int) -> None:
        layout = plan.layout
        self._streams = sorted(plan.streams, key=lambda each: each.start)
        kept = 64 + 2 * len({each.group for each in plan.streams})
        self._drawn_streams = functools.lru_cache(kept)(lambda streams, number: streams.draw(seed, number))
        self._groups, self._detectors = timelines.observations.groups, timelines.detectors
        self._seed, self._origin = seed, layout.origin
        samples = max(int(each.period_edges[-1]) for each in layout.groups)
        make = functools.partial(TotalNoise, fsample=timelines.fsample, samples=samples)
        self._maker = functools.lru_cache(2 * len(timelines.detectors) + 64)(make)

    def _keys(self, number: int, row: int, sample: int) -> np.ndarray:
        group = self._groups[bisect.bisect_right(self._groups, sample, key=lambda each: each.stop)]
        name = hashlib.sha256(group.detectors[row].name.encode(errors="surrogatepass")).digest()
        return stream_keys((self._seed, number, int.from_bytes(name[:16])))

    def _add_streams(self, number: int, row: int, start: int, out: np.ndarray) -> None:
        stop = start + out.size
        first = bisect.bisect_right(self._streams, start, key=lambda each: each.stop)
        for streams in self._streams[first : bisect.bisect_left(self._streams, stop, key=lambda each: each.start)]:
            coupling = streams.coupling_of(np.array([row]))[0]
            if coupling.any():
                low, high = max(start, streams.start), min(stop, streams.stop)
                drawn = self._drawn_streams(streams, number)[:, low - streams.start : high - streams.start]
                out[low - start : high - start] += coupling @ drawn

    def draw(self, number: int, row: int, start: int, stop: int) -> np.ndarray:
        """float64 (n,); with the streams that it shares; zero where the detector is left out."""
        first = start
        models, parts = self._detectors[row].noise, []
        while start < stop:
            later = bisect.bisect_right(models, start, key=lambda each: each.start)
            model, end = models[later - 1], min(models[later].start, stop) if later < len(models) else stop
            if model.sigma < np.inf:
                span = self._origin + start, self._origin + end
                parts.append(self._maker(model.sigma, model.spectrum).draw(self._keys(number, row, start), *span))
            else:
                parts.append(np.zeros(end - start))
            start = end
        noise = joined(parts)
        self._add_streams(number, row, first, noise)
        return noise
