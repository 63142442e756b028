"""The steps, time and memory that each method is expected to take. Every function is collective.

The times are for one core of the machine that docs/performance.md describes, and only their ratios decide anything.
benchmarks/routes.py measures the runs that they forecast, and fits a factor to each method.
"""

from __future__ import annotations

import numpy as np

from blockquad.jobs.method import Cost, Method
from blockquad.krylov.kernels import native
from blockquad.krylov.pole_checks import WORK_BLOCKS, parts_answered_by
from blockquad.krylov.rates import polynomial_steps, shift_invert_rate
from blockquad.krylov.shift_invert import Effort
from blockquad.krylov.task import Task
from blockquad.operators.base import Operator
from blockquad.operators.cost_model import CostModel, SolverCosts
from blockquad.solvers.fill import fill_of

BYTES_PER_NUMBER = 8
BYTES_PER_NONZERO = 12
"""A double and its column."""

# A step of polynomial Lanczos, in seconds.
STEP_OVERHEAD = 2e-4
STEP_PER_BLOCK_ENTRY = 2.2e-9
STEP_PER_BLOCK_ENTRY_AND_COLUMN = 0.17e-9
STEP_PER_NONZERO = 0.7e-9
STEP_PER_NONZERO_AND_COLUMN = 0.3e-9
SLOWDOWN_WITHOUT_C = 3
POLYNOMIAL_BLOCKS = 3
POLYNOMIAL_VECTORS = 4

# Measuring one new vector of shift-and-invert and orthogonalising it against its basis, in seconds.
MEASURE_PER_UNKNOWN = 60e-9
MEASURE_PER_NONZERO = 25e-9
"""Where the pencil is a matrix."""
ORTHOGONALISE_PER_BASIS_ENTRY = 0.2e-9
READ_PER_BASIS_ENTRY = 1.3e-9
"""The columns of a block share this."""
OWN_PENCIL_BYTES_PER_UNKNOWN = 40
STEPS_WITH_GAPS = 0.7
"""The share of the steps in theory that shift-and-invert usually takes."""

# The direct solver.
COLUMNS_PER_SUBSTITUTION = 8
"""So many right-hand sides together cost as much again as reading the factor."""
DIRECT_BYTES_PER_NONZERO = 36

# The iterative solver.
GAIN_PER_ITERATION = 4.5
GAIN_PER_ITERATION_WITH_RECEIVERS = 3
"""The logarithm of the tolerance is divided by this. Passive receivers need tighter solves."""
ITERATION_OVERHEAD = 1e-3
"""Seconds, for a whole block."""
AMG_SET_UP_PER_NONZERO = 1.5e-7
AMG_ITERATION_PER_NONZERO = 15e-9
AMG_BYTES_PER_NONZERO = 70
AMG_SET_UP_PER_HUB_RATIO = 0.05
"""Hubs fill the coarse levels. The set-up grows by this times the longest row over the mean row."""
WORST_HUB_FACTOR = 100


def steps_in_theory(task: Task) -> float:
    """Of polynomial Lanczos, to convergence."""
    span = task.operator.norm() + abs(task.lower_bound.lowest)
    return polynomial_steps(task.queries, span or 1.0, task.settings, has_receivers=task.receivers.count > 0)


def polynomial_cost(task: Task) -> Cost:
    operator = task.operator
    model = operator.cost_model(task.width)
    steps = task.settings.steps or steps_in_theory(task)
    needed = BYTES_PER_NUMBER * operator.size * (POLYNOMIAL_BLOCKS * task.width + POLYNOMIAL_VECTORS)
    if not _uses_own_kernel(task, model):
        is_repacked = task.settings.kernel != "petsc" and native.available()
        copies = int(is_repacked) + int(not model.is_assembled)
        needed += copies * BYTES_PER_NONZERO * (operator.nonzeros or 0)
    return Cost(steps, steps * polynomial_step_seconds(task), needed)


def polynomial_step_seconds(task: Task) -> float:
    operator = task.operator
    width = task.width
    seconds = operator.size * width * (STEP_PER_BLOCK_ENTRY + STEP_PER_BLOCK_ENTRY_AND_COLUMN * width)
    if not _uses_own_kernel(task, operator.cost_model(width)):
        seconds += (operator.nonzeros or 0) * (STEP_PER_NONZERO + STEP_PER_NONZERO_AND_COLUMN * width)
    if not native.available():
        seconds *= SLOWDOWN_WITHOUT_C
    return STEP_OVERHEAD + seconds / operator.comm.size


