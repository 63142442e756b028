"""One emg3d solve for sweep.py, which passes the job on standard input. Needs emg3d, and not blockquad."""

import pickle
import sys
import time

import emg3d
import numpy as np
from scipy.constants import mu_0

METHODS = {
    "plain": {"sslsolver": False, "semicoarsening": False, "linerelaxation": False},
    "bicgstab": {"sslsolver": True, "semicoarsening": False, "linerelaxation": False},
    "lines": {"sslsolver": False, "semicoarsening": True, "linerelaxation": True},
    "default": {},
}


def solve(job):
    """The column of the response, the seconds in emg3d's solver, and its multigrid cycles."""
    grid = emg3d.TensorMesh(job["widths"], origin=(0, 0, 0))
    model = emg3d.Model(grid, np.array(job["conductivity"]), mapping="Conductivity")
    # emg3d's μ is μ₀, and only the product ωμ matters.
    source = emg3d.Field(grid, frequency=job["omega_mu"] / (2 * np.pi * mu_0))
    entries = list(zip(job["edges"], job["weights"], job["ports"], strict=True))
    for (axis, *site), weight, port in entries:
        if port == job["source"]:
            (source.fx, source.fy, source.fz)[axis][tuple(site)] = weight
    start = time.perf_counter()
    field, info = emg3d.solve(model, source, tol=job["tolerance"], return_info=True, verb=-1, **METHODS[job["method"]])
    elapsed = time.perf_counter() - start
    column = [0j] * (max(job["ports"]) + 1)
    for (axis, *site), weight, port in entries:
        column[port] += complex(weight * (field.fx, field.fy, field.fz)[axis][tuple(site)])
    return column, elapsed, int(info["it_mg"])


if __name__ == "__main__":
    job = pickle.load(sys.stdin.buffer)
    # A tiny solve first, so that compiling emg3d's kernels is not timed.
    tiny = {"widths": [[1.0] * 8] * 3, "conductivity": 1.0, "edges": [(0, 4, 4, 4)], "weights": [1.0]}
    solve(job | tiny | {"ports": [job["source"]]})
    pickle.dump(solve(job), sys.stdout.buffer)
