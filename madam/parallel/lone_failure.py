"""An error that one rank meets alone, while the others wait for it in a collective call."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

PATIENCE = 5.0  # seconds; ranks that fail together have just left the same collective call


def failed_alone(comm: Any) -> bool:
    """Called by every rank that has an error, on a communicator that the run does not use."""
    request, deadline = comm.Ibarrier(), time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return True
        time.sleep(0.001)
    return False


@contextlib.contextmanager
def abort_at_exit_if_alone(comm: Any) -> Iterator[None]:
    """Collective. The caller gets the error, but Python's exit would wait in MPI_Finalize for the other ranks."""
    own = comm.Dup()
    try:
        yield
    except Exception as error:
        if failed_alone(own):
            from mpi4py.run import set_abort_status

            set_abort_status(getattr(error, "exit_code", 1))
        else:
            own.Free()
        raise
    own.Free()
