"""The entry points for a user's own operator."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blockquad.api.jacobian import Jacobian
from blockquad.api.resumption import as_resumed
from blockquad.api.sensitivities import check_sensitivities, jacobian_of
from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.interop import emg3d_input
from blockquad.em.survey.waveform import Waveform
from blockquad.errors import InputError
from blockquad.grids.operator import GridOperator, is_assembled
from blockquad.jobs.control import Control, Listener
from blockquad.jobs.job import Job
from blockquad.krylov.fields import check_fields, steady_part, with_steady
from blockquad.krylov.settings import MAX_STEPS, Settings
from blockquad.krylov.task import Task
from blockquad.model import Model, warn_of_missing_couplings
from blockquad.operators.base import Operator
from blockquad.operators.matrix import MatrixOperator
from blockquad.parallel.collective import collective_closing, collective_errors
from blockquad.parallel.start import communicator
from blockquad.runtime import MPI, PETSc
from blockquad.storage.atomic import PathLike


def reduce(
    A: Any,
    B: Any,
    *,
    mass: Any = None,
    receivers: Any = None,
    shifts: ArrayLike | None = None,
    times: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    waveform: str | Waveform | None = None,
    derivative: bool = False,
    secondary: bool = False,
    rtol: float | None = None,
    atol: float = 0.0,
    entry_rtol: float | None = None,
    entry_atol: float | None = None,
    steps: int | None = None,
    max_steps: int = MAX_STEPS,
    pole: float | str | None = None,
    pole_solver: str = "auto",
    lowest: float | str | None = None,
    symmetrise: bool = False,
    couplings: str | np.ndarray = "auto",
    enrich: int = 0,
    seed: int = 0,
    kernel: str = "auto",
    output: PathLike | None = None,
    resume: bool = False,
    checkpoint_seconds: float | None = None,
    wall_time: float | str | None = None,
    progress: Listener = None,
    stop: Callable[[], bool] | None = None,
    comm: MPI.Comm | PETSc.Comm | None = None,
) -> Model:
    """Reduce Bᵀφ(A)B to a small model by block Lanczos. Collective; every rank gets the same model.

    The run goes on until error ≤ max(atol, rtol·‖value‖) at all the shifts, times and frequencies. If `max_steps` or
    rounding stops it first, it warns, and the model's `converged` is false. Bad input raises InputError on all ranks.

    A: real, symmetric, and positive semidefinite unless `lowest` is given; a petsc4py Mat, a SciPy matrix or
        LinearOperator, a NumPy array, a Diffusion2D, a Maxwell3D or an emg3d Model.
    B: n or n×p; an array or sparse matrix that every rank has, or a Vec, Mat or BV; with a Mat, also each rank's
        own rows; on a grid, a list of ports, or emg3d's sources or Survey.
    mass: M in Bᵀ(A + sM)⁻¹B; a matrix, or the vector of its diagonal.
    receivers: in any form of B's. They add rows to the results and no column to the run, but converge more slowly.
    frequencies, times, waveform, derivative, secondary: see `Model.frequency_response` and `Model.transient`.
    rtol: 1e-6 by default, or 1e-4 with a Waveform, gates, `derivative` or `secondary`; unless
        the only tolerances given are those of entries.
    entry_rtol, entry_atol: an entry is done once its bound is below `entry_rtol` of its value, or below `entry_atol`.
    steps: take this many, whatever the error; fewer only if the result is exact.
    pole: iterate on the inverse of A + pole·M; "auto" chooses one or more from the shifts. By default a pole is used
        when the mass calls for it, or when that is faster or more accurate, which "none" forbids.
    pole_solver: "direct" or "iterative", either of which asks for a pole; "auto" takes the faster that fits.
    lowest: A has no eigenvalue below this number, which may be negative; "auto" proves one.
    symmetrise: use ½(A + Aᵀ), and say in the notes how far that is from A.
    couplings: of a Maxwell problem, "all"; those to the "receivers"; or "pairs" of a source and its own receivers. The
        others are NaN. A boolean array receivers × ports chooses them one by one. "auto" is "all", except in a
        field survey of over 32 ports.
    enrich, seed: add this many random columns to the block.
    kernel: "stencil", "csr" or "petsc"; "auto" is the first that applies.
    output: save the model to this file, with a checkpoint if the run was cut short or may be.
    resume: go on from the checkpoint in `output`, if there is one, and write checkpoints on the way.
    checkpoint_seconds: write one this often.
    wall_time: stop within this many seconds, or "[D-]HH:MM:SS".
    progress: called on rank 0 after each step, with the steps and the relative error bound; True prints a line.
    stop: called on every rank between steps; the run stops once one of them returns true, as after a signal.
    comm: by default A's own, or else the world.

    >>> model = reduce(np.diag([1.0, 2.0, 3.0]), np.ones(3), shifts=[1])
    >>> print(model.resolvent([1]).value.round(6))
    [[[1.083333]]]
    """
    settings, control, comm = _parsed(A, locals())
    with _job(A, B, mass, receivers, settings, control, comm) as job:
        model = job.finish()
    job.warn_if_short()
    return model


@dataclass(frozen=True)
class Fields:
    """This rank's rows of X, where BᵀX is the Gauss rule. X is about half as many digits accurate as that is."""

    model: Model
    rows: np.ndarray
    """Global row numbers, ascending."""
    values: np.ndarray
    """k × len(rows) × p: (A + sM)⁻¹B, or exp(−tM⁻¹A)M⁻¹B. At a Maxwell problem's frequencies or times, E."""


