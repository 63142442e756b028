"""Keep the ranks in step: one decision, and one error, for all of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from blockquad.errors import InputError, OutputError

if TYPE_CHECKING:
    from mpi4py import MPI

Result = TypeVar("Result")


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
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


def decided(comm: MPI.Comm, decide: Callable[[], Result]) -> Result:
    """Call `decide` on rank 0 alone, and give its result, or its InputError or OutputError, to all. Collective."""
    outcome = None
    if comm.rank == 0:
        try:
            outcome = (decide(), None)
        except (InputError, OutputError) as error:
            outcome = (None, error)  # type: ignore[assignment]
    result, failure = comm.bcast(outcome)
    if failure is not None:
        raise failure
    return result


@contextmanager
def released(resource: Any, comm: MPI.Comm) -> Iterator[Any]:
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
