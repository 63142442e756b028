"""Keep the ranks in step: one decision, and one error, for all of them."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from blockquad.errors import InputError, OutputError

if TYPE_CHECKING:
    from mpi4py import MPI

Result = TypeVar("Result")

SMALL_MESSAGE = 1 << 20
"""Bytes. mpi4py's plain calls are the quickest, but fail above 2 GiB."""


def broadcast(comm: MPI.Comm, thing: Result) -> Result:
    """Rank 0's `thing` on every rank, however large it is. Collective."""
    from mpi4py.util import pkl5

    if (small := comm.bcast(None if comm.rank else _pickled_if_small(thing))) is not None:
        return pickle.loads(small[0], buffers=small[1])
    return pkl5.Intracomm(comm).bcast(thing)


def gathered(comm: MPI.Comm, thing: Result) -> list[Result]:
    """Each rank's `thing` on rank 0, however large they are, and an empty list on the others. Collective."""
    from mpi4py.util import pkl5

    private = pkl5.Intracomm(comm.Dup())
    if comm.rank:
        private.send(thing, dest=0)
    things = [] if comm.rank else [thing, *(private.recv(source=rank) for rank in range(1, comm.size))]
    private.Free()
    return things


def _pickled_if_small(thing: object) -> tuple[bytes, list[bytearray]] | None:
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(thing, protocol=5, buffer_callback=arrays.append)
    is_small = len(rest) + sum(array.raw().nbytes for array in arrays) < SMALL_MESSAGE
    return (rest, [bytearray(array.raw()) for array in arrays]) if is_small else None


@contextmanager
def collective_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank the first InputError or OutputError that any rank meets in the block.

    Collective. The block itself must make no collective call after a line that may raise.
    """
    failure = None
    try:
        yield
    except (InputError, OutputError) as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=min)
    if first < comm.size:
        raise comm.bcast(failure, root=first)


def on_root(comm: MPI.Comm, decide: Callable[[], Result]) -> Result:
    """Call `decide` on rank 0 alone, and give its result, or its InputError or OutputError, to all. Collective."""
    outcome: Any = None
    if comm.rank == 0:
        try:
            outcome = (decide(), None)
        except (InputError, OutputError) as error:
            outcome = (None, error)
    result, failure = broadcast(comm, outcome)
    if failure is not None:
        raise failure
    return result


@contextmanager
def collective_closing(resource: Any, comm: MPI.Comm) -> Iterator[Any]:
    """Call the collective `resource.close()` after the block, unless one rank may have failed alone."""
    try:
        yield resource
    except BaseException as error:
        if isinstance(error, InputError | OutputError) or comm.size == 1:
            resource.close()
        raise
    resource.close()


def share(count: int, rank: int, ranks: int) -> slice:
    """One rank's part of `count` items."""
    return slice(count * rank // ranks, count * (rank + 1) // ranks)
