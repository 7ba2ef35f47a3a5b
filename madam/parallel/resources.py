"""The cores and memory that fall to this rank."""

import contextlib
import os
import resource
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

from mpi4py import MPI

from madam.parallel.process_limits import ProcessLimit, process_limits, stated_bytes
from madam.parallel.team import Team

T = TypeVar("T")


def peak_memory() -> int:
    """This process's largest resident size so far, in bytes."""
    usage = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return stated_bytes("/proc/self/status", "VmHWM") or usage


def resident_memory() -> int:
    return stated_bytes("/proc/self/status", "VmRSS") or peak_memory()


def _control_group_limits() -> Iterator[int]:
    """What a batch system allows the whole job on this node."""
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for folder in (Path(group), *Path(group).parents):
                    with contextlib.suppress(OSError, ValueError):
                        yield int(Path(f"/sys/fs/cgroup/{controllers}/{folder}/{name}").read_text())


class Allowance(NamedTuple):
    memory: float  # bytes, including what the process already holds
    process_limit: ProcessLimit | None  # if that is what sets it
    spare: float = 0.0  # of `memory`: what a run leaves unused if it has the choice


@dataclass(frozen=True)
class Share:
    cores: int
    memory: int  # bytes, including what the process already holds
    held: int  # that
    process_limits: Sequence[ProcessLimit] = ()

    def allowance(self, memory_limit: float | None, threads: int) -> Allowance:
        """`memory_limit` overrides the share of the node, and nothing overrides the limits of the process."""
        memory = memory_limit or self.memory
        tightest = min(self.process_limits, key=lambda each: each.room(threads), default=None)
        if tightest is None:
            return Allowance(memory, None)
        most = self.held + tightest.room(threads)
        sure = self.held + tightest.sure_room(threads)
        if most < memory:
            return Allowance(most, tightest, most - sure)
        return Allowance(memory, None, max(memory - sure, 0.0))


def _of_node(team: Team, value: T) -> list[T]:
    with contextlib.closing(Team(team.comm.Split_type(MPI.COMM_TYPE_SHARED))) as node:
        return node.gather(value)


def share_of_node(team: Team) -> Share:
    """Collective. What no rank holds yet is split equally."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    held = resident_memory()
    neighbours = _of_node(team, (cores, held))
    in_use = sum(each for _, each in neighbours)
    free = stated_bytes("/proc/meminfo", "MemAvailable") or os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    free = min([free, *(limit - in_use for limit in _control_group_limits())])
    rivals = sum(bool(cores & theirs) for theirs, _ in neighbours)
    return Share(max(1, len(cores) // rivals), held + free // len(neighbours), held, process_limits())


def by_need(share: Share, need: float, team: Team) -> Share:
    """Collective: with the node's free memory split in proportion to what each rank would like to add."""
    rooms, needs = zip(*_of_node(team, (share.memory - share.held, need)), strict=True)
    return replace(share, memory=share.held + int(sum(rooms) * need / sum(needs)))


def thread_count(asked: int | None, share: Share) -> int:
    """The number asked for; otherwise OMP_NUM_THREADS, but no more than this rank's cores."""
    variable = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return asked or (max(1, min(int(variable), share.cores)) if variable.isdecimal() else 1)
