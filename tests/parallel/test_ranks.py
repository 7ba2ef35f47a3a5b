"""Real ranks under mpirun: the same answers, and failing together."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from dense import assert_close
from idle_cases import COMMON, FOR_ALL, FOR_ARRAYS, FOR_CALLS, FOR_FILES
from launching import ENVIRONMENT
from surveys import read_map, table, write

from madam.config.keys import KEYS

SCRIPT = Path(__file__).parents[1] / "support" / "on_ranks.py"
EXIT_CODES = "import sys; from madam.cli import main; code = main(sys.argv[1:]); sys.stdout.write(f'exit {code}\\n')"


def test_any_number_of_ranks(mpirun, tmp_path):
    cases = (
        "files=2,3,4,5",
        "long_streams=2,3,4",
        "arrays=5",
        "free_modes=1,2,3",
        "noise=4",
        "spoilt_noise=4",
        "tied_levels=2",
        "messages=1,5",
        "uneven_memory=2",
    )
    assert "all cases ran" in mpirun(5, "-m", "mpi4py", SCRIPT, tmp_path, *cases).stdout


def test_mixtures_of_features_doors_and_ranks(mpirun, tmp_path):
    assert "all cases ran" in mpirun(3, "-m", "mpi4py", SCRIPT.with_name("mixtures.py"), tmp_path, 0, 100).stdout


@pytest.mark.parametrize("door", ["files", "arrays", "libmadam"])
def test_idle_ranks_change_nothing(mpirun, tmp_path, door):
    assert "all cases ran" in mpirun(3, "-m", "mpi4py", SCRIPT.with_name("idle_ranks.py"), tmp_path, door).stdout


def test_every_key_is_tried_with_idle_ranks():
    tried = {"path_output", *COMMON}.union(*FOR_ALL, *FOR_ARRAYS, *FOR_FILES, *FOR_CALLS)
    assert not KEYS.keys() - tried, "add these to a case in tests/support/idle_cases.py"


def test_the_command_with_and_without_mpirun(mpirun, survey, truth):
    for ranks in (1, 3):
        output = mpirun(ranks, "-m", "madam", "run.par", cwd=survey.folder).stdout
        assert f"on {ranks} ranks" in output and output.count("step    1 ") == 1 and "Peak memory" in output
        assert_close(read_map(survey.folder / "out/map.fits"), truth[2])


def test_one_rank_failing_to_read_ends_them_all(mpirun, survey):
    write(survey.folder / "p1_2.fits", table(a=np.full(110, 77.0), b=np.zeros(110), c=np.zeros(110)))
    process = mpirun(3, "-c", EXIT_CODES, "run.par", cwd=survey.folder)
    assert (
        process.stdout.count("exit 2") == 3
        and process.stderr.count("p1_2.fits") == 1
        and "Traceback" not in process.stderr
    )


def test_other_ranks_stop_reading_soon_after_one_fails(mpirun, tmp_path):
    """Rank 0 alone would take hours."""
    script = """
from mpi4py import MPI
from madam.formats.simulator import SimulatedDataset
from madam import InputError
def fail(*_):
    raise InputError("rank 1 cannot read")
if MPI.COMM_WORLD.rank == 1:
    SimulatedDataset.signal = fail
"""
    (tmp_path / "run.yaml").write_text(
        "simulator: {scale: 64, fsample: 1000, periods: 2000}\nbase_first: period\ntod: white\nnside_map: "
        "8\nfile_map: m.fits\n"
    )
    process = mpirun(2, "-c", script + EXIT_CODES, "run.yaml", cwd=tmp_path)
    assert process.stdout.count("exit 2") == 2 and "rank 1 cannot read" in process.stderr


def test_one_rank_failing_to_write_ends_them_all(mpirun, survey):
    limit = "from mpi4py import MPI; import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
    limit += "if MPI.COMM_WORLD.rank == 0: resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000))\n"
    survey.run(file_base="!b.fits")
    before = (survey.folder / "out/b.fits").read_bytes()
    process = mpirun(2, "-c", limit + EXIT_CODES, "run.par", "--set=file_base=!b.fits", cwd=survey.folder)
    assert process.stdout.count("exit 5") == 2 and process.stderr.count("Cannot write out/b.fits") == 1
    assert (survey.folder / "out/b.fits").read_bytes() == before and survey.outputs() == [
        "b.fits",
        "map.fits",
        "map_summary.yaml",
    ]


def test_one_rank_crashing_while_solving_ends_the_job(mpirun, survey):
    crash = (
        "from mpi4py import MPI; from madam.solve import solver\nif MPI.COMM_WORLD.rank: solver.run_in_step = None\n"
    )
    process = mpirun(2, "-c", crash + EXIT_CODES, "run.par", cwd=survey.folder, check=False)
    assert process.returncode != 0 and "internal error" in process.stderr and not survey.outputs()


@pytest.mark.parametrize(
    "door, speaker",
    [(EXIT_CODES, "madam"), ("import madam; madam.run('run.par')", "InputError")],
    ids=["command", "library"],
)
def test_input_lost_to_one_rank_while_solving_ends_the_job(mpirun, survey, door, speaker):
    """Recomputed pointing reads the attitude file in every step, between collective calls."""
    script = """
