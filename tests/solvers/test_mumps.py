"""An error of MUMPS that says nothing of the matrix is reported as what it is."""

import numpy as np
import pytest
import scipy.io

from blockquad.solvers.cholesky import has_mumps
from launch import blockquad
from references import laplacian_2d

pytestmark = pytest.mark.skipif(not has_mumps(), reason="PETSc has no MUMPS")

RUN = ["run", "a.mtx", "--rows", "3", "--shifts", "0.01", "--pole", "0.01", "--pole-solver", "direct"]


@pytest.mark.parametrize("ranks", [1, 2])
def test_out_of_core_files_that_cannot_be_written(tmp_path, ranks):
    scipy.io.mmwrite(tmp_path / "a.mtx", laplacian_2d(20))
    variables = {"PETSC_OPTIONS": "-mat_mumps_icntl_22 1", "MUMPS_OOC_TMPDIR": str(tmp_path / "absent")}
    process = blockquad(*RUN, ranks=ranks, env=variables, cwd=tmp_path, timeout=60)
    assert process.returncode == 2 and "indefinite" not in process.stderr
    assert "MUMPS failed with its error -90" in process.stderr and "out-of-core" in process.stderr


def test_an_indefinite_matrix_is_still_called_so(tmp_path):
    matrix = laplacian_2d(20)
    matrix.setdiag(np.full(400, 3.5))
    scipy.io.mmwrite(tmp_path / "a.mtx", matrix)
    process = blockquad(*RUN, "--lowest", "0", cwd=tmp_path)
    assert process.returncode == 2 and "MUMPS" not in process.stderr and "definite" in process.stderr
