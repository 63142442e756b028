import numpy as np
import pytest

from launch import on_ranks


def passed_around():
    """With mpi4py's limit for one message lowered to a few kilobytes."""
    from mpi4py.util import pkl5

    from blockquad.parallel import collective
    from blockquad.runtime import MPI

    class Limited(MPI.Intracomm):
        def bcast(self, thing, root=0):
            assert len(MPI.pickle.dumps(thing)) < 5000
            return super().bcast(thing, root)

    collective.SMALL_MESSAGE = pkl5._bigmpi.blocksize = 4096
    comm = Limited(MPI.COMM_WORLD)
    found = [collective.on_root(comm, lambda n=n: {"a": np.arange(n * 1.0), "b": "x" * n}) for n in (3, 30_001)]
    for one in found:
        one["a"] += 1
    return found, collective.gathered(comm, np.full(10_000, comm.rank))


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_things_of_any_size_reach_the_other_ranks_and_can_be_changed(ranks):
    for rank, (found, gathered) in enumerate(on_ranks(ranks, passed_around)):
        for one, size in zip(found, (3, 30_001), strict=True):
            assert np.array_equal(one["a"], np.arange(size) + 1) and one["b"] == "x" * size
        assert [part.sum() for part in gathered] == ([] if rank else [10_000 * other for other in range(ranks)])
