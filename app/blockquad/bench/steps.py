"""Time the kernels beside their rivals."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np

from blockquad.bench import rivals
from blockquad.bench.timing import interleaved, seconds, spread
from blockquad.errors import InputError
from blockquad.krylov.kernels import native
from blockquad.krylov.kernels.choice import kernel_types
from blockquad.krylov.task import Task
from blockquad.operators.base import Operator
from blockquad.parallel.collective import on_root
from blockquad.problem.build import assignment_of
from blockquad.problem.file import read_problem
from blockquad.runtime import MPI

LEGEND = """\
Medians, with quartiles in brackets. A ratio is taken within each round.
plain: PETSc's MatMatMult and SLEPc's BV.  scipy: SciPy and BLAS, on one rank.
floor: two sweeps that each read two blocks and write one, with no matrix."""
ROWS_A_COLUMN = 10
MOST_FOR_SCIPY = 100_000_000
"""Nonzeros. SciPy needs all of A on one rank."""


def report(
    source: str, overrides: Sequence[str], widths: Sequence[int], rounds: int, comm: MPI.Comm, *, steps: int = 0
) -> Iterator[str]:
    """A heading, and then a table for each block size, or one for so many `steps` from the ports. Collective."""
    problem = on_root(comm, lambda: read_problem(source, overrides))
    with assignment_of(problem, comm) as assignment:
        task = assignment.task
        operator = task.operator
        widest = task.ports.count if steps else max(widths)
        if operator.size < ROWS_A_COLUMN * widest:
            raise InputError(
                f"{problem.source} has {operator.size:,} rows, and timing a block of {widest} needs at least "
                f"{ROWS_A_COLUMN * widest:,}; use a larger problem or {'fewer ports' if steps else 'smaller --widths'}"
            )
        ranks = f"{comm.size} rank{'s' if comm.size > 1 else ''}"
        yield f"{problem.source}: {operator.size:,} rows, {operator.nonzeros:,} nonzeros, {ranks}"
        yield f"vectors: {native.vector_width()}"
        if steps:
            yield _from_ports(task, steps, rounds)
            return
        yield LEGEND
        for width in widths:
            yield _table(width, _timed(operator, width, rounds))


def _from_ports(task: Task, count: int, rounds: int) -> str:
    """The mean time of a run's first steps, which the rivals take in turn, a share in each round. Collective."""
    operator = task.operator
    width = task.ports.count
    with ExitStack() as stack:
        names = [name for name in kernel_types(operator, width) if name != "petsc"]
        steps = {name: stack.enter_context(rivals.run_step(name, task)) for name in names or ["petsc"]}
        steps["plain"] = stack.enter_context(rivals.plain_step(operator, width, task.ports))
        alphas: dict[str, list[np.ndarray]] = {name: [] for name in steps}
        totals = dict.fromkeys(steps, 0.0)

        def take(name: str, share: np.ndarray) -> None:
            alphas[name] += [steps[name]() for _ in share]

        for share in np.array_split(np.arange(count), min(rounds, count)):
            for name in steps:
                totals[name] += seconds(partial(take, name, share), operator.comm)
    if any(len(own[-1]) < width for own in alphas.values()):
        raise InputError("the block of these ports loses columns, which the plain step cannot do; use other ports")
    # A badly conditioned block is turned, which leaves the trace alone.
    _check({name: np.trace(own[:2], axis1=1, axis2=2) for name, own in alphas.items()}, operator)
    rows = [(f"p = {width}", "ms a step", "plain / this")]
    rows += [(name, f"{1e3 * own / count:.3g}", f"{totals['plain'] / own:.2f}") for name, own in totals.items()]
    lines = ("{:<9}{:<12}{}".format(*row) for row in rows)
    return "\n".join([f"Means over {count} steps from the ports. plain: PETSc's MatMatMult and SLEPc's BV.\n", *lines])


def _check(alphas: dict[str, np.ndarray], operator: Operator) -> None:
    for name, alpha in alphas.items():
        if not (difference := np.abs(alpha - alphas["plain"]).max()) <= 1e-9 * operator.norm():
            raise RuntimeError(f"the step of {name} differs from the plain one by {difference:.1e}")


def _timed(operator: Operator, width: int, rounds: int) -> dict[str, np.ndarray]:
    """Seconds a step, once the rivals are seen to do the same work. Collective."""
    with ExitStack() as stack:
        steps = {
            name: stack.enter_context(rivals.kernel_step(kind, operator, width))
            for name, kind in kernel_types(operator, width).items()
        }
        steps["plain"] = stack.enter_context(rivals.plain_step(operator, width))
        if (operator.nonzeros or 0) <= MOST_FOR_SCIPY:
            steps["scipy"] = stack.enter_context(rivals.scipy_step(operator, width))
        _check({name: step() for name, step in steps.items()}, operator)
        floor = stack.enter_context(rivals.floor_step(operator.size, width, operator.comm))
        works: dict[str, Callable[[], object]] = {"floor": floor, **steps}
        return interleaved(works, rounds, operator.comm)


def _table(width: int, times: dict[str, np.ndarray]) -> str:
    rows = [(f"p = {width}", "ms a step", "plain / this", "this / floor")]
    rows += [
        (name, spread(1e3 * own), spread(times["plain"] / own), spread(own / times["floor"]))
        for name, own in times.items()
    ]
    return "\n" + "\n".join("{:<9}{:<24}{:<22}{}".format(*row) for row in rows)
