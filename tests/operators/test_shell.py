"""Matrices that are known only by their products, and PETSc types that only look so."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import blockquad as bq
from blockquad.runtime import PETSc
from launch import Checks, on_running_ranks
from references import assert_bounded, laplacian_2d, transfer, units

SIZE = 20_000
check = Checks()


def chain(asymmetry):
    matrix = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (SIZE, SIZE), format="csr")
    matrix[7_000, 7_001] += asymmetry
    return matrix


@check
def one_unsymmetric_entry_is_refused():
    for asymmetry in (1e-3, 1e-9):
        with pytest.raises(bq.InputError, match="A is not symmetric"):
            bq.reduce(aslinearoperator(chain(asymmetry)), units(SIZE, [0]), shifts=[1])


@check
def a_slighter_asymmetry_joins_the_bound():
    matrix, ports = chain(1e-10), units(SIZE, [7_000, 7_001])
    model = bq.reduce(aslinearoperator(matrix), ports, steps=100)
    assert_bounded(model.resolvent([0.1]), transfer(matrix, ports, [0.1]))
    assert any("unsymmetric by about" in note for note in model.info["notes"])


@check
def a_symmetric_shell_keeps_a_sharp_bound():
    model = bq.reduce(aslinearoperator(chain(0)), units(SIZE, [7_000]), shifts=[0.1], rtol=1e-11)
    assert model.converged and not model.info["notes"]


@check
def products_in_single_precision_join_the_bound():
    matrix, ports = laplacian_2d(20), units(400, [33, 210])
    shell = LinearOperator(matrix.shape, lambda x: np.float32(matrix @ x), dtype=float)
    model = bq.reduce(shell, ports, steps=60)
    assert_bounded(model.resolvent([0.5]), transfer(matrix, ports, [0.5]))
    assert model.resolvent([0.5]).error[0] < 1e-3


@check
def assembled_types_of_petsc_are_no_shells():
    matrix, ports = laplacian_2d(6), units(36, [3, 20])
    aij = PETSc.Mat().createAIJ(matrix.shape, nnz=5)
    first, end = aij.getOwnershipRange()
    own = matrix[first:end]
    aij.setValuesCSR(own.indptr, own.indices, own.data)
    aij.assemble()
    aij.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    for kind in ("aijperm", "sell", "baij", "sbaij", "dense"):
        other = aij.convert(kind, PETSc.Mat())
        model = bq.reduce(other, ports, shifts=[0.1], pole="auto")
        other.destroy()
        assert model.info["nnz"] and model.info["semidefinite"].startswith("proved")
        assert_bounded(model.resolvent([0.1]), transfer(matrix, ports, [0.1]))
    aij.destroy()


def run_checks():
    return check.failures()


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_on_every_rank(ranks):
    assert on_running_ranks(ranks, run_checks) == ranks * [{}]
