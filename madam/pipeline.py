"""The paper's procedure: check, find the noise and the gains, read, solve, bin, write. Every method is collective.

Making a `Pipeline` takes the first two steps, and `_map_batch` the other four. A *variant* is one signal to map: all
the data, a part of each period, or a realisation. A *batch* is the variants that may be solved at once; as a rule, one.
"""

from pathlib import Path

from madam.config.keys import Settings
from madam.maps.making import Binning
from madam.maps.writing import write
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.prepared_run import Run
from madam.products.outputs import Outputs
from madam.products.record import Record
from madam.timelines.timelines import Timelines
from madam.variants import Queue, destriper_for


class Pipeline:
    """Checked once, and run for one signal or, by libmadam's cached call, for many."""

    def __init__(self, timelines: Timelines, outputs: Outputs, settings: Settings, team: Team, log: Log) -> None:
        self._run = Run(timelines, outputs, settings, team, log)  # this checks it
        self._run.find_noise(timelines, log)
        self._run.find_gains(timelines, log)
        self._run.find_common_modes(timelines, log)
        self._destriper = destriper_for(self._run)

    def _map_batch(self, queue: Queue, timelines: Timelines, log: Log) -> None:
        """Only the variants that share the first one's equation get a fit. The rest stay in the queue."""
        outputs = self._run.job.outputs
        team = self._run.team
        batch = queue.next_batch()

        self._destriper.read(batch, timelines, log)
        fits = self._destriper.solve(log)

        for variant in batch[: len(fits)]:
            earlier = queue.record_of_same_pointing(variant, fits[0].reuses_equation)
            maps = Binning(fits.pop(0), variant, earlier, outputs, team, log)  # popped, to free each in turn
            record = write(maps, outputs, team, log)  # each map is binned as this asks for it
            queue.mark(variant, record)

    def _covariance(self, timelines: Timelines, log: Log) -> Record:
        from madam.covariance.writing import write_covariance  # scipy's linear algebra is slow to import

        if not self._run.settings.mcmode:  # no later call needs the equation, and the matrices need its memory
            self._destriper.release()
        return write_covariance(timelines, self._run.checked, self._run.job.outputs, self._run.team, log)

    def run(
        self, timelines: Timelines, outputs: Outputs, log: Log, covariance: bool = True
    ) -> tuple[Record, Path | None]:
        """Returns the record, and the summary's path."""
        with self._run.job_for(timelines, outputs, log).tidy_on_failure():
            timelines = self._run.with_noise(timelines)
            queue = Queue(self._run, log)
            while queue.next_batch():
                self._map_batch(queue, timelines, log)

            record = queue.record
            if covariance and self._run.settings.file_covmat:
                record += self._covariance(timelines, log)
            return self._run.finish(record, timelines, log)
