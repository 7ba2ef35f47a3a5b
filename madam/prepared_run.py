"""A run that has been checked and knows its noise: what the pipeline's steps share. Every method is collective."""

from dataclasses import replace
from pathlib import Path

from madam.check.run import check_run, noise_warnings
from madam.config.keys import Settings
from madam.estimate import estimation, gains
from madam.estimate.first_map import with_guessed_noise
from madam.parallel import resources
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products.outputs import Outputs
from madam.products.record import Record
from madam.products.summary import write_summary
from madam.solve.equation import Guess
from madam.solve.resume.job import Job
from madam.timelines.noise import NoiseDraws
from madam.timelines.plan import Plan, make_plan
from madam.timelines.timelines import Timelines


class Run:
    def __init__(self, timelines: Timelines, outputs: Outputs, settings: Settings, team: Team, log: Log) -> None:
        """Checks it, and refuses one that cannot succeed."""
        self.settings = settings
        self._share = resources.share_of_node(team)
        self.team = team.with_threads(resources.thread_count(settings.nthreads, self._share))
        self.checked = check_run(timelines, outputs, self._share, settings, self.team, log)
        self.job = Job(timelines, self.checked.plan.layout, outputs, self.team, log)
        self._noise = Record()

        self._calibration = prepared = self.checked.calibration
        self._fits_gains = "gain_periods" in settings.keys_of_extras
        if self._fits_gains and prepared.calibration:
            first = gains.first_calibration(prepared.calibration, self.checked.plan, timelines.nnz)
            self._calibration = prepared._replace(calibration=first)
        self.guess: Guess | None = None  # for the first signal that has all the data

    def find_noise(self, timelines: Timelines, log: Log) -> None:
        """Estimate it or read an estimate, unless the stated noise is to be used."""
        if self.settings.uses_stated_noise:
            return
        with self.job.tidy_on_failure():
            if self._fits_gains and self.settings.estimate_noise:  # or the errors of the gains would pass for noise
                guessed = with_guessed_noise(self._calibration.applied_to(timelines), self.checked.plan, self.team, log)
                self._find_gains(*guessed, log)
            calibrated = self._calibration.applied_to(timelines)
            self._noise = estimation.find_noise(calibrated, self.checked, self.job.outputs, self._share, self.team, log)
            timelines = self.with_noise(timelines)
            for warning in noise_warnings(timelines, self.settings, self.team):
                log.warn(warning)

            old = self.checked.plan
            reweighted = make_plan(timelines, old.layout.grid.period_edges, old.model, self.team, log)
            self.checked = replace(self.checked, plan=reweighted)

    def find_common_modes(self, timelines: Timelines, log: Log) -> None:
        """Those of the data. Every realisation is then fitted with the same couplings and priors."""
        if self.job.outputs.need_baselines and not self.settings.file_base_apply:
            with self.job.tidy_on_failure():
                plan = gains.with_own_streams(self.with_noise(timelines), self.checked.plan, self.team, log)
            self.checked = replace(self.checked, plan=plan)

    def _find_gains(self, timelines: Timelines, plan: Plan, log: Log) -> Guess | None:
        found = gains.find_gains(timelines, plan, self.checked.method, self.team, log)
        self._calibration = self._calibration._replace(calibration=found.calibration)
        return found.guess

    def find_gains(self, timelines: Timelines, log: Log) -> None:
        """All but the last small change, which each solve fits for itself."""
        if self._fits_gains and self.job.outputs.need_baselines and not self.settings.estimate_noise:
            with self.job.tidy_on_failure():
                self.guess = self._find_gains(self.with_noise(timelines), self.checked.plan, log)

    def with_noise(self, timelines: Timelines) -> Timelines:
        """Calibrated as far as is known, with the estimated noise in place of the stated one, and with draws of it."""
        layout = self.checked.plan.layout
        timelines = self._calibration.applied_to(timelines)
        if self._noise.noise:
            timelines = estimation.with_estimates(timelines, self._noise, layout.origin)
        if self.settings.draws:
            timelines = replace(
                timelines, draws=NoiseDraws(timelines, self.checked.plan, self.settings.noise_seed).draw
            )
        return timelines

    def job_for(self, timelines: Timelines, outputs: Outputs, log: Log) -> Job:
        """Each of libmadam's cached calls brings outputs of its own."""
        if outputs is not self.job.asked:
            self.job = Job(timelines, self.checked.plan.layout, outputs, self.team, log)
        return self.job

    def finish(self, record: Record, timelines: Timelines, log: Log) -> tuple[Record, Path | None]:
        """Returns the whole record, and the summary's path."""
        outputs = self.job.outputs
        record += self._noise + Record(notes=list(self._calibration.notes))
        self.team.on_root(lambda: outputs.finish(record))
        summary = write_summary(record, timelines, self.checked.plan, outputs, outputs.settings, self.team, log)
        self.job.end()
        return record, summary
