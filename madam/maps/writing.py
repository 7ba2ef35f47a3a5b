"""Writing all that one fit gives: maps, baselines, gains and the destriped TOD."""

from madam.maps.fit import Fit
from madam.maps.making import Binning
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products import gain_file
from madam.products.calibration_outputs import FittedCalibration
from madam.products.extra_records import gathered_extras
from madam.products.headers import Card
from madam.products.map_files import deliver_map
from madam.products.outputs import Variant
from madam.products.provenance import provenance, unit_of
from madam.products.record import Record
from madam.products.run_outputs import RunOutputs
from madam.products.timeline_outputs import gathered_baselines, write_baselines, write_tod


def _calibration(fit: Fit, variant: Variant, cards: list[Card], outputs: RunOutputs, team: Team, log: Log) -> Record:
    """Collective. Its entry goes into that of the fit's solve."""
    assert fit.extras and fit.timelines.calibration
    found = FittedCalibration.of(fit.extras, fit.timelines.calibration, team)
    record = Record()
    if not variant.subchunk:
        fit.record.solves[0]["calibration"] = found.entry()
        record = Record() if variant.label else found.record()
        for warning in found.warnings():
            log.warn(warning)
    if "gains" in outputs.written:
        subject = gain_file.Subject.of(fit.timelines, fit.reader.plan.layout, outputs.settings, team)
        contents = found.gains, found.amplitudes, subject, cards
        path = team.on_root(lambda: gain_file.write(outputs.target("gains", variant), *contents))
        record += outputs.announce("gains", variant.label, path)
    return record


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

    if fit.extras and fit.extras.errors and fit.timelines.draw is None:
        record += _calibration(fit, variant, cards, outputs, team, log)

    if settings.write_tod and not variant.label:
        with log.phase("writing the destriped TOD"):
            record += write_tod(fit.cleaned(), fit.reader, cards, outputs, team, log)
    return record
