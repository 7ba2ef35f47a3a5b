"""Compiled kernels on disk, in a copy of the package with one small kernel added."""

import os
import shutil
from pathlib import Path

import pytest

import madam

KERNEL = """
from madam.kernels.compiled import kernel
from madam.helper import factor

@kernel
def scale(x):
    return factor() * x
"""
HELPER = "from madam.kernels.compiled import inline\n@inline\ndef factor():\n    return {}\n"
CALL = "import sys; from madam.added import scale; sys.stdout.write(f'{scale(21)} {len(scale.stats.cache_misses)}\\n')"
FULL_QUOTA = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
"""


@pytest.fixture
def install(tmp_path):
    package = tmp_path / "madam"
    shutil.copytree(Path(madam.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "added.py").write_text(KERNEL)
    (package / "helper.py").write_text(HELPER.format(2))
    return package


@pytest.fixture
def call(mpirun, install):
    """Each rank's result, and how many kernels it compiled."""
    home = install.parent
    environment = {"XDG_CACHE_HOME": str(home / "cache"), "TMPDIR": str(home), "NUMBA_CACHE_DIR": ""}

    def run(ranks=1, before=""):
        process = mpirun(ranks, "-B", "-c", before + CALL, cwd=home, env=environment)
        assert not process.stderr
        return sorted(process.stdout.splitlines())

    return run


def test_an_upgrade_runs_the_new_helper_even_if_the_cache_cannot_be_written(install, call):
    assert call() == ["42 1"]
    assert call() == ["42 0"]
    (install / "helper.py").write_text(HELPER.format(3))
    assert call(before=FULL_QUOTA) == ["63 1"]
    assert call() == ["63 1"]
    assert not list(install.glob("__pycache__/madam-kernels/*.part"))


def test_only_an_edit_within_reach_compiles_again_and_old_versions_go(install, call):
    assert call() == ["42 1"]
    (first,) = install.glob("__pycache__/madam-kernels/madam.added.scale-*")
    (install / "helper.py").write_text("# a comment\n" + HELPER.format(2) + "UNUSED = 1\n")
    (install / "report" / "page.py").write_text("")
    assert call() == ["42 0"]
    os.utime(first, (0, 0))
    (install / "helper.py").write_text(HELPER.format(3))
    assert call() == ["63 1"]
    assert not first.exists()


@pytest.mark.parametrize(
    "change",
    [
        "import madam.kernels.machine_code as m; m.runtime = None",
        "import sys; sys.modules['madam.kernels.machine_code'] = None",
        "import madam.kernels.machine_code as m; m.circumstances = lambda: None",
        "import numba.core.compiler as c; del c.CompileResult._reduce; import numba; numba.__version__ += '.1'",
    ],
    ids=["loading", "importing", "naming", "storing"],
)
def test_changed_private_calls_mean_compiling_and_one_warning(mpirun, install, call, change):
    call()
    process = mpirun(1, "-B", "-c", f"{change}\n{CALL}", cwd=install.parent, env={"NUMBA_CACHE_DIR": ""})
    assert process.stdout == "42 1\n"
    assert process.stderr.count("the kernel cache does not work") == 1


def test_the_command_runs_with_numba_switched_off_and_a_library_call_says_why_not(mpirun, survey):
    switched_off = {"NUMBA_DISABLE_JIT": "1"}
    mpirun(1, "-m", "madam", "run.par", cwd=survey.folder, env=switched_off)
    call = "import madam; madam.run('run.par')"
    refused = mpirun(1, "-c", call, cwd=survey.folder, env=switched_off, check=False)
    assert "InputError: NUMBA_DISABLE_JIT is set" in refused.stderr


def test_a_damaged_file_or_another_numba_compiles_again(install, call):
    call()
    (stored,) = install.glob("__pycache__/madam-kernels/madam.added.scale-*")
    stored.write_bytes(stored.read_bytes()[:-100])
    assert call() == ["42 1"]
    assert call(before="import numba; numba.__version__ += '.1'\n") == ["42 1"]


@pytest.mark.parametrize("home_writable", [True, False])
def test_one_rank_compiles_even_in_a_read_only_install(install, call, home_writable):
    """A file in the place of a folder stops root too."""
    (install / "__pycache__").touch()
    if not home_writable:
        (install.parent / "cache").touch()
    assert call(ranks=3) == ["42 0", "42 0", "42 1"]
