import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("quick")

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


@pytest.fixture(scope="session")
def mpirun():
    def run(ranks, *arguments, cwd=None, check=True, env=None):
        process = subprocess.run(
            mpi_command(ranks, *arguments),
            cwd=cwd,
            env=ENVIRONMENT | (env or {}),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=400,
        )
        assert not check or process.returncode == 0, process.stdout + process.stderr
        return process

    return run


@pytest.fixture
def survey(tmp_path):
    from surveys import make_survey

    return make_survey(tmp_path)


@pytest.fixture(scope="session")
def truth():
    """The dense solution of `survey` with its own parameter file: amplitudes, cleaned TOD and map."""
    import dense

    return dense.solve(dense.random_data()[0], 7)
