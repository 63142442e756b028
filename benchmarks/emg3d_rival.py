"""emg3d on an operator's cells and right-hand sides, with the best of its settings, and stopped early."""

import time
from unittest import mock

import emg3d
import numpy as np
from common import COMM, say

import blockquad as bq
from blockquad.runtime import MPI

SETTINGS = {
    "BiCGSTAB, semicoarsening and line relaxation": (True, True, True),
    "multigrid, semicoarsening and line relaxation": (False, True, True),
    "BiCGSTAB with plain multigrid": (True, False, False),
    "plain multigrid": (False, False, False),
}


class Stop(Exception):
    pass


def emg3d_seconds(operator, ports, source, frequency, is_accurate, limit=np.inf):
    """The least time in which emg3d gives a column of F that `is_accurate`, and with which settings.

    If no setting gets there within `limit` seconds, the time is that limit.
    """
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
    best, residual = (limit, "none in time"), emg3d.solver.residual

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


def compile_emg3d():
    """So that compiling its kernels is not timed."""
    operator = bq.Maxwell3D(bq.Grid.padded([8, 8, 8], 50.0), 0.01, comm=MPI.COMM_SELF)
    emg3d_seconds(operator, [bq.ElectricDipole([0, 0, 0], "x")], 0, 10.0, lambda column: False)


def mean_seconds(frequency, seconds, name):
    """Of the ranks' solves, which are printed. Collective."""
    every = COMM.allgather((frequency, seconds, name))
    for frequency, seconds, name in every:
        say(f"  emg3d at {frequency:.3g} Hz: {seconds:.1f} s, by {name}")
    return np.mean([seconds for _, seconds, _ in every])


def sweep_seconds(operator, ports, frequencies, model, turn, rounds, limit=np.inf):
    """For all six ports and all frequencies on all ranks, scaled up from one solve on each rank. Collective.

    The rounds spread their solves evenly over the frequencies. Each entry counts against its two ports' own terms, and
    emg3d must be as close as the model's tolerance, or as its bound if that is wider.
    """
    response = model.resolvent(2j * np.pi * frequencies)
    roots = np.sqrt(np.abs(np.einsum("kjj->kj", response.value)))
    scales = roots[:, :, None] * roots[:, None, :]
    allowed = max(model.info["rtol"], (response.entry_error / scales).max())
    job = turn * COMM.size + COMM.rank
    point = (2 * job + 1) * len(frequencies) // (2 * rounds * COMM.size)
    source = 3 * job % 7 % 6

    def is_accurate(column):
        return (abs(column - response.value[point, :, source]) <= allowed * scales[point, :, source]).all()

    found = emg3d_seconds(operator, ports, source, frequencies[point], is_accurate, limit)
    return mean_seconds(frequencies[point], *found) * len(ports) * len(frequencies) / COMM.size
