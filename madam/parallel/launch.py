"""How this process was started. Nothing here imports MPI until asked to."""

import contextlib
import os
import sys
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


def launched_as() -> tuple[int, int] | None:
    """(ranks, rank) according to the launcher, if there is one."""
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank])
    return None


def _wrong_launcher(ranks: int, library: str) -> InputError:
    return InputError(
        f"{ranks} processes were started, but not by the launcher of the MPI library in use ({library}), so each "
        "would think that it is alone. Use that library's own mpirun: with the mpich extra it is "
        f"{Path(sys.executable).parent / 'mpirun'}. To use a cluster's MPI, run `pip uninstall mpich`. "
        "With srun, choose a matching --mpi option."
    )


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


def world() -> Any:
    """MPI's COMM_WORLD, after checking that it is the one the launcher made."""
    MPI = load_mpi()
    library = " ".join(MPI.Get_library_version().strip("\0").split(",")[0].splitlines()[0].split())
    ranks = (launched_as() or (1, 0))[0]
    if not MPI.Is_initialized():
        # Under Open MPI's launcher, a library of the MPICH family may abort inside MPI_Init.
        if ranks > 1 and "OMPI_COMM_WORLD_SIZE" in os.environ and library.startswith("MPICH"):
            raise _wrong_launcher(ranks, library)
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    if ranks > 1 and MPI.COMM_WORLD.Get_size() == 1:
        raise _wrong_launcher(ranks, library)
    return MPI.COMM_WORLD


def output_is_terminal() -> bool:
    """Launchers put their own pipe or terminal in between, so under one, look at the launcher's output."""
    if launched_as() is None:
        return bool(sys.stdout and sys.stdout.isatty())
    process = os.getppid()
    with contextlib.suppress(OSError, ValueError, IndexError):
        while process > 1:
            name, _, rest = Path(f"/proc/{process}/stat").read_text().partition("(")[2].rpartition(")")
            if name.startswith(_LAUNCHER_PROGRAMS):
                return os.readlink(f"/proc/{process}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
            process = int(rest.split()[1])
    return False
