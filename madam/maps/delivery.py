"""Everything that one solution gives: maps, baselines and the destriped TOD."""

from madam.config.keys import Settings
from madam.maps.making import make_maps
from madam.maps.solution import Solution
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products.provenance import provenance, unit_of
from madam.products.record import Record
from madam.products.run_outputs import RunOutputs
from madam.products.timeline_outputs import gathered_baselines, write_baselines, write_tod


def deliver(
    solution: Solution, earlier: Record | None, outputs: RunOutputs, settings: Settings, team: Team, log: Log
) -> Record:
    """Collective. `earlier` is given if another signal has made the outputs that depend on pointing alone."""
    timelines, amplitudes, variant, plan = (
        solution.timelines,
        solution.amplitudes,
        solution.variant,
        solution.reader.plan,
    )
    cards = provenance(timelines, solution.record.solves, settings) + outputs.cards(variant.realisation)
    with log.phase("making maps"):
        record = solution.record + make_maps(solution, earlier, cards, outputs, settings, team, log)
    if amplitudes and "baselines" in outputs.kept and not variant.label:
        record += gathered_baselines(amplitudes, plan)
    if amplitudes and "baselines" in outputs.written:
        with log.phase("writing baselines"):
            unit = "BUNIT", unit_of(timelines, settings) or "unknown", ""
            path = write_baselines(amplitudes, plan, outputs.target("baselines", variant), [unit, *cards], team)
            record += outputs.announce("baselines", variant.label, path)
    if settings.write_tod and not variant.label:
        with log.phase("writing the destriped TOD"):
            record += write_tod(timelines, solution.reader, amplitudes, cards, outputs, team, log)
    return record
