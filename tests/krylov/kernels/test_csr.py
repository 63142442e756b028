"""The kernel for assembled matrices against NumPy."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

import kernel_checks
from blockquad.krylov.kernels import native
from launch import on_ranks, slow

pytestmark = pytest.mark.skipif(not native.available(), reason="the C kernels are not built")

CASES = [
    *[(kind, 701, p) for kind in ("banded", "scattered") for p in [*range(1, 14), 40]],
    *[("banded", n, 3) for n in (1, 2, 5, 30_001)],
    ("diagonal", 50, 2),
    ("scattered", 70_000, 3),  # large enough to be prefetched
    ("scattered", 90, 200),
]


def example(kind, n):
    """Symmetric. The scattered kind has empty rows and a full one."""
    random = np.random.default_rng(n)
    if kind == "scattered":
        rows = np.append(random.integers(n, size=2 * n), np.zeros(n - 9, dtype=int))
        columns = np.append(random.integers(n, size=2 * n), np.arange(n - 9))
        half = scipy.sparse.coo_matrix((random.standard_normal(len(rows)), (rows, columns)), shape=(n, n))
    else:
        offsets = [offset for offset in (0, 1, 2, 17) if offset < (n if kind == "banded" else 1)]
        half = scipy.sparse.diags([random.standard_normal(n - offset) for offset in offsets], offsets)
    return (half + half.T).tocsr().sorted_indices()


def distributed(A, *, first_rank_empty=False):
    from blockquad.runtime import MPI, PETSc

    comm, n = MPI.COMM_WORLD, A.shape[0]
    idle = int(first_rank_empty and comm.size > 1)
    first, end = (n * max(0, rank - idle) // (comm.size - idle) for rank in (comm.rank, comm.rank + 1))
    part, sizes = A[first:end], (end - first, n)
    arrays = (part.indptr.astype(PETSc.IntType), part.indices.astype(PETSc.IntType), part.data)
    matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=arrays, comm=comm)
    return SimpleNamespace(comm=comm, matrix=lambda: matrix)


def differences(cases):
    from blockquad.krylov.kernels.csr import CsrKernel

    found = {}
    for kind, n, p in cases:
        A = example(kind, n)
        for lanes in native.lane_counts():
            operator = distributed(A, first_rank_empty=p == 5)
            assert CsrKernel.applies(operator, p)
            kernel = CsrKernel(operator, p, lanes=lanes)
            # The kernel must not be left with freed arrays.
            operator.matrix().destroy()
            found[kind, n, p, lanes] = kernel_checks.worst_difference(
                kernel, A, p, operator.comm, zero_columns=3 if p == 8 else 0
            )
    return found


def differences_with_wide_indices(cases):
    """As if PETSc had been built with 64-bit indices."""
    from contextlib import contextmanager

    from blockquad.krylov.kernels import aij

    narrow = aij.local_rows

    def widened(part):
        return replace(part, starts=part.starts.astype(np.int64), columns=part.columns.astype(np.int64))

    @contextmanager
    def wide(matrix):
        with narrow(matrix) as local:
            yield replace(local, own=widened(local.own), halo=widened(local.halo))

    aij.local_rows = wide
    return differences(cases)


@pytest.mark.parametrize(
    ("ranks", "function"),
    [(1, differences), (2, differences), slow(3, differences), slow(2, differences_with_wide_indices)],
)
def test_every_call_matches_numpy(ranks, function):
    for found in on_ranks(ranks, function, CASES):
        assert len(found) >= len(CASES)
        assert {case: value for case, value in found.items() if not value < 1e-12} == {}


def test_the_matrix_is_read_in_place_and_others_are_declined():
    from blockquad.krylov.kernels import aij
    from blockquad.krylov.kernels.csr import CsrKernel
    from blockquad.runtime import MPI, PETSc

    A = example("banded", 9)
    matrix = distributed(A).matrix()
    with aij.local_rows(matrix) as local:
        matrix.scale(2)
        assert np.array_equal(local.own.values, 2 * A.data)
    assert matrix.getRefCount() == 1
    dense = matrix.convert(PETSc.Mat.Type.DENSE, PETSc.Mat())
    assert not CsrKernel.applies(SimpleNamespace(comm=MPI.COMM_WORLD, matrix=lambda: dense), 1)
    dense.destroy()
    matrix.destroy()


def test_only_large_scattered_matrices_are_prefetched():
    from blockquad.krylov.kernels.aij import Compressed
    from blockquad.krylov.kernels.slices import is_scattered

    def verdict(kind, n):
        A = example(kind, n)
        return is_scattered(Compressed(A.indptr, A.indices, A.data), 3)

    assert [verdict("scattered", 70_000), verdict("banded", 70_000), verdict("scattered", 701)] == [True, False, False]


def test_the_rounding_of_a_gram_matrix_does_not_grow_with_the_rows():
    from blockquad.krylov.kernels.csr import CsrKernel

    # Equal terms are the worst case for a running sum, which is off by 6e-11 here.
    n = 3_000_000
    operator = distributed(scipy.sparse.identity(n, format="csr"))
    kernel = CsrKernel(operator, 1)
    assert kernel.start(np.full((n, 1), 0.1))[0, 0] == pytest.approx(n * 0.1**2, rel=4e-15, abs=0)
    kernel.close()
    operator.matrix().destroy()


def test_slices_of_a_regular_mesh_share_their_offsets_and_values():
    from blockquad.krylov.kernels import aij, slices

    matrix = distributed(scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(4800, 4800)).tocsr()).matrix()
    with aij.local_rows(matrix) as local:
        table = slices.packed(local, 3, 24).arrays[0]
    matrix.destroy()
    assert len(table) == 1200 and len(np.unique(table, axis=0)) == 3
