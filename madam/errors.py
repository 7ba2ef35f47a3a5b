"""The errors that a user can meet, each with the exit code of the `madam` command."""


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
