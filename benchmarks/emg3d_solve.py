"""One emg3d solve for sweep.py, which passes the job on standard input. Needs emg3d, and not blockquad."""

import pickle
import sys
import time

import emg3d
import numpy as np
from scipy.constants import mu_0

PLAIN_CYCLE = {"sslsolver": False, "semicoarsening": False, "linerelaxation": False, "maxit": 1}
MOST_CYCLES = 50


def solve(job):
    """The column of the response, the seconds in emg3d's solver, and its multigrid cycles."""
    grid = emg3d.TensorMesh(job["widths"], origin=(0, 0, 0))
    model = emg3d.Model(grid, np.array(job["conductivity"]), mapping="Conductivity")
    # emg3d's μ is μ₀, and only the product ωμ matters.
    source, field = (emg3d.Field(grid, frequency=job["omega_mu"] / (2 * np.pi * mu_0)) for _ in range(2))
    entries = list(zip(job["edges"], job["weights"], job["ports"], strict=True))
    for (axis, *site), weight, port in entries:
        if port == job["source"]:
            (source.fx, source.fy, source.fz)[axis][tuple(site)] = weight

    def call(**options):
        start = time.perf_counter()
        info = emg3d.solve(model, source, efield=field, return_info=True, verb=-1, **options)
        elapsed = time.perf_counter() - start
        column = np.zeros(len(job["expected"]), dtype=complex)
        for (axis, *site), weight, port in entries:
            column[port] += weight * (field.fx, field.fy, field.fz)[axis][tuple(site)]
        return column.tolist(), elapsed, int(info["it_mg"])

    if job["defaults"]:
        return call()
    # A call that has nothing to do times the set-up, which one uninterrupted solve would pay only once.
    total = setup = call(tol=1e9, **PLAIN_CYCLE)[1]
    for cycles in range(1, MOST_CYCLES + 1):  # noqa: B007
        column, elapsed, _ = call(tol=1e-30, **PLAIN_CYCLE)
        total += elapsed - setup
        if (np.abs(np.subtract(column, job["expected"])) <= job["allowed"]).all():
            break
    return column, total, cycles


if __name__ == "__main__":
    job = pickle.load(sys.stdin.buffer)
    # A tiny solve first, so that compiling emg3d's kernels is not timed.
    tiny = {"widths": [[1.0] * 8] * 3, "conductivity": 1.0, "edges": [(0, 4, 4, 4)], "weights": [1.0]}
    solve(job | tiny | {"ports": [job["source"]], "allowed": np.inf})
    pickle.dump(solve(job), sys.stdout.buffer)
