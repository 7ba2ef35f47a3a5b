"""Each detector's noise from the data or from an earlier estimate, and timelines that carry it."""

import contextlib
from collections.abc import Mapping
from pathlib import Path

from madam.check.run import CheckedRun
from madam.errors import InputError
from madam.estimate import doubts
from madam.estimate.rounds import measure_noise
from madam.noise.fitting import NoiseEstimate
from madam.parallel.log import Log
from madam.parallel.resources import Share
from madam.parallel.team import Team
from madam.products import noise_file
from madam.products.goodness import warn_of
from madam.products.noise_file import KnownNoise
from madam.products.noise_subject import Subject, fitted_to
from madam.products.outputs import Outputs
from madam.products.record import Record, wrote
from madam.solve.resume.done_marks import DoneMarks
from madam.timelines.dataset import Noise
from madam.timelines.noise import with_noise, with_stuck
from madam.timelines.timelines import Timelines

LABEL = "the noise estimate"


def _show(estimates: Mapping[str, NoiseEstimate], log: Log) -> None:
    for number, (name, each) in enumerate(estimates.items()):
        correlated = f"fknee {each.fknee:.4g} Hz, slope {each.slope:.2f}" if each.fknee else "white"
        remark = "" if each.good_fit else " (a poor fit)"
        log.say(f"  {name}: sigma {each.sigma:.5g}, {correlated}{remark}", 1 if number < 64 else 2)


def _read(path: Path, subject: Subject, team: Team) -> KnownNoise:
    return team.on_root(lambda: fitted_to(subject, path))


def _estimate(
    timelines: Timelines, subject: Subject, checked: CheckedRun, outputs: Outputs, share: Share, team: Team, log: Log
) -> tuple[KnownNoise, Record]:
    """Collective. An interrupted run goes on with the estimate that it had."""
    settings = outputs.settings
    marks = DoneMarks(timelines.description, outputs.work_folder(), settings, team, of_maps=True)
    with contextlib.suppress(InputError):  # of other settings or data: it is made again
        if earlier := marks.finished(LABEL, log):
            return _read(Path(earlier.files[0]["path"]), subject, team), earlier

    with log.phase("estimating the noise"):
        noise, measurements = measure_noise(timelines, checked, share, settings, team, log)
        _show(noise.estimates, log)
        if not outputs.writes_noise:
            return noise, Record()
        contents = noise, measurements, subject.fsample, subject.unit, subject.days
        record = wrote("noise", "", team.on_root(lambda: noise_file.write(outputs.noise_target(), *contents)), log)
        marks.mark(LABEL, record, log)
        return noise, record


def find_noise(
    timelines: Timelines, checked: CheckedRun, outputs: Outputs, share: Share, team: Team, log: Log
) -> Record:
    """Collective: estimate it, or read `file_noise_apply`."""
    subject = Subject.of(timelines, checked.plan.layout, outputs.settings, team)
    if path := outputs.settings.file_noise_apply:
        noise, record = _read(path, subject, team), Record()
    else:
        noise, record = _estimate(timelines, subject, checked, outputs, share, team, log)
    misfits = warn_of(noise.findings, log)
    for warning in doubts.of_contents(noise, timelines.fsample):
        log.warn(warning)
    return record + Record(noise=noise.estimates, stuck=noise.stuck, misfits=list(filter(None, misfits)))


def with_estimates(timelines: Timelines, found: Record, origin: int) -> Timelines:
    """With the noise and the flags that `find_noise` gave."""

    def models(name: str) -> list[Noise]:
        own = found.noise[name].by_periods or [found.noise[name]]
        return [Noise(each.sigma, each.spectrum(timelines.fsample), each.start) for each in own]

    return with_noise(with_stuck(timelines, found.stuck, origin), models, origin)
