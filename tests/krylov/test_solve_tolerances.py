"""Solves are no tighter than the answer needs, and a wrong guess of that need costs only time."""

from unittest import mock

import numpy as np

import blockquad as bq
from blockquad.krylov import shift_invert, solve_tolerances
from blockquad.solvers.measured import MeasuredSolver
from plain_grids import direct_transfer

GRID = bq.Grid.padded([20, 9, 10], 60.0, 2, growth=2.0)
SIGMA = np.where(GRID.centres[2] > 60, 1e-8, 0.05 * 10 ** np.random.default_rng(0).uniform(-1, 1, GRID.shape))
SOURCE = [bq.ElectricDipole([-420, 0, -60], "x")]
RECEIVERS = [bq.ElectricDipole([x, 30, -60], "x") for x in (0, 200, 420)]
SHIFTS = [2j * np.pi * 300]


def run(**tolerances):
    """The relative bounds, the targets of the solves, and how many bases were begun."""
    operator = bq.Maxwell3D(GRID, SIGMA)
    with mock.patch.object(MeasuredSolver, "solve", autospec=True, side_effect=MeasuredSolver.solve) as solve:
        model = bq.reduce(operator, SOURCE, shifts=SHIFTS, pole_solver="iterative", **tolerances)
    response = model.resolvent(SHIFTS)
    truth = direct_transfer(operator, SHIFTS, SOURCE, tolerances.get("receivers", []))
    assert model.converged and (abs(response.value - truth) <= response.entry_error).all()
    targets = np.array([call.args[2].min() for call in solve.call_args_list])
    return response.entry_error / abs(truth), targets, sum("relative" in call.kwargs for call in solve.call_args_list)


def test_solves_loosen_once_the_weak_entries_have_settled():
    bounds, targets, bases = run(receivers=RECEIVERS, entry_rtol=1e-3)
    with mock.patch.object(solve_tolerances, "SETTLED", 0):
        _, cautious_targets, _ = run(receivers=RECEIVERS, entry_rtol=1e-3)
    assert bounds.max() <= 1e-3 and bases == 1
    assert (targets < 1e-12).sum() < (cautious_targets < 1e-12).sum()


def test_an_entry_that_loose_solves_hide_does_not_pass_as_zero():
    with mock.patch.multiple(solve_tolerances, SETTLED=np.inf, SHARE_OF_SETTLED_VALUE=1e9):
        bounds, _, bases = run(receivers=RECEIVERS, entry_rtol=1e-3)
    assert bounds.max() <= 1e-3 and bases > 1


def test_a_first_solve_that_was_a_little_too_loose_is_not_repeated_to_full_accuracy():
    real_solve = MeasuredSolver.solve

    def as_loose_as_allowed(solver, residuals, targets, input_error, *, relative=False):
        solutions, errors = real_solve(solver, residuals, targets, input_error, relative=relative)
        sizes = np.sqrt(np.einsum("ij,ij->i", solutions, solver.pencil.product(solutions).image))
        return solutions, np.maximum(errors, relative * targets * sizes)

    with (
        mock.patch.object(shift_invert, "first_tolerance", lambda *arguments, **keywords: 3e-3),
        mock.patch.object(MeasuredSolver, "solve", as_loose_as_allowed),
    ):
        bounds, targets, bases = run(rtol=1e-6)
    assert bounds.max() <= 1e-6 and bases == 2 and targets.min() > 0
