"""Between CG's steps: progress in the log, checkpoints, and stopping on a signal."""

import math
import time
from collections.abc import Sequence

import numpy as np

from madam.destripe.cg.state import State
from madam.errors import Interrupted, OutputError
from madam.parallel.log import Log
from madam.parallel.team import Team
from madam.solve.resume.checkpoint import Checkpoint

WORTH_SAVING = 300.0  # seconds of solving


def _show_step(state: State, seconds: float, most_steps: int, log: Log) -> None:
    step = len(state.history)
    recent = state.history[-9:]
    if not recent:
        return
    log.say(f"  step {step:4d}   r.r/r0.r0 = {recent[-1]:.3e}", 2)
    if len(recent) > 1 and 0 < recent[-1] < recent[0]:
        rate = math.log(recent[-1] / recent[0]) / (len(recent) - 1)
        left = min(max(math.log(state.limit / recent[-1]) / rate, 0), most_steps - step)
        log.progress(step / (step + left), left * seconds)


class Progress:
    """Of solves that go in step, each with its checkpoint or without. Every method is collective."""

    def __init__(
        self, states: Sequence[State], checkpoints: Sequence[Checkpoint | None], most_steps: int, team: Team, log: Log
    ) -> None:
        self._states = states
        self._kept = [(state, checkpoint) for state, checkpoint in zip(states, checkpoints, strict=True) if checkpoint]
        self._interval = min((checkpoint.interval for _, checkpoint in self._kept), default=math.inf)
        self._most_steps = most_steps
        self._team = team
        self._log = log
        self._saved = self._stepped = time.monotonic()

    def _save_if_possible(self) -> None:
        """The state can be far larger than the maps, so a disk that cannot take it need not end the run."""
        try:
            for state, checkpoint in self._kept:
                checkpoint.save(state)
        except OutputError as error:
            self._log.warn(f"The run goes on without a new checkpoint. {error}")
        self._saved = self._stepped = time.monotonic()

    def _save_and_stop(self, step: int) -> None:
        kept = "Set checkpoint = T to keep its state."
        for state, checkpoint in self._kept:
            checkpoint.save(state)
            where = checkpoint.path if len(self._kept) == 1 else checkpoint.path.parent
            kept = f"Its state is in {where}: run the same command to go on."
        raise Interrupted(f"Stopped by a signal after CG step {step}. {kept}")

    def after_step(self) -> None:
        now = time.monotonic()
        slowest = max(self._states, key=lambda state: (state.direction is not None, state.history[-1:]))
        _show_step(slowest, now - self._stepped, self._most_steps, self._log)
        self._stepped = now

        own = [self._team.asked_to_stop(), now - self._saved >= self._interval]
        must_stop, save_is_due = self._team.max(np.array(own, np.int32))
        if must_stop:
            self._save_and_stop(len(slowest.history))
        if save_is_due:
            self._save_if_possible()

    def after_last_step(self) -> None:
        """A signal may yet come while the maps are made."""
        if self._kept and self._team.max(time.monotonic() - self._saved) > WORTH_SAVING:
            self._save_if_possible()
