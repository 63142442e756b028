"""Surveys with air, beside emg3d on the same cells and right-hand sides.

    mpiexec -n 2 python benchmarks/air.py land [--cells 64] [--rounds 3]
    mpiexec -n 2 python benchmarks/air.py benchmark [--published FOLDER]
    mpiexec -n 2 python benchmarks/air.py sweep

A round times blockquad's whole job, and then one emg3d solve on each rank at once. emg3d tries each of its useful
settings and gets its best. It is stopped at the first iteration that is accurate enough, which a user could not know.
FOLDER holds the four codes' results for the block model, block_*.nc, as its authors published them.
"""

import argparse
import time
from pathlib import Path
from unittest import mock

import emg3d
import h5py
import numpy as np
from common import COMM, say, timed

import blockquad as bq
from blockquad.problem.file import read_problem

SETTINGS = {
    "BiCGSTAB, semicoarsening and line relaxation": (True, True, True),
    "multigrid, semicoarsening and line relaxation": (False, True, True),
    "BiCGSTAB with plain multigrid": (True, False, False),
}
LAND_FREQUENCIES, SWEEP, NOISE = np.geomspace(1, 100, 20), np.geomspace(0.125, 4, 16), 1e-17


def land(cells):
    """Two hills and a hollow, over a conductor of 500 times its host's conductivity. All sizes have the same extent."""
    padding = round(cells * 3 / 16)
    grid = bq.Grid.padded([cells] * 3, 3200 / cells, padding, growth=1.4 ** (12 / padding))
    x, y, z = np.meshgrid(*grid.centres, indexing="ij")
    bumps = [(160, 300, -200, 400), (110, -500, 400, 300), (-90, -200, -600, 350)]
    top = sum(height * np.exp(-((x - a) ** 2 + (y - b) ** 2) / width**2) for height, a, b, width in bumps)
    sigma = np.where(z < top, np.where(z > -200, 0.01, 0.002), 1e-8)
    sigma[(abs(x) < 300) & (abs(y) < 200) & (z < -200) & (z > -500)] = 1.0
    wires = [([-700, 0, -150], "x"), ([600, 300, -150], "y"), ([0, 650, -150], "x")]
    coils = [([-400, -100, 260], "z"), ([300, -200, 260], "x"), ([100, 400, 260], "z")]
    ports = [bq.ElectricDipole(*one) for one in wires] + [bq.MagneticDipole(*one) for one in coils]
    return bq.Maxwell3D(grid, sigma), ports


class Stop(Exception):
    pass


def emg3d_seconds(operator, ports, source, frequency, is_accurate):
    """The least time in which emg3d gives a column of F that `is_accurate`, and with which settings."""
    grid, columns = operator.grid, operator.columns(ports)
    cells, mesh = np.ix_(*map(np.arange, grid.shape)), emg3d.TensorMesh(grid.widths, grid.origin)
    x, z = (np.broadcast_to(operator.medium.at(grid, axis, cells), grid.shape).copy() for axis in (0, 2))
    model = emg3d.Model(mesh, property_x=x, property_z=None if (x == z).all() else z, mapping="Conductivity")
    weights, (axes, *sites) = (
        columns.data * np.sqrt(operator.row_mass(columns.row) * operator.mu),
        operator.unpack(columns.row),
    )
    right = emg3d.Field(mesh, frequency=frequency)
    for axis, part in enumerate((right.fx, right.fy, right.fz)):
        chosen = (axes == axis) & (columns.col == source)
        part[tuple(index[chosen] for index in sites)] = weights[chosen]
    best, residual = (np.inf, "none"), emg3d.solver.residual

    def watching(model, field, solution, norm=False):
        """emg3d finds the residual of its own right-hand side after each iteration."""
        if field is right and norm:
            column = np.zeros(len(ports), complex)
            for axis, part in enumerate((solution.fx, solution.fy, solution.fz)):
                values = part[tuple(index[axes == axis] for index in sites)]
                np.add.at(column, columns.col[axes == axis], weights[axes == axis] * values)
            if is_accurate(column) or time.perf_counter() - began > best[0]:
                raise Stop
        return residual(model, field, solution, norm)

    for name, (sslsolver, semicoarsening, linerelaxation) in SETTINGS.items():
        options = {"sslsolver": sslsolver, "semicoarsening": semicoarsening, "linerelaxation": linerelaxation}
        began = time.perf_counter()
        try:
            with mock.patch.object(emg3d.solver, "residual", watching):
                emg3d.solve(model, right, tol=1e-16, verb=-1, **options)
        except Stop:
            best = min(best, (time.perf_counter() - began, name))
    return best


def ours(work):
    model, seconds = timed(work)
    if not model.converged:
        raise SystemExit("blockquad did not converge")
    say(f"blockquad: {model.steps} steps, {seconds:.1f} s, {model.info['peak_memory_bytes'] / 1e9:.2f} GB at the peak")
    return model, seconds


