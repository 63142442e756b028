"""What the C kernels leave out of a real step: a second pass, and the rows that Q has not reached."""

import numpy as np
import pytest
import scipy.sparse

import kernel_checks
from blockquad.krylov.kernels import native
from blockquad.krylov.kernels.shortcuts import MAX_HALF_STEPS, Shortcuts
from launch import on_ranks

pytestmark = pytest.mark.skipif(not native.available(), reason="the C kernels are not built")

STEPS = 70


def slow_medium(shape):
    """One resistive corner sets ‖A‖, so elsewhere Q spreads far slower than a cell a step."""
    import blockquad as bq

    random = np.random.default_rng(len(shape))
    grid = bq.Grid(tuple(random.uniform(0.8, 1.2, count) for count in shape), (0,) * len(shape))
    conductivity = random.uniform(0.5, 1, shape)
    conductivity[(slice(0, 3),) * len(shape)] = 1e-3
    return bq.Diffusion2D(grid, conductivity) if len(shape) == 2 else bq.Maxwell3D(grid, conductivity, mu=1.0)


def recurrence(name, operator, block, count, lanes=None):
    """The steps and whole blocks of a run, and the number of careful passes after the first step."""
    from blockquad.krylov import lanczos
    from blockquad.krylov.kernels.choice import kernel_type
    from blockquad.quadrature.tridiagonal import Tridiagonal

    comm, width = operator.comm, block.shape[1]
    kernel, blocks, passes = kernel_type(name, operator, width)(operator, width, lanes=lanes), [], []
    careful = kernel._careful
    kernel._careful = lambda call: passes.append(len(blocks)) or careful(call)

    def listen(kernel):
        whole = np.zeros_like(block)
        whole[kernel.rows] = kernel.block()
        blocks.append(comm.allreduce(whole))
        return np.zeros((0, width))

    r0 = lanczos.begin(kernel, block[kernel.rows], comm)
    tridiagonal = Tridiagonal(r0, width, operator.size, operator.norm(), np.zeros(0))
    steps = [step for _, step in zip(range(count), lanczos.recur(kernel, tridiagonal, listen, comm), strict=False)]
    kernel.close()
    return steps, blocks, sum(index > 1 for index in passes)


def worst_errors(A, steps, Q):
    """Of the recurrence, in all rows and in those that are still zero, and of local orthogonality."""
    size, errors = abs(A).sum(axis=1).max(), []
    for i in range(1, len(steps) - 1):
        left = A @ Q[i] - Q[i - 1] @ steps[i - 1].beta.T - Q[i] @ steps[i].alpha - Q[i + 1] @ steps[i].beta
        asleep = ~(Q[i].any(axis=1) | Q[i + 1].any(axis=1))
        inner = np.vstack([Q[i].T @ Q[i] - np.eye(Q[i].shape[1]), Q[i].T @ Q[i + 1] @ steps[i].beta / size])
        errors.append([np.linalg.norm(left) / size, np.linalg.norm(left[asleep]) / size, np.abs(inner).max()])
    return np.max(errors, axis=0)


def spreading(parts):
    from blockquad.grids.boxes import Decomposition

    if parts:
        Decomposition.best = lambda shape, ranks, lanes: Decomposition(shape, parts, lanes)
    found = {}
    for shape, width in [((20, 18, 50), 3), ((12, 11, 70), 7), ((50, 200), 1)]:
        operator = slow_medium(shape)
        A = kernel_checks.gathered(operator.matrix(), operator.comm)
        # Sources in the corner, where Q leaves it soonest, and none on most ranks.
        block = np.zeros((operator.size, width))
        block[np.argsort(-A.diagonal())[: 3 * width : 3], np.arange(width)] = 1
        for name in ("stencil", "csr")[: 1 if parts else 2]:
            for lanes in native.lane_counts():
                steps, Q, _ = recurrence(name, operator, block, STEPS, lanes)
                found[shape, name, lanes] = (*worst_errors(A, steps, Q), Q[-1].any(axis=1).mean())
        operator.close()
    return found


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "parts"), [(1, None), (2, None), (3, None), (3, (1, 1, 3)), (4, (2, 1, 2))], ids=str)
def test_rows_sleep_until_more_than_rounding_reaches_them(ranks, parts):
    for case, (residual, skipped, orthogonality, reached) in on_ranks(ranks, spreading, parts)[0].items():
        assert residual < 1e-14 and 0 < skipped < 1e-20 and orthogonality < 1e-13, case
        assert reached < (0.8 if case[1] == "stencil" else 1), case


def cancelling():
    from blockquad.operators.matrix import MatrixOperator
    from blockquad.runtime import MPI

    n, found = 3000, {}
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n)).tocsr()
    block = np.random.default_rng(0).standard_normal((n, 4))
    for shift in (0, 1e3, 1e7):
        A = line + shift * scipy.sparse.identity(n)
        operator = MatrixOperator(A, comm=MPI.COMM_WORLD)
        steps, Q, passes = recurrence("csr", operator, block, STEPS)
        found[shift] = passes, *worst_errors(A, steps, Q)
        operator.close()
    return found


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_step_takes_a_second_pass_only_if_the_update_cancels(ranks):
    for shift, (passes, residual, _, orthogonality) in on_ranks(ranks, cancelling)[0].items():
        assert passes >= STEPS - 1 if shift else passes == 0
        assert residual < 1e-14 and orthogonality < 1e-13


def test_shortcuts_stop_at_cancellation_in_any_direction_and_at_drift():
    turn = np.array([[1.0, 1.0], [1.0, -1.0]]) / np.sqrt(2)
    assert not Shortcuts().after(np.eye(2), turn @ np.diag([1, 1e-3]) @ turn).one_pass
    assert not Shortcuts().after(np.eye(2), np.full((2, 2), np.nan)).one_pass
    assert Shortcuts().after(np.diag([1.0, 0.0]), np.diag([0.5, 0.0])).one_pass
    for predicted, most in [(np.eye(2) / 2, MAX_HALF_STEPS), (np.diag([1, 1 / 9]), 1)]:
        choices = [Shortcuts()]
        for _ in range(30):
            choices.append(choices[-1].after(np.eye(2), predicted))
        assert all(choice.one_pass for choice in choices[1:]) and max(choice.half_steps for choice in choices) == most
