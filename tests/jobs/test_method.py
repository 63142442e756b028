"""The choice of method is a pure function, so it is tested on made-up numbers."""

import math
from dataclasses import replace

import pytest

from blockquad.jobs.method import POLYNOMIAL, Attempt, Cost, Estimates, Method, next_method
from blockquad.krylov.settings import Settings
from blockquad.krylov.stop_reason import StopReason

DIRECT = Method("direct", (1.0,))
ITERATIVE = Method("iterative", (1.0,))
NARROW = {solver: Method(solver, (0.1, 10.0)) for solver in ("direct", "iterative")}
ESTIMATES = Estimates(
    Settings(),
    polynomial=Cost(steps=500, seconds=5, bytes=1e6),
    shift_invert={DIRECT: Cost(20, 10, 8e9), ITERATIVE: Cost(20, 30, 1e9)},
    with_more_poles={NARROW["direct"]: Cost(30, 20, 9e9), NARROW["iterative"]: Cost(30, 50, 2e9)},
    free_bytes=1e10,
    polynomial_step_seconds=0.01,
)


def methods(estimates, *reasons):
    """Those that are tried, if the attempts end for these reasons."""
    attempts = []
    for reason in reasons:
        attempts.append(Attempt(next_method(estimates, attempts).method, reason))
    last = next_method(estimates, attempts)
    return [attempt.method for attempt in attempts] + [last and last.method]


def test_polynomial_lanczos_is_tried_with_the_budget_of_the_best_pole():
    choice = next_method(ESTIMATES, [])
    assert (choice.method, choice.cause, choice.step_budget) == (POLYNOMIAL, "", pytest.approx(1400))


@pytest.mark.parametrize("reason", [reason for reason in StopReason if reason.is_finished or reason.is_resumable])
def test_no_other_method_follows_a_run_that_it_could_not_help(reason):
    assert methods(ESTIMATES, reason) == [POLYNOMIAL, None]


def test_each_failure_is_followed_by_a_method_that_may_mend_it():
    slow, rounding, solver = StopReason.TOO_SLOW, StopReason.ROUNDING, StopReason.SOLVER
    assert methods(ESTIMATES, slow, StopReason.REFUSED) == [POLYNOMIAL, DIRECT, ITERATIVE]
    assert methods(ESTIMATES, rounding, rounding, rounding) == [POLYNOMIAL, DIRECT, NARROW["direct"], None]
    assert methods(ESTIMATES, slow, solver, solver) == [POLYNOMIAL, DIRECT, ITERATIVE, None]


def test_a_method_that_does_not_fit_comes_after_one_that_does():
    tight = replace(ESTIMATES, polynomial=None, free_bytes=4e9)
    assert methods(tight, StopReason.ROUNDING) == [ITERATIVE, NARROW["iterative"]]
    assert next_method(replace(ESTIMATES, free_bytes=1e8), []).step_budget == math.inf


def test_theory_stands_in_for_a_trial_where_the_spectrum_has_no_gaps():
    hopeless = replace(ESTIMATES, polynomial_steps_in_theory=5000)
    assert "about 3,500 steps" in next_method(hopeless, []).cause
    assert methods(hopeless, *3 * [StopReason.REFUSED]) == [DIRECT, ITERATIVE, NARROW["direct"], POLYNOMIAL]
    assert methods(replace(hopeless, settings=Settings(kernel="csr"))) == [POLYNOMIAL]


def test_the_cost_is_that_of_all_the_subproblems():
    choice = next_method(replace(ESTIMATES, polynomial=None, repeats=4, kept_bytes_per_step=1e6), [])
    assert choice.cost == Cost(80, 40, 8e9 + 21e6)
