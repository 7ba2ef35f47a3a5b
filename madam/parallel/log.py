"""What a run says: plain lines in a batch log, and a moving progress line on a terminal."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator

from madam.parallel.launch import output_is_terminal

BATCH_SECONDS = 30.0  # between progress lines in a log
TERMINAL_SECONDS = 0.2


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def size(count: float) -> str:
    return f"{count / 1e6:.0f} MB" if count < 1e9 else f"{count / 1e9:.2f} GB"


def _write(stream: object, text: str) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    with contextlib.suppress(OSError):  # a full or closed log must not end the run
        print(text.encode(encoding, "backslashreplace").decode(encoding), end="", file=stream, flush=True)  # type: ignore[call-overload]


class Log:
    """Only rank 0 speaks; every rank keeps the times."""

    def __init__(self, level: int, speaks: bool) -> None:
        self.level, self._speaks = level, speaks
        self._terminal = speaks and level > 0 and output_is_terminal() and os.environ.get("TERM") != "dumb"
        self._on_progress_line = False
        self._phase, self._shown = "", 0.0
        self._first_progress: tuple[float, float] | None = None
        self.start, self.starting_cpu = time.perf_counter(), time.process_time()
        self.times: dict[str, float] = {}
        self.warnings: list[str] = []
        self._said: set[str] = set()
        self.has_saved_work = False  # that a later run need not repeat
        self._aside = ""

    def aside(self, title: str) -> "Log":
        """For a step that is a run of its own. It shows its progress alone."""
        log = Log(self.level, self._speaks)
        log._aside = f"{title}, "
        return log

    def _clear(self) -> None:
        if self._on_progress_line:
            _write(sys.stdout, "\r\033[K")
            self._on_progress_line = False

    def say(self, text: str, level: int = 1) -> None:
        if self._speaks and self.level >= level and not self._aside:
            self._clear()
            _write(sys.stdout, text + "\n")

    def warn(self, text: str, kind: str = "") -> None:
        """Once for each text, or for each kind if it has one."""
        if (kind or text) in self._said or self._aside:
            return
        self._said.add(kind or text)
        self.warnings.append(text)
        if self._speaks:
            self._clear()
            _write(sys.stderr, f"madam: warning: {text}\n")

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        self.say(f"[{start - self.start:7.1f} s] {name[0].upper()}{name[1:]}")
        self._phase, self._shown, self._first_progress = name, start, None
        try:
            yield
        finally:
            self._clear()
            self.times[name] = self.times.get(name, 0.0) + time.perf_counter() - start

    def progress(self, done: float, remaining: float | None = None) -> None:
        """`done` is the fraction of the current phase."""
        now = time.perf_counter()
        if self._first_progress is None or done < self._first_progress[1]:
            self._first_progress = (now, done) if done > 0 else None  # the first chunk also pays for starting up
        pause = TERMINAL_SECONDS if self._terminal else BATCH_SECONDS
        if not self._speaks or self.level < 1 or done <= 0 or (now - self._shown < pause):
            return
        if remaining is None:
            since, before = self._first_progress or (now, done)
            if done <= before:
                return
            remaining = (now - since) * (1 - done) / (done - before)
        self._shown = now
        text = f"  {self._aside}{self._phase}: {done:.0%}, about {duration(max(remaining, 0.1))} left"
        _write(sys.stdout, f"\r{text}\033[K" if self._terminal else text + "\n")
        self._on_progress_line = self._terminal
