"""The errors that a user can meet, each with the exit code of the `madam` command."""

import contextlib
from collections.abc import Iterator


class MadamError(Exception):
    """A failure whose message is complete without a traceback."""

    exit_code = 1


class InputError(MadamError, ValueError):
    """A setting, file or array is wrong. The message names it and the remedy."""

    exit_code = 2


class NotConverged(MadamError):
    """The solver stopped above `cglimit`. The maps were written, and their headers say so."""

    exit_code = 3


class Interrupted(MadamError):
    """A signal asked the run to stop."""

    exit_code = 4


class OutputError(MadamError):
    """An output could not be written."""

    exit_code = 5


class Problems:
    """Collects faults in the input, so that one message can name them all."""

    MOST_SHOWN = 40

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, message: str) -> None:
        self.messages.append(message)

    @contextlib.contextmanager
    def collect(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.messages += getattr(error, "messages", [str(error)])

    def raise_any(self) -> None:
        messages = list(dict.fromkeys(self.messages))
        if not messages:
            return
        shown = messages[: self.MOST_SHOWN]
        if len(messages) > len(shown):
            shown.append(f"... and {len(messages) - len(shown)} more.")
        error = InputError(shown[0] if len(shown) == 1 else "\n  - ".join([f"{len(messages)} problems:", *shown]))
        error.messages = messages  # type: ignore[attr-defined]
        raise error


class Warnings:
    """Collects warnings about the input: the first of each kind, so that a thousand detectors make one."""

    def __init__(self) -> None:
        self._by_kind: dict[str, list[str]] = {}

    def add(self, kind: str, message: str) -> None:
        self._by_kind.setdefault(kind, []).append(message)

    @property
    def messages(self) -> list[str]:
        return [first + f" ({len(more)} more like this.)" * bool(more) for first, *more in self._by_kind.values()]
