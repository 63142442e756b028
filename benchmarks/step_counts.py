"""The steps that each kernel takes to the same tolerance, which shows whether fusing the passes costs accuracy.

    mpiexec -n 2 python benchmarks/step_counts.py diffusion2d maxwell3d 1138_bus.mtx

A matrix file gets ports on the rows 0, 5 and 77 and the shifts 1 and 0.1i, with no pole.
"""

import argparse
from contextlib import closing
from pathlib import Path

import numpy as np
from common import COMM, say

from blockquad.jobs.control import Control
from blockquad.jobs.job import Job
from blockquad.model import model_of
from blockquad.problem.build import assignment_of
from blockquad.problem.file import parse_problem, read_problem


def problem_of(name, kernel):
    overrides = [f'solver.kernel="{kernel}"', 'solver.pole="none"']
    if ".mtx" not in name:
        return read_problem(name, overrides)
    table = {
        "operator": {"kind": "matrix", "file": name},
        "port": [{"row": row} for row in (0, 5, 77)],
        "evaluate": {"shifts": [1, "0.1i"]},
    }
    return parse_problem(table, source=name, folder=Path(), overrides=overrides)


def solved(problem):
    with assignment_of(problem, COMM) as assignment, closing(Job(assignment, Control())) as job:
        model = model_of(job.finish())
    return model.steps, model.resolvent(problem.options.request.shifts)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="+")
    for name in parser.parse_args().problems:
        problem = problem_of(name, "petsc")
        steps, reference = solved(problem)
        say(f"{Path(name).name}: petsc {steps} steps")
        for kernel in ["csr"] if problem.grid is None else ["csr", "stencil"]:
            count, response = solved(problem_of(name, kernel))
            apart = np.linalg.norm(response.value - reference.value, 2, axis=(1, 2))
            share = np.max(apart / (response.error + reference.error))
            say(f"  {kernel}: {count} steps ({count / steps - 1:+.1%}); apart by {share:.1e} of the two error bounds")


if __name__ == "__main__":
    main()
