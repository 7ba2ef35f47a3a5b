"""How this process was started. Nothing here imports MPI until asked to."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from madam.errors import InputError

# What each launcher tells its processes: the number of ranks, and this one's.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_LAUNCHER_PROGRAMS = ("mpirun", "mpiexec", "orterun", "prterun", "srun")
_SET_BY_MPIRUN = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE")
_LEAD_TO_OTHER_RANKS = ("PMI_", "PMIX_", "SLURM_STEP")  # how variables start that MPI_Init follows
OVERRIDE = "MADAM_RUN_ALONE"


def _ancestors() -> Iterator[tuple[int, str]]:
    """Their process numbers and names, nearest first."""
    process = os.getppid()
    with contextlib.suppress(OSError, ValueError, IndexError):
        while process > 1:
            name, _, rest = Path(f"/proc/{process}/stat").read_text().partition("(")[2].rpartition(")")
            yield process, name
            process = int(rest.split()[1])


def _has_terminal() -> bool:
    with contextlib.suppress(OSError), open("/dev/tty"):
        return True
    return False


def _typed_in_slurm_shell() -> bool:
    """The variables of `srun --pty bash` describe the shell. An srun within it passes them on, but not its terminal."""
    if "SLURM_PTY_PORT" not in os.environ or any(name in os.environ for name in _SET_BY_MPIRUN):
        return False
    return _has_terminal() or all(name != "slurmstepd" for _, name in _ancestors())


def launched_as() -> tuple[int, int] | None:
    """(ranks, rank) according to the launcher, if there is one."""
    if _typed_in_slurm_shell():
        return None
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank])
    return None


def load_mpi() -> Any:
    """mpi4py's MPI module, without starting MPI."""
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:
            mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        raise InputError(
            "No MPI library was found. Run `pip install mpich`, or on a cluster load its MPI module."
        ) from None
    return MPI


def _library(MPI: Any) -> str:
    return " ".join(MPI.Get_library_version().strip("\0").split(",")[0].splitlines()[0].split())


def misleading_variables(library: str) -> list[str]:
    """Those that would make MPI_Init wait for ranks that never come, or abort."""
    if _typed_in_slurm_shell() or ("OMPI_COMM_WORLD_SIZE" in os.environ and library.startswith("MPICH")):
        return [name for name in os.environ if name.startswith(_LEAD_TO_OTHER_RANKS)]
    # An srun with another --mpi option, typed in that shell, passes on the shell's PMIx variables.
    owner, _, step = os.environ.get("PMIX_NAMESPACE", "").rpartition(".")
    if "SLURM_PTY_PORT" in os.environ and owner.startswith("slurm.pmix") and step != os.environ.get("SLURM_STEP_ID"):
        return [name for name in os.environ if name.startswith("PMIX_")]
    return []


def start() -> Any:
    """MPI's COMM_WORLD, whoever started this process."""
    MPI = load_mpi()
    if not MPI.Is_initialized():
        hidden = {name: os.environ.pop(name) for name in misleading_variables(_library(MPI))}
        MPI.Init_thread(MPI.THREAD_FUNNELED)
        os.environ.update(hidden)
    return MPI.COMM_WORLD


def mix_up() -> str:
    """After `start`: what is wrong if a launcher started several processes, and each is alone. Otherwise empty."""
    MPI, ranks = load_mpi(), (launched_as() or (1, 0))[0]
    if ranks == 1 or MPI.COMM_WORLD.Get_size() > 1 or os.environ.get(OVERRIDE, "0") not in ("", "0"):
        return ""
    return (
        f"{ranks} processes were started, but not by the launcher of the MPI library in use ({_library(MPI)}), so each "
        "would think that it is alone. Use that library's own mpirun: with the mpich extra it is "
        f"{Path(sys.executable).parent / 'mpirun'}. To use a cluster's MPI, run `pip uninstall mpich`. "
        f"With srun, choose a matching --mpi option. If each process is meant to work alone, set {OVERRIDE}=1."
    )


def world(comm: Any = None) -> Any:
    """`comm`, or COMM_WORLD. That is refused unless it is the one that the launcher made."""
    everyone = start()
    if (comm is None or comm == everyone) and (problem := mix_up()):
        raise InputError(problem)
    return everyone if comm is None else comm


def output_is_terminal() -> bool:
    """Launchers put their own pipe or terminal in between, so under one, look at the launcher's output."""
    if launched_as() is None:
        return bool(sys.stdout and sys.stdout.isatty())
    with contextlib.suppress(OSError):
        for process, name in _ancestors():
            if name.startswith(_LAUNCHER_PROGRAMS):
                return os.readlink(f"/proc/{process}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
    return False
