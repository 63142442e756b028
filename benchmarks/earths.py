"""The iterative solver on earths that are far from layered, beside hypre's AMS and emg3d.

    python benchmarks/earths.py iterations [--fine] [EARTH ...]
    mpiexec -n 2 python benchmarks/earths.py single [--fine] [EARTH ...]
    mpiexec -n 2 python benchmarks/earths.py sweep [--fine] [--rounds 2] [EARTH ...]

iterations  solves with K + s₀M to 1e-8, for an electric and a magnetic source, each with a new solver.
            At the smaller size, AMS solves for the first too.
single      one source at one frequency, with five receivers, each to 0.1%. Every rank takes other earths, alone.
sweep       six sources at 20 frequencies over two decades, on all ranks. emg3d runs one solve on each rank in a round,
            and its time is scaled up from those.

emg3d gets the best of its settings, and is stopped at the first iteration that is accurate enough.
"""

import argparse
import logging
import time
import warnings
from contextlib import closing

import numpy as np
import scipy.sparse
from common import COMM, say, timed
from earth_models import EXTREME, USUAL
from emg3d_rival import compile_emg3d, emg3d_seconds, sweep_seconds

import blockquad as bq
from blockquad.runtime import MPI, PETSc

REDUCTION = 1e-8
SINGLE_RTOL = 1e-3
SWEEP_RTOL = 1e-5


class IterationCounter(logging.Handler):
    total = 0

    def emit(self, record):
        if "iterations of conjugate gradients" in record.msg:
            self.total += record.args[0]


def own_solve(operator, pole, column):
    """The iterations, their seconds with the set-up, and the proved bound on the relative error."""
    counter = IterationCounter()
    logger = logging.getLogger("blockquad")
    logger.setLevel(logging.DEBUG)
    with closing(operator.own_pencil(pole)) as pencil:
        right = pencil.from_rows(column[None]) * pencil.roots_of_mass()
        exact, _ = operator.own_solver(pencil).solve(right, np.zeros(1), again=False)
        size = np.sqrt(np.vdot(right, exact))
    logger.addHandler(counter)
    began = time.perf_counter()
    with closing(operator.own_pencil(pole)) as pencil:
        solution, estimate = operator.own_solver(pencil).solve(right, np.array([REDUCTION * size]), again=False)
        seconds = time.perf_counter() - began
        residual = right - pencil.product(solution).image
        [bound] = pencil.sharpened_norms(residual, pencil.dual_norms(residual), estimate)
    logger.removeHandler(counter)
    return counter.total, seconds, bound / size


def ams_solve(operator, pole, column):
    """The iterations of conjugate gradients with AMS, and their seconds with its set-up, but without assembly."""
    with closing(operator.own_pencil(pole)) as pencil:
        matrix, scale = pencil.matrix()
    scaling = PETSc.Vec().createWithArray(scale)
    matrix.diagonalScale(scaling, scaling)  # Now it acts on voltages.

    # The gradient, from the interior nodes to the edges.
    axis, *sites = operator.unpack(np.arange(operator.size))
    interior = np.array(operator.grid.shape) - 1
    numbers = np.pad(np.arange(interior.prod()).reshape(interior), 1, constant_values=-1)
    heads = numbers[tuple(index + (axis == direction) for direction, index in enumerate(sites))]
    nodes = np.concatenate([heads, numbers[tuple(sites)]])
    entries = (np.repeat([1.0, -1.0], operator.size), np.tile(np.arange(operator.size), 2), nodes)
    signs, edges, nodes = (part[nodes >= 0] for part in entries)
    csr = scipy.sparse.csr_matrix((signs, (edges, nodes)))
    gradient = PETSc.Mat().createAIJ(csr.shape, csr=(csr.indptr, csr.indices, csr.data))
    lengths = [widths[index] for widths, index in zip(operator.grid.widths, sites, strict=True)]
    constants = [PETSc.Vec().createWithArray(lengths[direction] * (axis == direction)) for direction in range(3)]

    solver = PETSc.KSP().create()
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.setNormType(PETSc.KSP.NormType.NATURAL)
    solver.setTolerances(rtol=REDUCTION, atol=0, max_it=500)
    preconditioner = solver.getPC()
    preconditioner.setType("hypre")
    preconditioner.setHYPREType("ams")
    preconditioner.setHYPREDiscreteGradient(gradient)
    preconditioner.setHYPRESetEdgeConstantVectors(*constants)
    solver.setFromOptions()
    began = time.perf_counter()
    solver.solve(PETSc.Vec().createWithArray(column * scale), matrix.createVecRight())
    iterations = solver.getIterationNumber() if solver.getConvergedReason() > 0 else "fails"
    seconds = time.perf_counter() - began
    solver.destroy()
    return iterations, seconds


