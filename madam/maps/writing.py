"""Writing all that one fit gives: maps, baselines and the destriped TOD."""

from madam.maps.making import Binning
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products.extra_records import gathered_extras
from madam.products.map_files import deliver_map
from madam.products.provenance import provenance, unit_of
from madam.products.record import Record
from madam.products.run_outputs import RunOutputs
from madam.products.timeline_outputs import gathered_baselines, write_baselines, write_tod


def write(maps: Binning, outputs: RunOutputs, team: Team, log: Log) -> Record:
    """Collective. What the Python interface keeps is in the record."""
    settings = outputs.settings
    fit = maps.fit
    variant = maps.variant
    plan = fit.reader.plan
    unit = unit_of(fit.timelines, settings)
    cards = provenance(fit.timelines, fit.record.solves, settings) + outputs.cards(variant.realisation)

    record = fit.record
    with log.phase("making maps"):
        for product in maps:
            record += deliver_map(product, unit, cards, outputs, settings, team)
            del product  # before the next is made
    record += maps.record

    if fit.amplitudes and "baselines" in outputs.kept and not variant.label:
        record += gathered_baselines(fit.amplitudes, plan)
        record += gathered_extras(fit.extras, team) if fit.extras else Record()
    if fit.amplitudes and "baselines" in outputs.written:
        with log.phase("writing baselines"):
            target = outputs.target("baselines", variant)
            path = write_baselines(
                fit.amplitudes, fit.extras, plan, target, [("BUNIT", unit or "unknown", ""), *cards], team
            )
            record += outputs.announce("baselines", variant.label, path)

    if settings.write_tod and not variant.label:
        with log.phase("writing the destriped TOD"):
            record += write_tod(fit.cleaned(), fit.reader, cards, outputs, team, log)
    return record
