"""Templates and streams against a dense joint solve."""

from pathlib import Path

import joint_cases
import pytest
from mpi4py import MPI


@pytest.mark.slow
@pytest.mark.parametrize("case", joint_cases.cases(Path()))
def test_it_equals_a_dense_solve(tmp_path, case):
    joint_cases.write_mask(tmp_path)
    joint_cases.check(MPI.COMM_SELF, **joint_cases.cases(tmp_path)[case])


def test_it_equals_a_dense_solve_on_three_ranks_that_share_by_time_and_by_detector(mpirun, tmp_path):
    joint_cases.write_mask(tmp_path)
    assert "all cases ran" in mpirun(3, "-m", "mpi4py", Path(joint_cases.__file__), tmp_path).stdout