def theirs(frequency, found):
    """The mean time of the ranks' solves."""
    every = COMM.allgather((frequency, *found))
    for hertz, seconds, name in every:
        say(f"  emg3d at {hertz:.3g} Hz: {seconds:.1f} s, by {name}")
    return np.mean([seconds for _, seconds, _ in every])


def compare_land(arguments):
    operator, ports = land(arguments.cells)
    mine, others = [], []
    for turn in range(arguments.rounds or 1):
        model, seconds = ours(lambda: bq.reduce(*land(arguments.cells), frequencies=LAND_FREQUENCIES, rtol=1e-5))
        if not arguments.rounds:
            return
        # Each entry counts against its two ports' own terms, and emg3d must be as close as blockquad's bound is.
        response = model.resolvent(2j * np.pi * LAND_FREQUENCIES)
        roots = np.sqrt(np.abs(np.einsum("kjj->kj", response.value)))
        scales = roots[:, :, None] * roots[:, None, :]
        allowed = max(1e-5, (response.entry_error / scales).max())
        job = turn * COMM.size + COMM.rank
        at, source = (2 * job + 1) * len(LAND_FREQUENCIES) // (2 * arguments.rounds * COMM.size), 3 * job % 7 % 6
        truth, scale = response.value[at, :, source], scales[at, :, source]
        found = emg3d_seconds(
            operator,
            ports,
            source,
            LAND_FREQUENCIES[at],
            lambda column: (abs(column - truth) <= allowed * scale).all(),  # noqa: B023
        )
        mine.append(seconds)
        others.append(theirs(LAND_FREQUENCIES[at], found) * len(ports) * len(LAND_FREQUENCIES) / COMM.size)
    ratios = np.array(others) / mine
    say(f"to {allowed:.1e}: emg3d, scaled up, {np.mean(others):.0f} s; ratio {np.mean(others) / np.median(mine):.0f}")
    say(f"by round from {ratios.min():.0f} to {ratios.max():.0f}")


def compare_benchmark(arguments):
    is_sweep, problem = arguments.task == "sweep", read_problem("csem-benchmark")
    overrides = [f"evaluate.frequencies={SWEEP.tolist()}", f"solver.entry_atol={NOISE}"] * is_sweep
    model, seconds = ours(lambda: bq.run("csem-benchmark", overrides=overrides))
    if arguments.published:
        compare_published(model, Path(arguments.published))
    frequency = SWEEP[(2 * COMM.rank + 1) * len(SWEEP) // (2 * COMM.size)] if is_sweep else 1.0
    operator, response = bq.Maxwell3D(problem.grid, problem.medium), model.resolvent([2j * np.pi * frequency])
    truth = response.value[0, :, 0]
    allowed = np.maximum(0.01 * abs(truth), is_sweep * NOISE / (2 * np.pi * frequency))  # E is s times F.
    found = emg3d_seconds(
        operator, problem.ports + problem.receivers, 0, frequency, lambda column: (abs(column - truth) <= allowed).all()
    )
    total = theirs(frequency, found) * (len(SWEEP) / COMM.size if is_sweep else 1)
    say(f"emg3d{', scaled up,' * is_sweep} {total:.0f} s; ratio {total / seconds:.1f}")


def compare_published(model, folder):
    """The relative difference in Ex over the three lines, leaving out the receivers within 500 m of the source."""
    fields = 800 * 200 * model.frequency_response([1.0]).value[0, 1:, 0].reshape(3, 101)
    away = np.hypot(np.linspace(-1e4, 1e4, 101), np.array([[3e3], [0], [3e3]])) > 500
    for path in sorted(folder.glob("block_*.nc")):
        with h5py.File(path) as file:
            lines = np.array([file[f"line_{line}"][()] for line in (1, 2, 3)])
        differences = abs(fields / (lines[:, ::2] + 1j * lines[:, 1::2]) - 1)[away]
        say(f"  {path.stem}: median {np.median(differences):.2%}, 90th percentile {np.percentile(differences, 90):.2%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=["land", "benchmark", "sweep"])
    parser.add_argument("--cells", type=int, default=64)
    parser.add_argument("--rounds", type=int, default=3, help="0 leaves emg3d out of land")
    parser.add_argument("--published", metavar="FOLDER")
    parser.add_argument("--settings", type=int, default=len(SETTINGS), help="try only the first few of emg3d's")
    chosen = parser.parse_args()
    SETTINGS = dict(list(SETTINGS.items())[: chosen.settings])
    small = land(16)
    emg3d_seconds(*small, 0, 10.0, lambda column: column.any())  # so that compiling emg3d's kernels is not timed
    (compare_land if chosen.task == "land" else compare_benchmark)(chosen)