def count_iterations(earths, arguments):
    for make in earths:
        earth = make(arguments.fine)
        operator = bq.Maxwell3D(earth.grid, earth.sigma)
        pole = 2 * np.pi * earth.frequency
        wire, coil = operator.columns(earth.ports()[::3]).toarray().T
        iterations, seconds, bounds = zip(*(own_solve(operator, pole, column) for column in (wire, coil)), strict=True)
        say(
            f"{make.__name__:10} {operator.size:,} unknowns: {iterations} iterations, proved {max(bounds):.0e}, "
            f"{seconds[0]:.2f} s"
        )
        if not arguments.fine:
            ams_iterations, ams_seconds = ams_solve(operator, pole, wire)
            say(f"{'':10} AMS: {ams_iterations} iterations, {ams_seconds:.1f} s; ratio {ams_seconds / seconds[0]:.1f}")
        operator.close()


def one_source(earth, entry_rtol):
    """The operator, the source's column of F, and the seconds."""
    began = time.perf_counter()
    source, *receivers = earth.ports()
    operator = bq.Maxwell3D(earth.grid, earth.sigma, comm=MPI.COMM_SELF)
    model = bq.reduce(operator, [source], receivers=receivers, frequencies=[earth.frequency], entry_rtol=entry_rtol)
    column = model.resolvent([2j * np.pi * earth.frequency]).value[0, :, 0]
    if not model.converged:
        raise SystemExit("blockquad did not converge")
    return operator, column, time.perf_counter() - began


def compare_single(earths, arguments):
    for make in earths[COMM.rank :: COMM.size]:
        earth = make(arguments.fine)
        _, truth, _ = one_source(earth, SINGLE_RTOL / 100)
        operator, _, seconds = one_source(earth, SINGLE_RTOL)

        def is_accurate(column, truth=truth):
            return (abs(column - truth) <= SINGLE_RTOL * abs(truth)).all()

        rival, setting = emg3d_seconds(operator, earth.ports(), 0, earth.frequency, is_accurate, arguments.patience)
        line = f"{make.__name__:10} {seconds:.2f} s; emg3d {rival:.1f} s by {setting}; ratio {rival / seconds:.1f}"
        print(line, flush=True)


def compare_sweep(earths, arguments):
    for make in earths:
        earth = make(arguments.fine)
        frequencies = earth.frequency * np.geomspace(0.1, 10, 20)
        operator = bq.Maxwell3D(earth.grid, earth.sigma)
        ours = []
        theirs = []
        for turn in range(arguments.rounds):
            model, seconds = timed(lambda: bq.reduce(operator, earth.ports(), frequencies=frequencies, rtol=SWEEP_RTOL))  # noqa: B023
            if not model.converged:
                raise SystemExit("blockquad did not converge")
            ours.append(seconds)
            rounds = (turn, arguments.rounds)
            theirs.append(sweep_seconds(operator, earth.ports(), frequencies, model, *rounds, limit=arguments.patience))
        say(
            f"{make.__name__:10} {model.steps} steps, {np.mean(ours):.1f} s; emg3d, scaled, {np.mean(theirs):.0f} s; "
            f"ratio {np.mean(theirs) / np.mean(ours):.0f}"
        )


if __name__ == "__main__":
    tasks = {"iterations": count_iterations, "single": compare_single, "sweep": compare_sweep}
    by_name = {make.__name__: make for make in USUAL + EXTREME}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("earths", nargs="*", metavar="EARTH", help=", ".join(by_name))
    parser.add_argument("--fine", action="store_true")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--patience", type=float, default=np.inf, help="seconds, after which an emg3d solve ends")
    chosen = parser.parse_intermixed_args()
    warnings.filterwarnings("ignore", "the grid is too")
    if chosen.task != "iterations":
        compile_emg3d()
    tasks[chosen.task]([by_name[name] for name in chosen.earths] or USUAL, chosen)
