import numpy as np
import pytest
import scipy.sparse as sp

import launch
from blockquad.errors import InputError

HUBS = sp.vstack([np.ones((10, 200)), sp.eye(190, 200, 10)], format="csr")
MATRICES = {
    "hubs": HUBS,
    "one row": sp.csr_matrix([[2.0]]),
    "no entries": sp.csr_matrix((4, 4)),
    "unsorted repeats": sp.csr_matrix(([1, 2, 3], [1, 0, 1], [0, 3, 3]), shape=(2, 2)),
    "dense": np.arange(9.0).reshape(3, 3),
}


def spread():
    from blockquad.operators import distribute
    from blockquad.runtime import MPI, PETSc

    comm, results = MPI.COMM_WORLD, {}
    distribute.MESSAGE_ITEMS = 37  # many pieces, as for a share of over 2³¹ bytes
    wide = HUBS.copy()
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    for name, given in (MATRICES | {"64-bit": wide}).items():
        matrix = distribute.distribute(given if comm.rank == 0 else None, comm)
        results[name] = sp.csr_matrix(matrix.getValuesCSR()[::-1], shape=(matrix.local_size[0], matrix.size[1]))
        matrix.destroy()
    for cause, given in {"not square": HUBS[:5], "complex": 1j * HUBS}.items():
        with pytest.raises(InputError, match=cause):
            distribute.distribute(given if comm.rank == 0 else None, comm)
    too_many = int(np.iinfo(PETSc.IntType).max) + 1
    for cause, sizes in {"rows": (too_many, 1), "more ranks": (1, too_many)}.items():
        with pytest.raises(InputError, match=cause):
            distribute.check_index_width(*sizes)
    return results


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_rows_are_spread_by_nonzeros(ranks):
    results = launch.on_ranks(ranks, spread)
    for name, expected in (MATRICES | {"64-bit": HUBS}).items():
        whole = sp.vstack([result[name] for result in results])
        assert np.array_equal(whole.toarray(), sp.csr_matrix(expected).toarray()), name
    assert all(abs(result["hubs"].nnz - HUBS.nnz / ranks) <= 200 for result in results)
