"""The outputs in the time domain: baselines, and the destriped TOD."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from madam.destripe.baselines import Amplitudes
from madam.destripe.samples import Chunk
from madam.joint.design import FittedExtras
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products import baseline_file
from madam.products.extras_file import append_extras
from madam.products.files import Target, new_file, numbered
from madam.products.headers import Card
from madam.products.provenance import unit_of
from madam.products.record import Record, file_entry
from madam.products.run_outputs import RunOutputs
from madam.products.tod_files import TodFiles, TodInput, TodOutput, outputs_by_rank
from madam.timelines.passes import walk
from madam.timelines.plan import Plan
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines


def gathered_baselines(amplitudes: Amplitudes, plan: Plan) -> Record:
    """Collective: each detector's, whole and on every rank that has the detector."""
    layout = plan.layout
    parts: dict[str, list[np.ndarray]] = {}
    for part in layout.parts:
        first, last = np.clip([part.first, part.last], layout.first, layout.last).tolist()
        for row, name in part.names.items():
            own = amplitudes(row, first, last) if first < last else np.empty((0, plan.basis.size))
            parts.setdefault(name, []).extend(layout.team.gather(own))

    columns = 0 if plan.basis.size == 1 else slice(None)
    return Record(baselines={name: np.concatenate(each)[:, columns] for name, each in parts.items()})


def write_baselines(
    amplitudes: Amplitudes, extras: FittedExtras | None, plan: Plan, target: Target, cards: Sequence[Card], team: Team
) -> Path:
    """Collective."""
    layout = plan.layout
    published: list[Path] = []
    with new_file(team, target, published) as partial:
        contents = layout.groups, plan.length, plan.basis, cards
        file = team.on_root(lambda: baseline_file.create(partial, target.path, *contents, with_extras=bool(extras)))
        file.write(layout, amplitudes, team, target.path)
        if extras:
            append_extras(extras, partial, target.path, team)
    return published[0]


def tod_inputs(timelines: Timelines) -> list[TodInput]:
    observations = timelines.observations
    if not timelines.shared:
        return []
    return [
        TodInput(row, number, observation.detectors[place].name, path)
        for number, observation in enumerate(observations.all)
        for row, place in observations.places(number).items()
        if (path := timelines.dataset.signal_file(number, place))
    ]


def _numbered_alike(by_rank: list[list[TodOutput]], outputs: RunOutputs) -> list[list[TodOutput]]:
    """On one rank."""
    number = outputs.common_number([outputs.settings.path_output / each.name for own in by_rank for each in own])
    return [[each._replace(name=numbered(Path(each.name), number).name) for each in own] for own in by_rank]


def _overwrite(timelines: Timelines, chunk: Chunk) -> None:
    """The caller's arrays. A sample whose own flag hides its value keeps it."""
    (component,) = timelines.components
    for row in chunk.detectors:
        cleaned = timelines.signal(row, chunk.start, chunk.stop)
        done = 0
        for observation, place, first, last in timelines.observations.spans(row, chunk.start, chunk.stop):
            if place is not None and (array := timelines.dataset.in_memory(observation, place, component)) is not None:
                own = cleaned[done : done + last - first]
                np.copyto(array[first:last], own, casting="unsafe", where=np.isfinite(own))
            done += last - first


def write_tod(
    timelines: Timelines,
    reader: Reader,
    cards: Sequence[Card],
    outputs: RunOutputs,
    team: Team,
    log: Log,
) -> Record:
    """Collective: the signal of these timelines, flagged samples included."""
    settings = outputs.settings
    layout = reader.plan.layout

    def cleaned(chunk: Chunk, detector: int) -> np.ndarray:
        return timelines.signal(detector, chunk.start, chunk.stop)

    if not timelines.shared:
        walk(reader.chunks, lambda _, chunk: _overwrite(timelines, chunk), team, log)
        return Record()

    bounds = [layout.grid.start_of(each) for each in layout.bounds.tolist()]
    edges = timelines.observations.edges
    with team.together():
        by_rank = [] if team.rank else _numbered_alike(outputs_by_rank(tod_inputs(timelines), edges, bounds), outputs)

    files = TodFiles(team.scatter(by_rank), edges, (bounds[0], bounds[-1]), unit_of(timelines, settings))
    published = files.write(reader.chunks, cleaned, settings.path_output, cards, team, log)
    log.say(f"  Wrote {len(published)} files, from {published[0]}")
    return Record(files=[file_entry("tod", "", path) for path in published])