from mpi4py import MPI
from madam import InputError
from madam.destripe.pointing_matrix.packed import PackedPointing
from madam.parallel import lone_failure
lone_failure.PATIENCE = 0.5
def fail(*_):
    raise InputError("the attitude file is gone")
if MPI.COMM_WORLD.rank == 1:
    PackedPointing.scatter = fail
"""
    process = mpirun(2, "-c", script + door, "run.par", cwd=survey.folder, check=False)
    assert process.returncode != 0 and process.stderr.count(f"{speaker}: the attitude file is gone") == 1
    assert not survey.outputs()


def test_the_wrong_launcher_is_caught(mpirun, survey):
    process = mpirun(
        1,
        "-m",
        "madam",
        "run.par",
        cwd=survey.folder,
        check=False,
        env={"MV2_COMM_WORLD_SIZE": "4", "MV2_COMM_WORLD_RANK": "0"},
    )
    assert process.returncode == 2 and "would think that it is alone" in process.stderr and not survey.outputs()


def test_a_missing_mpi_library_is_explained(mpirun, survey):
    process = mpirun(
        1, "-m", "madam", "run.par", cwd=survey.folder, check=False, env={"MPI4PY_LIBMPI": "/no/such/libmpi.so"}
    )
    assert process.returncode == 2 and "pip install mpich" in process.stderr and "Traceback" not in process.stderr


def test_help_loads_nothing_heavy(mpirun):
    script = (
        "import sys, atexit; atexit.register(lambda: print(sorted({'numpy', 'mpi4py', 'numba'} & set(sys.modules))))\n"
    )
    output = mpirun(1, "-c", script + "from madam.cli import main; main(['--help'])").stdout
    assert "exit codes" in output and output.endswith("[]\n")


def test_cached_kernels_load_without_the_compiler_and_scipy(mpirun, survey):
    script = "import sys, madam; madam.run('run.par', kfilter=True, info=0)\n"
    script += "print(sorted({'numba.np.arraymath', 'scipy.linalg'} & set(sys.modules)))"
    mpirun(1, "-c", script, cwd=survey.folder)  # compiles
    assert mpirun(1, "-c", script, cwd=survey.folder).stdout == "[]\n"


def test_ranks_do_not_oversubscribe_by_default(mpirun, survey):
    cores = len(os.sched_getaffinity(0))
    output = mpirun(2, "-m", "madam", "run.par", cwd=survey.folder, env={"OMP_NUM_THREADS": str(cores)}).stdout
    assert f"on 2 ranks of {max(cores // 2, 1)} threads" in output


@pytest.mark.slow
def test_the_examples_run(tmp_path):
    def command(*arguments):
        return subprocess.run(
            [sys.executable, "-m", "madam", *arguments],
            cwd=tmp_path,
            env=ENVIRONMENT,
            capture_output=True,
            text=True,
            check=True,
        ).stdout

    shutil.copytree(Path(__file__).parents[2] / "params", tmp_path / "params")
    command("simulate", "demo", "--set", "periods=30", "--set", "period_seconds=120")
    for name in ("standalone.par", "dataset.yaml"):
        assert "Converged" in command(f"params/{name}", "--set", "nside_map=4", "--set", "nside_cross=4")
    assert_close(
        read_map(tmp_path / "demo/dataset/destriped.fits"), read_map(tmp_path / "demo/standalone/destriped.fits")
    )
    assert "survey_horn22_map_mc0003.fits" in command(
        "params/monte_carlo.yaml", "--set", "simulator.periods=20", "--set", "nside_map=2"
    )
    assert "12,952,535,040 samples" in command("check", "params/paper.yaml", "-n", "2")
