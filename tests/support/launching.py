"""Starting Python under mpirun."""

import os
import shutil
import sys
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before numpy loads: the tests already use every core

# Taken before any test starts MPI in this process, which adds variables that confuse a child mpirun.
ENVIRONMENT = dict(
    os.environ,
    PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    OMPI_ALLOW_RUN_AS_ROOT="1",
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1",
    OMPI_MCA_rmaps_base_oversubscribe="1",
    OMPI_MCA_hwloc_base_binding_policy="none",
    OMPI_MCA_mpi_yield_when_idle="1",
    MPIR_CVAR_ENABLE_HEAVY_YIELD="1",  # waiting ranks give way, since there are more ranks than cores
    MPIR_CVAR_POLLS_BEFORE_YIELD="10",
    PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe",
)


def mpi_command(ranks, *arguments):
    """`python ARGUMENTS` on that many ranks; one rank runs without mpirun."""
    launcher = [shutil.which("mpirun", path=ENVIRONMENT["PATH"]), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]
