"""The most file operations and messages of any rank, at start-up and in a step, on 2 to 64 ranks. Needs strace.

Open MPI's monitoring counts the messages, those within collective calls too. The map exchange is left out, by giving
each rank a map of its own.
"""

import contextlib
import itertools
import re
import sys
import tempfile
from pathlib import Path

from common import require, shell

RANKS, STEPS = (2, 4, 8, 16, 32, 64), 10
RUN = """
import os, sys
from madam import cli
from madam.parallel import launch
launch.start()
from mpi4py import MPI
from madam.parallel import submaps, team
from madam.solve import progress

def stop(_):
    MPI.Finalize()
    os._exit(0)

connect = submaps.Exchange.__init__
submaps.Exchange.__init__ = lambda self, _, *rest: connect(self, team.Team(MPI.COMM_SELF), *rest)
progress.Progress.after_last_step = stop
team.POLL_SECONDS = 1e9  # polling goes by the clock
cli.main(sys.argv[1:])
"""
TRACED = 'exec strace --seccomp-bpf -f -e trace=%file -o "$0.$OMPI_COMM_WORLD_RANK" "$@"'
OF_MPI = re.compile(r'"/(dev/shm|proc|sys|tmp/ompi)|^\d+ +(\+\+\+|---|<\.\.\.)')  # its shared memory, and no calls


def counted(ranks: int, steps: int) -> list[tuple[int, int]]:
    """Each rank's file operations and messages."""
    name, settings = f"{ranks}-{steps}", {"iter_max": steps, "iter_min": steps, "pixmode_cross": 4, "nside_map": 2}
    monitoring = {"enable": 2, "enable_output": 3, "filename": f"messages-{name}"}
    launcher = [word for key, value in monitoring.items() for word in ("--mca", f"pml_monitoring_{key}", value)]
    program = sys.executable, "-c", RUN, "data/madam.par", *(f"--set={key}={value}" for key, value in settings.items())
    shell("mpirun", "-n", ranks, *launcher, "sh", "-c", TRACED, f"files-{name}", *program)

    def of_rank(rank: int) -> tuple[int, int]:
        calls = Path(f"files-{name}.{rank}").read_text().splitlines()
        sent = re.findall(r"^[EI]\t.*\t(\d+) msgs sent", Path(f"messages-{name}.{rank}.prof").read_text(), re.MULTILINE)
        return sum(not OF_MPI.search(each) for each in calls), sum(map(int, sent))

    return [of_rank(rank) for rank in range(ranks)]


def main() -> None:
    shell("madam", "simulate", "data", "--set=scale=64", "--set=periods=128", "--set=period_seconds=3600")
    counted(2, 1 + STEPS)  # compiles
    titles = "file operations at start-up", "messages at start-up", "file operations in a step", "messages in a step"
    print(f"| ranks | {' | '.join(titles)} |")
    rows = []
    for ranks in RANKS:
        first, later = counted(ranks, 1), counted(ranks, 1 + STEPS)
        in_step = [[(b - a) / STEPS for a, b in zip(*pair, strict=True)] for pair in zip(first, later, strict=True)]
        rows.append([round(max(column)) for each in (first, in_step) for column in zip(*each, strict=True)])
        print(f"| {ranks} | {' | '.join(map(str, rows[-1]))} |", flush=True)
    for title, column in zip(titles, zip(*rows, strict=True), strict=True):
        rises = [after - before for before, after in itertools.pairwise(column)]
        require(
            max(rises[3:]) <= 1.25 * max(*rises[:3], 0) + 2, f"{title} rise no more with each doubling than at first"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, contextlib.chdir(temporary):
        main()
