"""The entry point of the library."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blockquad.collective import together
from blockquad.errors import AccuracyWarning, InputError
from blockquad.krylov.run import Run
from blockquad.krylov.settings import MAX_STEPS, Settings
from blockquad.krylov.task import Task
from blockquad.operators.base import Operator
from blockquad.operators.matrix import MatrixOperator
from blockquad.quadrature.model import Model
from blockquad.runtime import MPI, PETSc


def reduce(
    A: Any,
    B: Any,
    *,
    mass: Any = None,
    receivers: Any = None,
    shifts: ArrayLike | None = None,
    times: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    waveform: str | None = None,
    rtol: float = 1e-6,
    atol: float = 0.0,
    entry_rtol: float | None = None,
    steps: int | None = None,
    max_steps: int = MAX_STEPS,
    pole: float | str | None = None,
    enrich: int = 0,
    seed: int = 0,
    kernel: str = "auto",
    comm: MPI.Comm | PETSc.Comm | None = None,
) -> Model:
    """Reduce Bᵀφ(A)B to a small model by block Lanczos. Collective; every rank gets the same model.

    The run goes on until error ≤ max(atol, rtol·‖value‖) at all the shifts, times and frequencies. If `max_steps` or
    rounding stops it first, it warns, and the model's `converged` is false. Bad input raises InputError on all ranks.

    A: real, symmetric and positive semidefinite; a petsc4py Mat, a SciPy matrix or LinearOperator, a NumPy array, a
        Diffusion2D or a Maxwell3D.
    B: n or n×p; an array or sparse matrix that every rank has, or a Vec, Mat or BV; with a Mat, also each rank's
        own rows; on a grid, a list of ports.
    mass: M in Bᵀ(A + sM)⁻¹B; a matrix, or the vector of its diagonal.
    receivers: in any form of B's. They add rows to the results and no column to the run, but converge more slowly.
    frequencies, waveform: see `Model.frequency_response` and `Model.transient`.
    entry_rtol: also ask this relative accuracy of each entry, as far as the rounding floor allows.
    steps: take this many, whatever the error; fewer only if the result is exact.
    pole: factor A + pole·M and iterate on its inverse; "auto" chooses it from the shifts. By default one is used when
        the mass or the stiffness calls for it, which "none" forbids.
    enrich, seed: add this many random columns to the block.
    kernel: "stencil", "csr" or "petsc"; "auto" is the first that applies.
    comm: by default A's own, or else the world.

    >>> model = reduce(np.diag([1.0, 2.0, 3.0]), np.ones(3), shifts=[1])
    >>> print(model.resolvent([1]).value.round(6))
    [[[1.083333]]]
    """
    options: dict[str, Any] = {"shifts": shifts, "times": times, "frequencies": frequencies, "waveform": waveform}
    options |= {"rtol": rtol, "atol": atol, "entry_rtol": entry_rtol, "steps": steps, "max_steps": max_steps}
    options |= {"pole": pole, "enrich": enrich, "seed": seed, "kernel": kernel}
    with finished_run(A, B, mass=mass, receivers=receivers, comm=comm, **options) as run:
        return run.model()


@contextmanager
def finished_run(
    A: Any,
    B: Any,
    *,
    mass: Any = None,
    receivers: Any = None,
    comm: Any = None,
    before: Callable[[Task], None] | None = None,
    **keywords: Any,
) -> Iterator[Run]:
    """`reduce`, with the run still open. `before` may refuse the task."""
    began, comm = time.perf_counter(), _communicator(A, comm)
    with together(comm):
        settings = Settings(**keywords)
        if isinstance(A, Operator) and mass is not None:
            raise InputError("a grid operator has its own mass, the conductivity, and takes no other")
    with _operator(A, mass, comm) as operator, Run(Task.of(operator, B, receivers, settings, began=began)) as run:
        if before is not None:
            before(run.task)
        run.start()
        run.iterate()
        if shortfall := describe_shortfall(run):
            warnings.warn(shortfall, AccuracyWarning, stacklevel=4)
        yield run


def describe_shortfall(run: Run) -> str | None:
    """Why a finished run missed its tolerance, if it did."""
    if run.standing is None or run.stopped in ("converged", "exact", "steps"):
        return None
    settings, missed = run.task.settings, run.standing.shortfall > 1
    worst = run.standing.relative_error[missed].max(initial=0)
    if run.stopped == "rounding" and not np.isfinite(worst):
        return "no bound holds: a shift is too near the spectrum, or a time too long, for rounding to be bounded"
    if run.stopped == "rounding":
        hint = '; pole = "auto" may lower it' if worst > 1e-11 and run.tridiagonal.pole is None else ""
        return f"the tolerance is below the rounding floor; the attainable relative error is about {worst:.1e}{hint}"
    cause = {"max_steps": f"max_steps = {settings.max_steps:,}", "signal": "a signal", "wall_time": "the wall time"}
    text = f"{cause[run.stopped]} stopped the run after {len(run.tridiagonal.steps):,} steps"
    if settings.steps is not None:
        return f"{text} of {settings.steps:,}"
    entries = "" if settings.entry_rtol is None else f" and entry_rtol = {settings.entry_rtol:g}"
    return f"{text}, not converged: the relative error bound is {worst:.1e}, for rtol = {settings.rtol:g}{entries}"


def _communicator(A: Any, given: Any) -> MPI.Comm:
    own = A.comm if isinstance(A, Operator) or (isinstance(A, PETSc.Mat) and A.handle) else MPI.COMM_WORLD
    comm = own if given is None else given
    comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    if not isinstance(comm, MPI.Intracomm):
        raise InputError(f"comm must be an mpi4py or petsc4py communicator, not {given!r}")
    if isinstance(A, Operator) and MPI.Comm.Compare(comm, A.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("A lives on another communicator than the run's")
    return comm


@contextmanager
def _operator(A: Any, mass: Any, comm: MPI.Comm) -> Iterator[Operator]:
    """A as an operator, whose matrix is destroyed afterwards unless it was there before."""
    operator = A if isinstance(A, Operator) else MatrixOperator(A, mass=mass, comm=comm)
    borrowed = operator is A and getattr(A, "_matrix", None) is not None
    try:
        yield operator
    except InputError:
        if not borrowed:
            operator.close()
        raise
    if not borrowed:
        operator.close()
