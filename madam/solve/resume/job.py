"""A run among others in the same folders: its outputs, its saved work, and what is left for it to do."""

import contextlib
from collections.abc import Iterator, Sequence

from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.products.input_sums import input_cards
from madam.products.outputs import Outputs, Variant
from madam.products.provenance import provenance
from madam.products.record import Record
from madam.products.run_outputs import RunOutputs
from madam.solve.resume.done_marks import DoneMarks
from madam.solve.resume.job_folder import JobFolder
from madam.timelines.layout import Layout
from madam.timelines.timelines import Timelines


class Job:
    """Every method is collective."""

    def __init__(self, timelines: Timelines, layout: Layout, asked: Outputs, team: Team, log: Log) -> None:
        settings = asked.settings
        self.asked = asked
        self._team = team
        self._log = log

        leaves_files = asked.named() or settings.checkpoint
        inputs = input_cards(timelines, layout, settings, team) if leaves_files else []
        self.outputs = RunOutputs(asked, provenance(timelines, [], settings), inputs, layout.all_names, log)

        self._folder = JobFolder(asked, self.outputs.origin)
        self.outputs.folder = team.on_root(self._folder.enter)
        self.marks = DoneMarks(timelines.description, self.outputs.folder, settings, team, of_maps=True)

    def _marked(self, variant: Variant) -> Record | None:
        record = self.marks.recorded(variant.label)
        if record is None or not self._team.on_root(lambda: self.outputs.resume(record)):
            return None
        self._log.say(f"Skipping {variant.label or 'the map'}: an earlier run finished it")
        return record

    def finished(self, each_variant: Sequence[Variant]) -> dict[Variant, Record]:
        """Those that need not be made, with what is known of them."""
        outputs = self.outputs
        settings = self.outputs.settings
        done = {each: record for each in each_variant if (record := self._marked(each))}
        if not settings.skip_existing or "destriped" not in outputs.written:
            return done

        for variant, path in self._team.on_root(lambda: outputs.existing_maps(each_variant)).items():
            if variant in done:
                continue
            done[variant] = Record()
            if settings.write_tod and not variant.label:
                self._log.warn(f"skip_existing found {path}, so the TOD was not destriped either.")
            else:
                self._log.say(f"Skipping {path}, which exists")
        return done

    @contextlib.contextmanager
    def tidy_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            if self._team.rank == 0:  # the others may not have failed
                self._folder.leave(finished=False)
            raise

    def end(self) -> None:
        self._team.on_root(lambda: self._folder.leave(finished=True))
