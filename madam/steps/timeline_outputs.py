"""The outputs in the time domain: baselines, and the destriped TOD."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from madam.destripe.samples import Chunk
from madam.products import baseline_file
from madam.products.baseline_file import PIECE
from madam.products.files import new_file, updating
from madam.products.names import Variant
from madam.steps.binned import Amplitudes
from madam.steps.job import Job
from madam.steps.plan import share_chunks
from madam.steps.reader import Reader


def deliver_baselines(
    job: Job, reader: Reader, amplitudes: Amplitudes, variant: Variant, solves: Sequence[dict[str, Any]]
) -> None:
    """Collective."""
    layout, source = reader.plan.layout, reader.source
    if "baselines" in job.keep and not variant.label:
        for detector, each in enumerate(source.detectors):
            whole = np.concatenate(layout.team.gather(amplitudes(detector, layout.first, layout.last)))
            job.record.baselines[each.name] = whole[:, 0] if job.basis.size == 1 else whole
    if "baselines" not in job.names.kinds:
        return
    target, published = job.names.target("baselines", variant), list[Path]()
    cards = [("BUNIT", job.settings.unit_tod or source.unit or "unknown", ""), *job.cards(source, solves)]
    with job.log.phase("writing baselines"):
        with new_file(job.team, target, published) as partial:
            file = job.team.on_root(
                lambda: baseline_file.create(
                    partial, target.path, layout.timelines, reader.plan.length, job.basis, cards
                )
            )
            with job.team.together(), updating(partial, target.path) as descriptor:
                for detector, each in enumerate(source.detectors):
                    for first in range(layout.first, layout.last, PIECE):
                        values = amplitudes(detector, first, min(first + PIECE, layout.last))
                        file.write(descriptor, layout.timeline, each.name, layout.offset + first - layout.first, values)
        job.wrote("baselines", variant.label, published[0])


def deliver_tod(job: Job, reader: Reader, amplitudes: Amplitudes | None, solves: Sequence[dict[str, Any]]) -> None:
    """Collective. Baselines are subtracted from flagged samples too."""
    source, grid, published = reader.source, reader.plan.layout.grid, list[Path]()
    span = int(grid.period_edges[0]), int(grid.period_edges[-1])
    with job.log.phase("writing the destriped TOD"):
        with source.tod_writer(job.team, job.settings, span, job.cards(source, solves), published) as write:

            def clean(worker: int, chunk: Chunk) -> None:
                edges = grid.edges(chunk.first, chunk.last) - chunk.start
                for detector in chunk.detectors:
                    signal = source.signal(detector, chunk.start, chunk.stop)
                    if amplitudes:
                        signal = reader.basis.subtract(signal, edges, amplitudes(detector, chunk.first, chunk.last))
                    write(detector, chunk.start, signal)

            job.walk(share_chunks(reader.chunks, job.workers.count), clean)
        for path in published:
            job.record.files.append({"kind": "tod", "of": "", "path": str(path.absolute())})
        if published:
            job.log.say(f"  Wrote {len(published)} files, from {published[0]}")