def shift_invert_costs(task: Task, poles: tuple[float, ...]) -> dict[Method, Cost]:
    """With the direct solver, and with the iterative one."""
    operator = task.operator
    size = operator.size
    nonzeros = operator.nonzeros or 0
    ranks = operator.comm.size
    receivers_in_block = task.receivers.count if Effort.initial(task).has_receivers_in_block else 0
    has_passive_receivers = receivers_in_block < task.receivers.count
    width = task.width + receivers_in_block
    model = operator.cost_model(width)
    # A step waits for the rank with the largest part of the basis.
    busy_ranks = ranks if model.pencil_share is None else 1 / operator.comm.allreduce(model.pencil_share, max)

    # What both solvers share: the basis, and measuring it.
    log_reduction = np.log(1 / task.settings.typical_tolerance) * (2 if has_passive_receivers else 1)
    steps = task.settings.steps or min(_shift_invert_steps(task, poles, log_reduction), len(poles) * (size / width + 1))
    vectors = (steps + len(poles)) * width
    per_basis_entry = ORTHOGONALISE_PER_BASIS_ENTRY + READ_PER_BASIS_ENTRY / width
    basis_seconds = vectors * size * (MEASURE_PER_UNKNOWN + per_basis_entry * vectors / len(poles))
    basis_bytes = BYTES_PER_NUMBER * size * (vectors + WORK_BLOCKS * width)
    if model.own_solver is None:
        basis_seconds += vectors * nonzeros * MEASURE_PER_NONZERO
        basis_bytes += nonzeros * BYTES_PER_NONZERO
    else:
        basis_bytes += size * OWN_PENCIL_BYTES_PER_UNKNOWN

    fill = fill_of(operator)
    direct_seconds = len(poles) * fill.seconds + steps * (1 + width / COLUMNS_PER_SUBSTITUTION) * fill.solve_seconds
    direct_bytes = fill.bytes + nonzeros * DIRECT_BYTES_PER_NONZERO

    solver = model.own_solver or _multigrid_costs(operator, model)
    gain = GAIN_PER_ITERATION_WITH_RECEIVERS if has_passive_receivers else GAIN_PER_ITERATION
    iterations = (1 + log_reduction / gain) * solver.iteration_factor
    iterative_seconds = len(poles) * solver.set_up_seconds + vectors * iterations * solver.iteration_seconds
    overhead = steps * iterations * ITERATION_OVERHEAD
    return {
        Method("direct", poles): Cost(
            steps, direct_seconds / ranks + basis_seconds / busy_ranks, basis_bytes + direct_bytes
        ),
        Method("iterative", poles): Cost(
            steps, (iterative_seconds + basis_seconds) / busy_ranks + overhead, basis_bytes + solver.bytes
        ),
    }


def _shift_invert_steps(task: Task, poles: tuple[float, ...], log_reduction: float) -> float:
    steps = 0.0
    for index, pole in enumerate(poles):
        rate = shift_invert_rate(parts_answered_by(index, task.queries, poles), pole)
        steps += 1 + STEPS_WITH_GAPS * log_reduction / rate
    return steps


def _multigrid_costs(operator: Operator, model: CostModel) -> SolverCosts:
    nonzeros = operator.nonzeros or 0
    hub_ratio = operator.longest_row * operator.size / max(nonzeros, 1)
    hub_factor = min(WORST_HUB_FACTOR, max(1, AMG_SET_UP_PER_HUB_RATIO * hub_ratio))
    return SolverCosts(
        set_up_seconds=nonzeros * AMG_SET_UP_PER_NONZERO * hub_factor,
        iteration_seconds=nonzeros * AMG_ITERATION_PER_NONZERO,
        bytes=nonzeros * AMG_BYTES_PER_NONZERO,
        iteration_factor=model.multigrid_iteration_factor,
    )


def _uses_own_kernel(task: Task, model: CostModel) -> bool:
    return model.has_own_kernel and task.settings.kernel not in ("csr", "petsc") and native.available()
