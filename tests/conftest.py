import os
import signal
import subprocess

import pytest
from hypothesis import settings
from launching import ENVIRONMENT, mpi_command


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the tests that start ranks or are marked slow")


def pytest_configure(config):
    examples = 10 if config.getoption("quick") else 50
    settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=examples, database=None)
    settings.load_profile("seeded")


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        slow = [each for each in items if "mpirun" in each.fixturenames or each.get_closest_marker("slow")]
        config.hook.pytest_deselected(items=slow)
        items[:] = [each for each in items if each not in slow]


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
            timeout=700,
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


@pytest.fixture
def signal_at(monkeypatch):
    """Sends this process a real signal when the run has taken that many more CG steps."""

    from madam.solve import progress

    def arm(steps, number=signal.SIGTERM):
        countdown = iter(range(steps - 1, -(10**6), -1))
        monkeypatch.setattr(progress, "_show_step", lambda *_: next(countdown) or os.kill(os.getpid(), number))

    return arm