def fields(
    A: Any,
    B: Any,
    *,
    mass: Any = None,
    receivers: Any = None,
    shifts: ArrayLike | None = None,
    times: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    waveform: str | Waveform | None = None,
    derivative: bool = False,
    secondary: bool = False,
    rtol: float | None = None,
    atol: float = 0.0,
    entry_rtol: float | None = None,
    entry_atol: float | None = None,
    steps: int | None = None,
    max_steps: int = MAX_STEPS,
    pole: float | str | None = None,
    pole_solver: str = "auto",
    lowest: float | str | None = None,
    symmetrise: bool = False,
    couplings: str | np.ndarray = "auto",
    enrich: int = 0,
    seed: int = 0,
    kernel: str = "auto",
    output: PathLike | None = None,
    resume: bool = False,
    checkpoint_seconds: float | None = None,
    wall_time: float | str | None = None,
    progress: Listener = None,
    stop: Callable[[], bool] | None = None,
    comm: MPI.Comm | PETSc.Comm | None = None,
) -> Fields:
    """Run `reduce`, which explains the arguments, and give the fields too. Collective.

    Exactly one of `shifts`, `times` and `frequencies` must be given. It always gives fields, so `stop` and `wall_time`
    end only the first pass; `run` can leave the second for later.
    """
    settings, control, comm = _parsed(A, locals())
    with _job(A, B, mass, receivers, settings.for_fields(), control, comm) as job:
        check_fields(job.task)
        found = Fields(job.finish(), job.run.rows, with_steady(job.run.fields(), steady_part(job.run)))
    job.warn_if_short()
    return found


def jacobian(
    operator: Any,
    ports: Any,
    *,
    receivers: Any = None,
    shifts: ArrayLike | None = None,
    times: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    waveform: str | Waveform | None = None,
    derivative: bool = False,
    secondary: bool = False,
    rtol: float | None = None,
    atol: float = 0.0,
    entry_rtol: float | None = None,
    entry_atol: float | None = None,
    steps: int | None = None,
    max_steps: int = MAX_STEPS,
    pole: float | str | None = None,
    pole_solver: str = "auto",
    lowest: float | str | None = None,
    couplings: str | np.ndarray = "auto",
    enrich: int = 0,
    seed: int = 0,
    output: PathLike | None = None,
    resume: bool = False,
    checkpoint_seconds: float | None = None,
    wall_time: float | str | None = None,
    progress: Listener = None,
    stop: Callable[[], bool] | None = None,
    comm: MPI.Comm | PETSc.Comm | None = None,
) -> Jacobian:
    """Run `reduce`, which explains the keywords, and keep what gives the derivatives by ln σ of each cell. Collective.

    The operator is a Maxwell3D or a Diffusion2D, and exactly one of `shifts`, `times` and `frequencies` must be given.
    The run takes a pole and makes the receivers columns of the block, in groups if they are many. With no tolerance
    given, every entry goes to 1e-5.
    """
    settings, control, comm = _parsed(operator, locals())
    with _job(operator, ports, None, receivers, settings.for_sensitivities(), control, comm) as job:
        check_sensitivities(job.task)
        found = jacobian_of(job, job.finish())
    warn_of_missing_couplings(found.model, found.data, stacklevel=3)
    job.warn_if_short()
    return found


def _parsed(A: Any, arguments: dict[str, Any]) -> tuple[Settings, Control, MPI.Comm]:
    """An entry point's arguments, each to the class that has a field of its name."""

    def filled(kind: Any) -> Any:
        return kind(
            **{field.name: arguments[field.name] for field in dataclasses.fields(kind) if field.name in arguments}
        )

    comm = _communicator(A, arguments["comm"])
    with collective_errors(comm):
        control, settings = filled(Control), filled(Settings)
    return settings, control, comm


def _communicator(A: Any, given: Any) -> MPI.Comm:
    has_own = isinstance(A, Operator) or (isinstance(A, PETSc.Mat) and A.handle)
    comm = communicator(A.comm if given is None and has_own else given)
    if isinstance(A, Operator) and MPI.Comm.Compare(comm, A.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("A lives on another communicator than the run's")
    return comm


@contextmanager
def _job(
    A: Any, B: Any, mass: Any, receivers: Any, settings: Settings, control: Control, comm: MPI.Comm
) -> Iterator[Job]:
    """A's matrix is destroyed afterwards, unless it was there before."""
    control.check_outputs(comm, saves_periodically=settings.checkpoint_seconds is not None)
    settings = as_resumed(settings, control, comm)
    A = Maxwell3D(A, comm=comm) if emg3d_input.is_model(A) else A
    if emg3d_input.is_survey(B):
        settings = settings if settings.has_points else replace(settings, frequencies=list(B.frequencies.values()))
        B, receivers = B.sources, B.receivers if receivers is None else receivers
    if isinstance(A, GridOperator) and mass is not None:
        raise InputError("a grid operator has its own mass, the conductivity, and takes no other")
    with collective_closing(ExitStack(), comm) as cleanup:
        operator = (
            A if isinstance(A, Operator) else MatrixOperator(A, mass=mass, comm=comm, symmetrise=settings.symmetrise)
        )
        if not is_assembled(operator):
            cleanup.callback(operator.close)
        job = Job(Task.of(operator, B, receivers, settings), control)
        cleanup.callback(job.close)
        yield job
