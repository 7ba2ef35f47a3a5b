"""Compiled kernels on disk, in a copy of the package with one small kernel added."""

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
    (folder,) = (install / "__pycache__").glob("kernels-*")
    assert not list(folder.glob("*.part"))


def test_a_damaged_file_or_another_numba_compiles_again(install, call):
    call()
    (stored,) = install.glob("__pycache__/kernels-*/madam.added.scale-*")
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
