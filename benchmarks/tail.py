"""How much closer the rule with a fitted tail comes than the better of the paper's two averages.

    mpiexec -n 2 python benchmarks/tail.py

The reference is a run to rtol = 1e-9. The rules are compared at 40 step counts, from a tenth of those that each shift
needs for rtol = 1e-6 up to all of them.
"""

import numpy as np
from common import COMM, say

import blockquad as bq
from blockquad.problem.build import assignment_of
from blockquad.problem.file import read_problem
from blockquad.quadrature.response import norms

SHIFTS = {"diffusion2d": [3e-4, 1e-3, 1e-3j, 1e-2, 0.1], "maxwell3d": [0.03j, 0.05, 0.1j, 1]}


def compare(model, shift):
    truth, needed = model.resolvent([shift]).value, model.steps
    while (response := model.truncated(needed).resolvent([shift])).error < 1e-6 * norms(truth):
        needed = int(0.95 * needed)
    errors = []
    for steps in np.linspace(needed / 10, needed, 40, dtype=int):
        response = model.truncated(steps).resolvent([shift])
        rules = (response.tail, response.gauss, response.averaging1, response.averaging2)
        errors.append([*(norms(rule - truth)[0] for rule in rules), response.tail_error[0], response.error[0]])
    tail, gauss, first, second, bound, usual = np.transpose(errors)
    gain = np.minimum(first, second) / tail
    say(
        f"  s = {shift}: {np.median(gain):.2f} times closer than the better average, at {np.mean(gain > 1):.0%} of the "
        f"counts; {np.median(gauss / tail):.1f} than Gauss; its bound is {np.median(bound / usual):.2f} of `error`, "
        f"and its error at most {np.max(tail / bound):.2f} of that"
    )


if __name__ == "__main__":
    for name, shifts in SHIFTS.items():
        say(name)
        with assignment_of(problem := read_problem(name, []), COMM) as assignment:
            model = bq.reduce(assignment.task.operator, list(problem.ports), shifts=shifts, rtol=1e-9, pole=None)
        for shift in shifts:
            compare(model, shift)
