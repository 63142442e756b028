"""The entry points for a user's own operator."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from blockquad.api.common import prepared, with_warnings
from blockquad.api.jacobian import Jacobian
from blockquad.api.keywords import CommonKeywords, Keywords, check_known, checked, spelling_out
from blockquad.api.sensitivities import check_sensitivities, jacobian_of
from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.interop import emg3d_input
from blockquad.em.responses.dc import add_initial_fields, initial_fields
from blockquad.errors import InputError
from blockquad.grids.operator import GridOperator, is_assembled
from blockquad.jobs.assignment import Assignment
from blockquad.jobs.control import Control
from blockquad.jobs.fields import check_fields
from blockquad.jobs.job import Job
from blockquad.model import Model, model_of, warn_of_missing_couplings
from blockquad.operators.base import Operator
from blockquad.operators.matrix import MatrixOperator
from blockquad.options import Options
from blockquad.parallel.collective import collective_closing, collective_errors
from blockquad.parallel.start import communicator
from blockquad.problem.assign import assign
from blockquad.runtime import MPI, PETSc

if TYPE_CHECKING:
    from typing_extensions import Unpack


@spelling_out(Keywords)
def reduce(
    A: Any,
    B: Any,
    *,
    mass: Any = None,
    receivers: Any = None,
    comm: MPI.Comm | PETSc.Comm | None = None,
    **keywords: Unpack[Keywords],
) -> Model:
    """Reduce Bᵀφ(A)B to a small model, by one block Lanczos run. Collective; every rank gets the same model.

    The run goes on until error ≤ max(atol, rtol·‖value‖) at all the shifts, times and frequencies. It needs some of
    those, or a number of `steps`.

    Parameters
    ----------
    A : matrix or operator, shape (n, n)
        Real, symmetric, and positive semidefinite unless `lowest` is given. A petsc4py Mat, a SciPy matrix or
        LinearOperator, a NumPy array, a `Diffusion2D`, a `Maxwell3D` or an emg3d Model.
    B : matrix of shape (n,) or (n, p), or list of ports
        An array or sparse matrix that every rank has, or a PETSc Vec, Mat or BV. With a Mat for A it may also be each
        rank's own rows. On a grid it is a list of ports, or emg3d's sources or Survey.
    mass : matrix of shape (n, n) or vector of shape (n,), optional
        M in Bᵀ(A + sM)⁻¹B. A vector is its diagonal.
    receivers : optional
        q passive receivers, in any form of B's. They add rows to the results and no column to the run, but converge
        more slowly.
    comm : communicator, optional
        By default A's own, or else the world.
    shifts : array_like, shape (k,), optional
        Real or complex points s of `Model.resolvent` at which to converge.
    times : array_like, shape (k,) or (k, 2), optional
        Those of `Model.exp`, or for a Maxwell problem the times or gates in seconds of `Model.transient`.
    frequencies : array_like, shape (k,), optional
        Those of `Model.frequency_response`, in Hz.
    waveform, derivative, secondary : optional
        For a Maxwell problem, as in `Model.transient`.
    rtol : float, optional
        Relative to the 2-norm of the answer. The default is 1e-6, or 1e-4 with a `Waveform`, gates, `derivative` or
        `secondary`. There is none if the only tolerances given are those of entries.
    atol : float, default 0
        In the units of the answer.
    entry_rtol, entry_atol : float, optional
        Each entry goes on until its bound is below `entry_rtol` times its value, or below `entry_atol`.
    steps : int, optional
        Take this many, whatever the error; fewer only if the result is exact.
    max_steps : int, default 10,000
        Give up here.
    pole : float or {"auto", "none"}, optional
        Use shift-and-invert, with the inverse of A + pole·M. "auto" chooses one or more poles from the points. By
        default a pole is used where the mass calls for it, or where that is faster or more accurate. "none" forbids it.
    pole_solver : {"auto", "direct", "iterative"}
        "auto" takes the faster that fits in memory. Either of the others asks for a pole.
    lowest : float or "auto", optional
        A has no eigenvalue below this number, which may be negative. "auto" proves one.
    symmetrise : bool, default False
        Use ½(A + Aᵀ), and say in the notes how far that is from A.
    couplings : {"auto", "all", "receivers", "pairs"} or bool array of shape (q, p)
        Which entries of a Maxwell problem to compute: all; those of the receivers; those of each source with its own
        receivers; or those that are true. The others are NaN. "auto" is "all", except in a field survey of over 32
        ports.
    enrich, seed : int, default 0
        Add this many random columns to the block, drawn with that seed.
    kernel : {"auto", "stencil", "csr", "petsc"}
        The code for the steps without a pole. "auto" is the first that applies.
    output : path-like, optional
        Save the model to this file, with a checkpoint if the run was cut short or may be.
    resume : bool, default False
        Go on from the checkpoint in `output` if there is one, and write checkpoints on the way.
    checkpoint_seconds : float, optional
        Write a checkpoint this often.
    wall_time : float or str, optional
        Stop within this many seconds, or within "[D-]HH:MM:SS".
    progress : callable or bool, optional
        Called on rank 0 after each step, with the steps and the relative error bound. True prints a line.
    stop : callable, optional
        Called on every rank between steps. The run stops once one call returns true, as after a signal.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        On every rank, if the input is bad or A turns out to be indefinite.
    OutputError
        If `output` cannot be written.

    Warns
    -----
    AccuracyWarning
        If the run stops short of its tolerance, and then the model's `converged` is false. Also if a grid does not
        suit what is asked.

    Examples
    --------
    >>> import numpy as np, blockquad as bq
    >>> model = bq.reduce(np.diag([1.0, 2.0, 3.0]), np.ones(3), shifts=[1])
    >>> print(model.resolvent([1]).value.round(6))
    [[[1.083333]]]
    """
    check_known("reduce", keywords, Keywords)
    options, control, comm = _checked_call(A, comm, keywords)
    with _assignment(A, B, mass, receivers, options, comm) as (assignment, options):
        job = Job(with_warnings(assignment, options.request), control)
        with collective_closing(job, comm):
            model = model_of(job.finish())
    job.warn_if_short()
    return model


@dataclass(frozen=True)
class Fields:
    """One rank's part of the fields X = φ(A)B. `fields` makes one.

    BᵀX is the model's Gauss rule. X itself has about half as many correct digits as that, and no bound.

    Attributes
    ----------
    model : Model
        Of the same run.
    rows : ndarray of int, shape (r,)
        The global numbers of this rank's rows, ascending.
    values : ndarray, shape (k, r, p)
        (A + sM)⁻¹B at shifts, or exp(−tM⁻¹A)M⁻¹B at times. At a Maxwell problem's frequencies or times it is E on
        the edges, in V/m.

    Examples
    --------
    >>> import numpy as np, blockquad as bq
    >>> result = bq.fields(np.diag([1.0, 3.0]), np.ones(2), shifts=[1, 2])
    >>> result.values.shape, result.model.steps
    ((2, 2, 1), 2)
    """

    model: Model
    rows: np.ndarray
    values: np.ndarray


@spelling_out(Keywords)
def fields(
    A: Any,
    B: Any,
    *,
    mass: Any = None,
    receivers: Any = None,
    comm: MPI.Comm | PETSc.Comm | None = None,
    **keywords: Unpack[Keywords],
) -> Fields:
    """Run `reduce`, and give the fields φ(A)B too. Collective.

    Without a pole the fields take a second pass, which doubles the time. `stop` and `wall_time` end only the first
    pass; `run` can leave the second for later.

    Parameters
    ----------
    A, B, mass, receivers, comm, **keywords
        As for `reduce`, with exactly one of `shifts`, `times` and `frequencies`.

    Returns
    -------
    Fields
        Each rank gets its own rows.

    Examples
    --------
    >>> import numpy as np, blockquad as bq
    >>> result = bq.fields(np.diag([1.0, 3.0]), np.ones(2), shifts=[1])
    >>> print(result.rows, result.values[0, :, 0].round(6))
    [0 1] [0.5  0.25]
    """
    check_known("fields", keywords, Keywords)
    options, control, comm = _checked_call(A, comm, keywords, is_for_fields=True)
    with _assignment(A, B, mass, receivers, options, comm) as (assignment, options):
        check_fields(assignment)
        job = Job(with_warnings(assignment, options.request), control)
        with collective_closing(job, comm):
            model = model_of(job.finish())
            rows = job.run.rows
            values = job.run.fields()
            add_initial_fields(values, initial_fields(job.task, rows))
    job.warn_if_short()
    return Fields(model, rows, values)


@spelling_out(CommonKeywords)
def jacobian(
    operator: Any,
    ports: Any,
    *,
    receivers: Any = None,
    comm: MPI.Comm | PETSc.Comm | None = None,
    **keywords: Unpack[CommonKeywords],
) -> Jacobian:
    """Run `reduce`, and keep what gives the derivatives by ln σ of every cell with no further solve. Collective.

    The run takes a pole, and makes the receivers columns of the block, in groups if they are many. With no tolerance
    given, every entry goes to 1e-5.

    Parameters
    ----------
    operator : Maxwell3D or Diffusion2D
        Or an emg3d Model.
    ports : list of ports
        The sources.
    receivers, comm, **keywords
        As for `reduce`, with exactly one of `shifts`, `times` and `frequencies`, and without `mass`, `symmetrise` and
        `kernel`.

    Returns
    -------
    Jacobian

    Examples
    --------
    >>> import blockquad as bq
    >>> operator = bq.Diffusion2D(bq.Grid.padded([20, 20], 1.0, 4), 1.0)
    >>> J = bq.jacobian(operator, [bq.Point([-2, 0])], receivers=[bq.Point([2, 0])], shifts=[0.1])
    >>> J.data.value.shape, J.sensitivity(0, receiver=1, source=0).shape
    ((1, 2, 1), (20, 20))
    """
    check_known("jacobian", keywords, CommonKeywords)
    options, control, comm = _checked_call(operator, comm, keywords)
    with _assignment(operator, ports, None, receivers, options.for_sensitivities(), comm) as (assignment, options):
        check_sensitivities(assignment)
        job = Job(with_warnings(assignment, options.request), control)
        with collective_closing(job, comm):
            derivatives = jacobian_of(job, model_of(job.finish()))
    warn_of_missing_couplings(derivatives.model, derivatives.data)
    job.warn_if_short()
    return derivatives


def _checked_call(
    A: Any, given_comm: Any, keywords: Mapping[str, Any], *, is_for_fields: bool = False
) -> tuple[Options, Control, MPI.Comm]:
    has_own_comm = isinstance(A, Operator) or (isinstance(A, PETSc.Mat) and A.handle)
    comm = communicator(A.comm if given_comm is None and has_own_comm else given_comm)
    if isinstance(A, Operator) and MPI.Comm.Compare(comm, A.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("A lives on another communicator than the run's")
    with collective_errors(comm):
        options, control = checked(keywords)
    if is_for_fields:
        options = options.for_fields()
    return prepared(options, control, comm), control, comm


@contextmanager
def _assignment(
    A: Any, B: Any, mass: Any, receivers: Any, options: Options, comm: MPI.Comm
) -> Iterator[tuple[Assignment, Options]]:
    """Also give the options as an emg3d Survey completes them. What is assembled here is destroyed afterwards."""
    if emg3d_input.is_model(A):
        A = Maxwell3D(A, comm=comm)
    if emg3d_input.is_survey(B):
        if not options.request.has_points:
            options = replace(options, request=replace(options.request, frequencies=list(B.frequencies.values())))
        if receivers is None:
            receivers = B.receivers
        B = B.sources
    if isinstance(A, GridOperator) and mass is not None:
        raise InputError("a grid operator has its own mass, the conductivity, and takes no other")
    if isinstance(A, Operator) and mass is not None:
        raise InputError("an operator has its own mass, and takes no other")

    with collective_closing(ExitStack(), comm) as cleanup:
        if isinstance(A, Operator):
            operator = A
        else:
            operator = MatrixOperator(A, mass=mass, comm=comm, symmetrise=options.settings.symmetrise)
        if not is_assembled(operator):
            cleanup.callback(operator.close)
        yield assign(operator, B, receivers, options), options
