import numpy as np
import pytest
import scipy.sparse as sp

import launch
from blockquad.readers.matrices.read import load_operator_matrix, read_matrix, read_ports

HALF = sp.random(12, 12, 0.15, random_state=0).toarray() + np.eye(12)
K = HALF + HALF.T
LOPSIDED = np.triu(K) + np.diag([1.0] + [0] * 10, -1)  # below the diagonal, but no whole blocks
STORED = {"1": (K, 1), "2": (K, 2), "3": (K, 3), "12": (K, 12), "aij": (K, None), "lopsided": (LOPSIDED, None)}


def write_and_load(folder):
    """This rank's rows and the notes, for each file that PETSc itself writes."""
    from blockquad.runtime import MPI, PETSc

    comm, results = MPI.COMM_WORLD, {}
    for name, (values, block) in STORED.items():
        if block is None:
            matrix = PETSc.Mat().createAIJ(values.shape, nnz=(12, 12), comm=comm)
        else:
            matrix = PETSc.Mat().createSBAIJ(values.shape, block, nnz=(12 // block, 12 // block), comm=comm)
        for row, column in np.argwhere(values):
            if row in range(*matrix.getOwnershipRange()) and (block is None or row // block <= column // block):
                matrix.setValue(row, column, values[row, column])
        matrix.assemble()
        viewer = PETSc.Viewer().createBinary(f"{folder}/{name}", "w", comm=comm)
        matrix.view(viewer)
        viewer.destroy()
        matrix.destroy()
        comm.barrier()
        matrix, notes = load_operator_matrix(f"{folder}/{name}", comm)
        results[name] = sp.csr_matrix(matrix.getValuesCSR()[::-1], shape=(matrix.local_size[0], 12)), notes
        matrix.destroy()
    return results


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_upper_triangle_is_mirrored_and_nothing_else_is(tmp_path, ranks):
    results = launch.on_running_ranks(ranks, write_and_load, str(tmp_path))
    for name, (values, _) in STORED.items():
        file = read_matrix(str(tmp_path / name))
        assert np.array_equal(file.matrix.toarray(), values), name
        assert np.array_equal(sp.vstack([result[name][0] for result in results]).toarray(), values), name
        assert {result[name][1] for result in results} == {file.notes}
        assert any("SBAIJ" in note for note in file.notes) == (name in ("1", "2", "3"))
    assert np.array_equal(read_ports(str(tmp_path / "1"), 12).matrix.toarray(), np.triu(K))
