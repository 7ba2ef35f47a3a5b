"""The paper's procedure: check, read once, solve for the baselines, bin, write. Every function is collective."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from madam.check.run import CheckedRun, check_run, noise_warnings
from madam.config.keys import Settings
from madam.estimate import estimation
from madam.maps.delivery import deliver
from madam.maps.solution import Solution
from madam.parallel import resources
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products.outputs import Outputs, Variant, variants
from madam.products.record import Record
from madam.products.summary import write_summary
from madam.solve.destriping import Destriper
from madam.solve.resume.job import Job
from madam.solve.split_mode import destripe_in_stages
from madam.solve.stored import stored_amplitudes
from madam.timelines.noise import NoiseDraws
from madam.timelines.plan import make_plan
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines


class Pipeline:
    """Checked once, and run for one signal or, by libmadam's cached call, for many."""

    def __init__(self, timelines: Timelines, outputs: Outputs, settings: Settings, team: Team, log: Log) -> None:
        share = resources.share_of_node(team)
        self._settings, self._team = settings, team.with_threads(resources.thread_count(settings.nthreads, share))
        self._checked: CheckedRun = check_run(timelines, outputs, share, settings, self._team, log)
        self._noise = Record()
        self._job = Job(timelines, self._checked.plan.layout, outputs, self._team, log)
        if not settings.uses_stated_noise:
            with self._job.tidy_on_failure():
                self._take_noise(timelines, self._job.outputs, share, log)
        self._destriper = Destriper(self._checked, settings, self._team)

    def _take_noise(self, timelines: Timelines, outputs: Outputs, share: resources.Share, log: Log) -> None:
        settings, team, old = self._settings, self._team, self._checked.plan
        self._noise = estimation.find_noise(timelines, self._checked, outputs, share, team, log)
        timelines = self._with_noise(timelines)
        for warning in noise_warnings(timelines, settings, team):
            log.warn(warning)
        plan = make_plan(timelines, old.layout.grid.period_edges, old.length, old.basis, settings, team, log)
        self._checked = replace(self._checked, plan=plan)

    def _with_noise(self, timelines: Timelines) -> Timelines:
        """With the estimated noise in place of the stated one, and with draws of it."""
        layout = self._checked.plan.layout
        if self._noise.noise:
            timelines = estimation.with_estimates(timelines, self._noise, layout.origin)
        if self._settings.draws:
            timelines = replace(timelines, draws=NoiseDraws(timelines, layout, self._settings.noise_seed).draw)
        return timelines

    def _find_baselines(
        self, waiting: Sequence[Variant], timelines: Timelines, outputs: Outputs, log: Log
    ) -> list[Solution]:
        """Of the first variant that is waiting, and perhaps of some that follow it."""
        settings, team, checked, folder = self._settings, self._team, self._checked, outputs.work_folder()
        variant, own = waiting[0], timelines.of_realisation(waiting[0].realisation, settings)
        if not outputs.need_baselines:
            amplitudes, record = None, Record()
        elif settings.file_base_apply:
            amplitudes, record = stored_amplitudes(settings.file_base_apply, checked.plan, team), Record()
        elif settings.in_stages:
            amplitudes, record = destripe_in_stages(own, checked, folder, settings, team, log)
        else:
            return self._destriper.destripe(waiting, timelines, folder, log)
        reader = Reader(own, checked.plan, checked.mask, settings, team, variant.subchunk)
        return [Solution(variant, own, reader, amplitudes, record)]

    def _map_variants(self, timelines: Timelines, log: Log) -> Record:
        """Each part of the periods and each realisation in turn."""
        outputs, record = self._job.outputs, Record()
        settings, each_variant = outputs.settings, variants(self._settings)
        done = self._job.finished(each_variant)
        solved: list[Solution] = []
        for number, variant in enumerate(each_variant):
            made = done.get(variant)
            if made is None:
                if variant.label:
                    log.say(variant.label.capitalize())
                later = (each_variant[k] for k in range(number, len(each_variant)) if each_variant[k] not in done)
                waiting = list(itertools.islice(later, self._checked.batch_size))
                solution, *solved = solved or self._find_baselines(waiting, timelines, outputs, log)
                same_pointing = solution.reuses_equation or (number > 0 and variant.realisation is not None)
                made = deliver(solution, record if same_pointing else None, outputs, settings, self._team, log)
                del solution
                if len(each_variant) > 1 or settings.file_covmat:
                    self._job.marks.mark(variant.label, made, log)
            record += made
        return record

    def _finish(self, record: Record, timelines: Timelines, log: Log) -> tuple[Record, Path | None]:
        outputs, record = self._job.outputs, record + self._noise
        self._team.on_root(lambda: outputs.finish(record))
        summary = write_summary(record, timelines, self._checked.plan, outputs, outputs.settings, self._team, log)
        self._job.end()
        return record, summary

    def run(
        self, timelines: Timelines, outputs: Outputs, log: Log, covariance: bool = True
    ) -> tuple[Record, Path | None]:
        """Returns the record, and the summary's path."""
        if outputs is not self._job.asked:  # a cached call
            self._job = Job(timelines, self._checked.plan.layout, outputs, self._team, log)
        with self._job.tidy_on_failure():
            timelines = self._with_noise(timelines)
            record = self._map_variants(timelines, log)
            if covariance and self._settings.file_covmat:
                from madam.covariance.writing import write_covariance  # scipy's linear algebra is slow to import

                if not self._settings.mcmode:
                    self._destriper.release()
                record += write_covariance(timelines, self._checked, self._job.outputs, self._team, log)
            return self._finish(record, timelines, log)

    def report_noise(self, timelines: Timelines, log: Log) -> None:
        """End the run with the estimate, and map nothing."""
        self._finish(Record(), timelines, log)
