"""For the report: what the fit leaves against azimuth and plate angle, and how the detectors correlate.

It is measured on a few stretches of a few detectors, in units of their white noise. *Before* is with the templates, or
for the correlation the streams, put back.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from madam.config.keys import AZIMUTH
from madam.destripe.samples import Chunk
from madam.maps.fit import Fit
from madam.parallel.team import Team

DETECTORS, STRETCHES, SAMPLES, BINS = 24, 4, 1 << 14, 32
MOST_RANKS = 8  # that measure


class _Stretch(NamedTuple):
    """Arrays are (detectors, samples), and zero where a sample takes no part in the solve."""

    used: np.ndarray
    residual: np.ndarray
    templates: np.ndarray
    streams: np.ndarray
    angles: dict[str, np.ndarray]  # (samples,): from 0 to 1 across the azimuth's range, and round the plate's turn


def _places(fit: Fit, team: Team) -> Iterator[list[Chunk]]:
    """The chunks of some times, shortened."""
    grid = fit.reader.plan.layout.grid
    by_time = [list(own) for _, own in itertools.groupby(fit.reader.chunks, key=lambda chunk: chunk.start)]
    count = min(-(-STRETCHES // team.size), len(by_time)) if team.rank % -(-team.size // MOST_RANKS) == 0 else 0
    for chunks in (by_time[len(by_time) * (2 * k + 1) // (2 * count)] for k in range(count)):
        last = min(grid.holding(chunks[0].start + SAMPLES) + 1, chunks[0].last)
        yield [each._replace(last=last, stop=min(grid.start_of(last), each.stop)) for each in chunks]


def _angles(fit: Fit, start: int, stop: int) -> dict[str, np.ndarray]:
    found = {}
    if AZIMUTH in fit.timelines.auxiliary_names:
        azimuth = fit.timelines.auxiliary(AZIMUTH, 0, start, stop)
        if (known := azimuth[np.isfinite(azimuth)]).size:
            azimuth = (azimuth - known[0] + np.pi) % (2 * np.pi)
            found["azimuth"] = (azimuth - np.nanmin(azimuth)) / (np.nanmax(azimuth) - np.nanmin(azimuth) + 1e-9)
    if (plate := fit.timelines.plate_angles(start, stop)) is not None:
        found["plate"] = np.where(np.isfinite(plate), plate, 0) / (2 * np.pi) % 1
    return found


def _read(fit: Fit, chunks: list[Chunk], names: list[str], sky: np.ndarray, excluded: np.ndarray | None) -> _Stretch:
    reader, extras = fit.reader, fit.extras
    assert extras
    span = chunks[0].start, chunks[0].stop
    used, residual, templates, streams = np.zeros((4, len(names), span[1] - span[0]))
    wanted = (chunk for chunk in chunks if set(reader.names_in(chunk)) & set(names))
    for samples in itertools.chain(*(reader.read(fit.timelines, chunk) for chunk in wanted)):
        good = reader.in_use(samples, excluded)
        seen = samples.weights() * sky[np.maximum(samples.pixels, 0) >> reader.shift_to(reader.cross_grid)]
        chunk = samples.chunk
        for k, (row, name) in enumerate(zip(chunk.detectors, reader.names_in(chunk), strict=True)):
            if name in names:
                own = names.index(name)
                scale = good * chunk.weights[k] ** 0.5
                left = fit.subtract(row, chunk.start, samples.signals[k]) - seen @ reader.signs(k)
                used[own] = good
                residual[own] = np.where(good, left, 0) * scale
                templates[own] = extras.design.of_templates(extras.values, fit.timelines, row, *span) * scale
                streams[own] = extras.design.of_streams(extras.values, row, *span) * scale
    return _Stretch(used, residual, templates, streams, _angles(fit, *span))


def _binned_power(stretch: _Stretch, angles: np.ndarray) -> np.ndarray:
    """(4, BINS): over the detectors, the sum of their squared means before and after, of white noise's, and of 1."""
    bins = np.clip(np.nan_to_num(angles) * BINS, 0, BINS - 1).astype(int)
    arrays = stretch.residual + stretch.templates, stretch.residual, stretch.used
    before, after, counts = (np.array([np.bincount(bins, row, BINS) for row in each]) for each in arrays)
    inverse = np.divide(1, counts, out=np.zeros(counts.shape), where=counts > 0)
    return np.sum([(before * inverse) ** 2, (after * inverse) ** 2, inverse, counts > 0], axis=1)


def _rounded(values: np.ndarray) -> list[Any]:
    return np.vectorize(lambda value: float(f"{value:.3g}"))(values).tolist()  # type: ignore[no-any-return]


def measure_leftovers(fit: Fit, sky: np.ndarray, excluded: np.ndarray | None, team: Team) -> dict[str, Any]:
    """Collective: the summary's entry. `sky` is (local destriping pixels, components)."""
    names = fit.reader.plan.layout.all_names
    names = names[:: -(-len(names) // DETECTORS)]
    powers = {name: np.zeros((4, BINS)) for name in ("azimuth", "plate")}
    covariances = np.zeros((2, len(names), len(names)))
    with team.together():
        for chunks in _places(fit, team):
            stretch = _read(fit, chunks, names, sky, excluded)
            for name, angles in stretch.angles.items():
                powers[name] += _binned_power(stretch, angles)
            covariances += [each @ each.T for each in (stretch.residual + stretch.streams, stretch.residual)]

    entry: dict[str, Any] = {}
    for name, own in powers.items():
        *sums, counts = team.sum(own)
        if counts.any():
            rms = np.sqrt(sums / np.maximum(counts, 1))
            entry[name] = dict(zip(("before", "after", "white"), _rounded(rms), strict=True))
    covariances = team.sum(covariances)
    scales = np.sqrt(np.maximum(np.einsum("kii->ki", covariances), np.finfo(float).tiny))
    before, after = np.round(covariances / scales[:, None] / scales[..., None], 2).tolist()
    return entry | {"correlation": {"detectors": names, "before": before, "after": after}}
