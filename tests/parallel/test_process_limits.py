"""Under `ulimit -v` or `ulimit -d` a run fits, or is refused before it starts."""

import re

import pytest
import yaml
from dense import assert_close
from surveys import read_map

# The last rank gets the limit, as so many bytes more than it has taken once madam is imported.
LIMITED = """
import resource, sys
import madam.commands
from mpi4py import MPI
from madam.cli import main
kind, counted = {"-v": (resource.RLIMIT_AS, "VmSize"), "-d": (resource.RLIMIT_DATA, "VmData")}[sys.argv[1]]
used = 1024 * next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith(counted))
room = float(sys.argv[2])
if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
    resource.setrlimit(kind, (int(used + room if room > 0 else -room), resource.RLIM_INFINITY))
sys.stdout.write(f"exit {main(sys.argv[3:])}\\n")
"""
LARGE = {
    "simulator": {"scale": 16, "periods": 500},
    "tod": "white",
    "nside_map": 256,
    "base_first": 50,
    "cglimit": 1e-2,
    "file_map": "!m.fits",
    "info": 0,
}
PATCH = {"simulator": {"scale": 16, "periods": 2}, "nside_map": 4096, "file_map": "", "file_hit": "!h.fits"}
PATCH |= {"file_binmap": "!b.fits", "write_cut": True, "nthreads": 2, "temperature_only": True}


@pytest.fixture
def limited(mpirun, tmp_path):
    def run(flag, room, *arguments, ranks=1, **settings):
        """A negative `room` is the limit itself."""
        (tmp_path / "run.yaml").write_text(yaml.safe_dump(LARGE | settings))
        process = mpirun(ranks, "-c", LIMITED, flag, room, *arguments, "run.yaml", cwd=tmp_path)
        assert "Traceback" not in process.stderr
        return process.stderr + process.stdout

    return run


def advised_limit(log):
    number, prefix = re.search(r"fit with a limit of ([\d.]+) (.)B", log).groups()
    return float(number) * {"M": 1e6, "G": 1e9}[prefix]


@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_a_run_is_refused_with_the_limit_under_which_it_recomputes(limited, tmp_path, flag):
    refusal = limited(flag, 200e6, memory_limit="100 GB")
    assert "exit 2" in refusal and f"(ulimit {flag}) leaves it" in refusal and not (tmp_path / "m.fits").exists()
    assert "exit 0" in limited(flag, -advised_limit(refusal))
    held = yaml.safe_load((tmp_path / "m_summary.yaml").read_text())["resources"]["most_on_one_rank"]
    assert held["recomputed_samples"] > 0
    if flag == "-v":
        assert "exit 0" in limited(flag, 1e12, file_map="free.fits")
        assert_close(read_map(tmp_path / "m.fits"), read_map(tmp_path / "free.fits"), 1e-4)


def test_a_small_field_does_not_reserve_what_it_will_not_use(limited):
    assert "exit 0" in limited("-v", -advised_limit(limited("-v", 150e6, **PATCH)), **PATCH)


@pytest.mark.parametrize(
    "room, arguments, said",
    [
        (200e6, [], "so the run cannot fit.*exit 2"),
        (200e6, ["--ranks=2"], "warning.*so the run cannot fit.*exit 0"),
        (560e6, [], "warning.*barely enough.*exit 0"),
        (720e6, [], "warning.*may recompute pointing.*exit 0"),
        (5e9, [], "^Data.*No problems found.*exit 0"),
    ],
)
def test_madam_check_says_what_the_limit_will_do(limited, room, arguments, said):
    assert re.search(said, limited("-d", room, "check", *arguments), re.DOTALL)


def test_one_limited_rank_ends_them_all(limited):
    log = limited("-d", 150e6, ranks=2)
    assert log.count("exit 2") == 2 and log.count("ulimit -d") == 1


def test_the_covariance_must_fit_too(limited):
    log = limited("-d", 1e9, simulator={"scale": 16, "periods": 2}, nside_map=16, file_covmat="c", covmat_pixels="all")
    assert "exit 2" in log and "(ulimit -d). Set nside_map = 8" in log


def test_a_limit_too_low_for_the_libraries_is_named(mpirun, survey):
    script = """
import resource, sys, numpy
from mpi4py import MPI
from madam.cli import main
used = 1024 * next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmSize"))
resource.setrlimit(resource.RLIMIT_AS, (used + (40 << 20), resource.RLIM_INFINITY))
sys.exit(main(["run.par"]))
"""
    process = mpirun(1, "-c", script, cwd=survey.folder, check=False)
    assert process.returncode == 2 and "(ulimit -v)" in process.stderr and "Traceback" not in process.stderr
