"""Gains and sky templates against Gauss–Newton on all unknowns at once."""

from pathlib import Path

import calibration_cases
import pytest
from mpi4py import MPI
from orbit import PERIODS, write_maps


@pytest.mark.slow
@pytest.mark.parametrize("hold_mean", [False, True])
def test_it_equals_a_dense_solve(tmp_path, hold_mean):
    write_maps(tmp_path)
    calibration_cases.check(MPI.COMM_SELF, [(range(4), 0, PERIODS)], tmp_path, hold_mean)


def test_it_equals_a_dense_solve_on_three_ranks(mpirun, tmp_path):
    write_maps(tmp_path)
    assert "all cases ran" in mpirun(3, "-m", "mpi4py", Path(calibration_cases.__file__), tmp_path).stdout
