"""What the pass over the data leaves for the extras: TᵀC⁻¹y and GᵀC⁻¹y, and their scales."""

import bisect
from collections.abc import Sequence

import numpy as np

from madam.destripe.samples import Samples
from madam.joint.columns import products
from madam.joint.design import Design, Extras
from madam.joint.windows import Window
from madam.templates.template import Source


class ExtraSums:
    """Of one signal. Each thread adds to its own."""

    def __init__(self, design: Design, source: Source, workers: int) -> None:
        self._design = design
        self._source = source
        self._sums = [design.zeros() for _ in range(workers)]

    def add(self, worker: int, samples: Samples, chosen: np.ndarray, sign: int = 1) -> None:
        """Of the `chosen` samples, which is bool."""
        design, source, sums = self._design, self._source, self._sums[worker]
        chunk = samples.chunk
        span = chunk.start, chunk.stop
        weighted = np.where(chosen, samples.signals, 0) * (sign * np.array(chunk.weights))[:, None]

        for family, amounts in zip(design.families, sums.templates, strict=True):
            for row, signal in zip(chunk.detectors, weighted, strict=True):
                own = amounts[row, family.segments.holding(chunk.start)]
                own[: family.shared_size] += products(family.shared_columns(source, *span), signal)
                if family.size > family.shared_size:
                    own[family.shared_size :] += products(family.own_columns(source, row, *span), signal)

        for k in design.streams_at(chunk.start):
            streams = design.streams[k]
            couplings = streams.coupling_of(np.array(chunk.detectors))
            if couplings.any():
                sums.streams[k][:, chunk.start - streams.start : chunk.stop - streams.start] += couplings.T @ weighted

    def finish(self, vector: np.ndarray) -> None:
        """Collective: put them behind the baselines' sums."""
        first, *others = self._sums
        for each in others:
            np.add(first.flat, each.flat, out=first.flat)
        self._design.add_sums(first, vector)


def leave_out(windows: Sequence[Window], samples: Samples, chosen: np.ndarray) -> None:
    """These samples, which lie within one window, take no part in the solve after all."""
    chunk = samples.chunk
    window = windows[bisect.bisect_right(windows, chunk.start, key=lambda each: each.stop)]
    for batch in window.batches:
        for place in batch.places[np.isin(batch.rows, chunk.detectors)]:
            batch.used[place, chunk.start - window.start : chunk.stop - window.start] &= ~chosen


def scales_for(design: Design, windows: Sequence[Window], of_baseline: float) -> Extras:
    """Collective: each makes its extra's diagonal element of XᵀC⁻¹X about `of_baseline`."""
    diagonal = design.zeros()
    for window in windows:
        squares = np.einsum("ki,ki->k", window.columns, window.columns, dtype=float)
        for batch in window.batches:
            weights = batch.weights * batch.used.mean(axis=1)[batch.places]
            of_own = np.einsum("kri,kri->rk", batch.own_columns, batch.own_columns, dtype=float)
            for family, places, segment, sums in zip(
                design.families, design.column_places, window.segments, diagonal.templates, strict=True
            ):
                sums[batch.rows, segment, : family.shared_size] += np.outer(weights, squares[places.shared])
                sums[batch.rows, segment, family.shared_size :] += weights[:, None] * of_own[:, places.own]

    flat = design.complete(diagonal).flat
    for family, sums in zip(design.families, diagonal.templates, strict=True):
        sums += family.by_column("least_weight") * (sums > 0)
    for streams, values in zip(design.streams, diagonal.streams, strict=True):
        values[:] = streams.weight
    return design.views(np.sqrt(np.divide(of_baseline, flat, out=np.zeros(flat.size), where=flat > 0)))
