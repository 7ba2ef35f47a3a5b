"""What `ulimit -v` and `ulimit -d` leave of the memory. Nothing here imports a large library."""

import contextlib
import resource
from dataclasses import dataclass
from pathlib import Path

from madam.parallel.log import size

LATER_RESERVED = 100e6  # bytes that every run goes on to reserve beyond its estimate
COMPILER = 250e6  # and that one takes which has to compile its kernels
SURE_FRACTION = 0.9  # of the room under a process's limit; the estimate is not exact, and one byte more is fatal
USUAL_STACK = 8 << 20
THREAD_HEAP = 64 << 20  # glibc reserves one for each thread
LARGEST_LIBRARY = 300e6


def stated_bytes(file: str, name: str) -> int | None:
    """From a file in /proc that lists kilobytes."""
    with contextlib.suppress(OSError):
        for line in Path(file).read_text().splitlines():
            if line.startswith(name + ":"):
                return 1024 * int(line.split()[1])
    return None


@dataclass(frozen=True)
class ProcessLimit:
    """One that `setrlimit` puts on this rank. It counts memory that is only reserved, too."""

    command: str  # that shows it
    total: int  # bytes
    left: int
    per_thread: float  # that a further thread takes of it

    def __str__(self) -> str:
        return f"the process's limit of {size(self.total)} ({self.command})"

    def room(self, threads: int) -> float:
        return self.left - LATER_RESERVED - (threads - 1) * self.per_thread

    def sure_room(self, threads: int) -> float:
        """What a run plans with, if it has the choice."""
        return SURE_FRACTION * self.room(threads) - COMPILER

    def enough_for(self, needed: float, threads: int) -> float:
        """The limit whose sure room is `needed`."""
        return self.total + (needed - self.sure_room(threads)) / SURE_FRACTION


def process_limits() -> list[ProcessLimit]:
    stack = resource.getrlimit(resource.RLIMIT_STACK)[0]
    stack = USUAL_STACK if stack == resource.RLIM_INFINITY else stack
    kinds = (
        (resource.RLIMIT_AS, "ulimit -v", "VmSize", stack + THREAD_HEAP),
        (resource.RLIMIT_DATA, "ulimit -d", "VmData", stack + THREAD_HEAP / 2),
    )
    found = []
    for kind, command, counted, per_thread in kinds:
        total = resource.getrlimit(kind)[0]
        if total != resource.RLIM_INFINITY:
            used = stated_bytes("/proc/self/status", counted) or 0
            found.append(ProcessLimit(command, total, total - used, per_thread))
    return found


def out_of_memory_advice() -> str:
    tightest = min(process_limits(), key=lambda each: each.left, default=None)
    return f"Raise {tightest}, or use more ranks." if tightest else "Use more nodes, or see `madam check`."


def may_be_out_of_memory(error: Exception) -> bool:
    """A library that does not fit under a limit is reported as if it were missing."""
    return isinstance(error, ImportError | OSError) and any(each.left < LARGEST_LIBRARY for each in process_limits())
