"""The paper's procedure: check, read once, solve for the baselines, bin, write. Every function is collective."""

from collections.abc import Sequence
from pathlib import Path

from madam.check.run import CheckedRun, check_run
from madam.config.keys import Settings
from madam.maps.delivery import deliver
from madam.maps.solution import Solution
from madam.parallel import resources
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products.outputs import Outputs, Variant, variants
from madam.products.record import Record
from madam.products.summary import write_summary
from madam.solve.destriping import Destriper
from madam.solve.done_marks import DoneMarks, already_written
from madam.solve.split_mode import destripe_in_stages
from madam.solve.stored import stored_amplitudes
from madam.solve.work_folder import clear_work_folder
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines


class Pipeline:
    """Checked once, and run for one signal or, by libmadam's cached call, for many."""

    def __init__(self, timelines: Timelines, outputs: Outputs, settings: Settings, team: Team, log: Log) -> None:
        share = resources.share_of_node(team)
        self._settings, self._team = settings, team.with_threads(resources.thread_count(settings.nthreads, share))
        self._checked: CheckedRun = check_run(timelines, outputs, share, settings, self._team, log)
        self._destriper = Destriper(self._checked, settings, self._team)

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

    def run(self, timelines: Timelines, outputs: Outputs, log: Log) -> tuple[Record, Path | None]:
        """Each part of the periods and each realisation in turn. Returns their record, and the summary's path."""
        settings, team, record, each_variant = outputs.settings, self._team, Record(), variants(self._settings)
        marks = DoneMarks(timelines.description, outputs.work_folder(), settings, team, of_maps=True)
        done = [
            already_written(each, outputs, settings, team, log) or marks.finished(each.label, log)
            for each in each_variant
        ]
        solved: list[Solution] = []
        for number, (variant, made) in enumerate(zip(each_variant, done, strict=True)):
            if made is None:
                if variant.label:
                    log.say(variant.label.capitalize())
                waiting = [each for each, old in zip(each_variant[number:], done[number:], strict=True) if old is None]
                solution, *solved = solved or self._find_baselines(waiting, timelines, outputs, log)
                same_pointing = solution.reuses_equation or (number > 0 and variant.realisation is not None)
                made = deliver(solution, record if same_pointing else None, outputs, settings, team, log)
                del solution
                if len(each_variant) > 1:
                    marks.mark(variant.label, made)
            record += made
        summary = write_summary(record, timelines, self._checked.plan, outputs, settings, team, log)
        if settings.checkpoint or settings.in_stages:
            team.on_root(lambda: clear_work_folder(outputs.work_folder()))
        return record, summary
