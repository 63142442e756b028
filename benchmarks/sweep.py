"""A whole sweep of maxwell3d, 6 dipoles at 20 frequencies, beside emg3d or beside PETSc's KSP.

    mpiexec -n 2 python benchmarks/sweep.py emg3d --python PYTHON_THAT_HAS_EMG3D
    mpiexec -n 2 python benchmarks/sweep.py ksp --preconditioner jacobi

A round times blockquad's whole sweep and then a few of the peer's solves, which are scaled up to all 120. The rounds
go through the frequencies and the dipoles. A peer's answers must agree with blockquad's before its time counts.

The task is the three main couplings between the two tools to 0.1%, and every other entry to 0.1% or 1e-8. With
--self-terms it is the whole response to 1e-6 of its norm, as it always is against KSP.

A peer is stopped at the first iteration whose answer is accurate enough, which a user could not know. emg3d gets the
same cells and right-hand sides and runs plain multigrid, one solve on each rank at the same time. KSP works in real
arithmetic, so against it both sides solve the real shifts s = ω and not s = iω.
"""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.sparse
from common import COMM, RTOL, Ports, column_error, maxwell, options, require_agreement, say, timed, whole_run

from blockquad.bench.timing import spread
from blockquad.runtime import PETSc

OMEGAS = np.geomspace(0.01, 1, 20)
COUPLINGS = {"rtol": None, "entry_rtol": 1e-3, "entry_atol": 1e-8}
MAIN = np.eye(6, k=3, dtype=bool) | np.eye(6, k=-3, dtype=bool)
PRECONDITIONERS = ["none", "jacobi", "icc", "gamg", "boomeramg", "ams"]


def allowed_errors(values):
    return np.maximum(COUPLINGS["entry_rtol"] * np.abs(values), COUPLINGS["entry_atol"] * ~MAIN)


def emg3d_solves(arguments, operator, columns, model, omega, turn):
    """The seconds for all dipoles at one frequency, and the error over what is allowed."""
    port, grid = (turn * COMM.size + COMM.rank) % columns.shape[1], operator.grid
    cells, values = np.ix_(*map(np.arange, grid.shape)), model.resolvent([1j * omega]).value[0]
    allowed = np.full((6, 6), RTOL * np.linalg.norm(values, 2)) if arguments.self_terms else allowed_errors(values)
    job = {
        "widths": [widths.tolist() for widths in grid.widths],
        "conductivity": np.broadcast_to(operator.medium.at(grid, 0, cells), grid.shape).tolist(),
        "omega_mu": omega * operator.mu,
        "edges": np.transpose(operator.unpack(columns.row)).tolist(),
        "weights": (columns.data * np.sqrt(operator.row_mass(columns.row) * operator.mu)).tolist(),
        "ports": columns.col.tolist(),
        "source": port,
        "expected": values[:, port].tolist(),
        "allowed": allowed[:, port].tolist(),
        "defaults": arguments.defaults,
    }
    command = [arguments.python, str(Path(__file__).with_name("emg3d_solve.py"))]
    reply = subprocess.run(command, input=pickle.dumps(job), stdout=subprocess.PIPE, check=True).stdout
    column, elapsed, cycles = pickle.loads(reply)
    error = COMM.allreduce(np.max(np.abs(column - values[:, port]) / allowed[:, port]), op=max)
    elapsed = np.mean(COMM.allgather(elapsed))
    say(f"  ω = {omega:.3g}: {COMM.allgather(cycles)} cycles, {elapsed:.1f} s a solve, {error:.2g} of the tolerance")
    return elapsed * columns.shape[1] / COMM.size, error


def ksp_solves(arguments, operator, columns, model, omega, turn):
    """The seconds for all dipoles at one shift, and the error over what is allowed."""
    port, values = turn % columns.shape[1], model.resolvent([omega]).value[0].real
    matrix = operator.matrix().copy()
    matrix.shift(omega)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    solver = PETSc.KSP().create(COMM)
    solver.setType("cg")
    solver.setNormType(PETSc.KSP.NormType.NONE)
    owned = [solver, matrix]
    if arguments.preconditioner == "ams":
        columns = use_ams(solver.pc, matrix, operator, columns, owned)
    elif arguments.preconditioner == "boomeramg":
        solver.pc.setType("hypre")
    elif arguments.preconditioner == "icc":
        solver.pc.setType("bjacobi")
        PETSc.Options().setValue("sub_pc_type", "icc")
    else:
        solver.pc.setType(arguments.preconditioner)
    ports, errors = Ports(matrix, columns), []
    source, solution = ports.vector(port), matrix.createVecRight()

    def accurate(_, iteration, __):
        errors.append(column_error(ports.read(solution), values, port))
        return PETSc.KSP.ConvergedReason.CONVERGED_RTOL if errors[-1] <= RTOL else 0

    solver.setOperators(matrix)
    solver.setConvergenceTest(accurate)
    solver.setTolerances(max_it=5000)
    _, setup = timed(solver.setUp)
    _, blocks = timed(solver.setUpOnBlocks)
    _, elapsed = timed(lambda: solver.solve(source, solution))
    say(f"  s = {omega:.3g}: set-up {setup + blocks:.1f} s, {solver.its} iterations in {elapsed:.1f} s")
    for thing in (*owned, source, solution):
        thing.destroy()
    return setup + blocks + elapsed * columns.shape[1], errors[-1] / RTOL


def use_ams(preconditioner, matrix, operator, columns, owned):
    """hypre's Maxwell solver wants line integrals as unknowns. Scales the matrix to those, and returns B to match."""

    def scale(rows):
        axes, *sites = operator.unpack(rows)
        lengths = np.choose(axes, [widths[index] for widths, index in zip(operator.grid.widths, sites, strict=True)])
        return lengths, np.sqrt(operator.row_mass(rows)) / lengths

    rows = np.arange(*matrix.getOwnershipRange())
    (lengths, factors), (axes, *sites) = scale(rows), operator.unpack(rows)
    vectors = [matrix.createVecLeft() for _ in range(4)]
    for vector, values in zip(vectors, [factors, *(lengths * (axes == axis) for axis in range(3))], strict=True):
        vector.array[:] = values
    matrix.diagonalScale(vectors[0], vectors[0])
    inner = np.array(operator.grid.shape) - 1
    ends = np.array([np.array(sites) - 1 + step * (axes == np.arange(3)[:, None]) for step in (0, 1)])
    end, row = np.nonzero(((ends >= 0) & (ends < inner[:, None])).all(axis=1))
    nodes = np.ravel_multi_index(ends[end, :, row].T, inner)
    part = scipy.sparse.csr_matrix((2.0 * end - 1, (row, nodes)), shape=(len(rows), inner.prod()))
    arrays = (part.indptr.astype(PETSc.IntType), part.indices.astype(PETSc.IntType), part.data)
    sizes = ((len(rows), operator.size), (PETSc.DECIDE, inner.prod()))
    gradient = PETSc.Mat().createAIJ(sizes, csr=arrays, comm=COMM)
    preconditioner.setType("hypre")
    preconditioner.setHYPREType("ams")
    preconditioner.setHYPREDiscreteGradient(gradient)
    preconditioner.setHYPRESetEdgeConstantVectors(*vectors[1:])
    owned += [gradient, *vectors]
    return scipy.sparse.coo_matrix((columns.data * scale(columns.row)[1], (columns.row, columns.col)), columns.shape)


def main():
    parser = options(__doc__, rounds=3)
    parser.add_argument("peer", choices=["emg3d", "ksp"])
    parser.add_argument("--python", default=sys.executable, help="the interpreter that has emg3d")
    parser.add_argument("--defaults", action="store_true", help="emg3d's own solver settings and stopping test")
    parser.add_argument("--self-terms", action="store_true", help="ask for rtol, and not for the couplings")
    parser.add_argument("--preconditioner", default="jacobi", choices=PRECONDITIONERS, help="KSP's")
    arguments = parser.parse_args()
    operator, ports = maxwell(arguments.set)
    columns = operator.columns(ports)
    solves, shifts = (emg3d_solves, 1j * OMEGAS) if arguments.peer == "emg3d" else (ksp_solves, OMEGAS)
    asked = {"shifts": shifts} | ({} if arguments.self_terms or arguments.peer == "ksp" else COUPLINGS)
    ours, theirs = np.zeros((2, arguments.rounds))
    for turn, stretch in enumerate(np.array_split(OMEGAS, arguments.rounds)):
        (model, _), ours[turn] = timed(lambda: whole_run(arguments.set, lambda m: m.resolvent(shifts), **asked))
        say(f"blockquad: {model.steps} steps, {ours[turn]:.1f} s")
        response = model.resolvent(shifts)
        if "entry_rtol" in asked and not (response.entry_error <= allowed_errors(response.value)).all():
            raise SystemExit("entry_atol is too large for the main couplings of this problem")
        elapsed, error = solves(arguments, operator, columns, model, stretch[len(stretch) // 2], turn)
        require_agreement(arguments.peer, error, 10)
        theirs[turn] = elapsed * len(OMEGAS)
    operator.close()
    say(f"blockquad {spread(ours)} s; {arguments.peer}, scaled up, {theirs.mean():.0f} s")
    ratios = theirs / ours
    say(f"ratio {theirs.mean() / np.median(ours):.1f}; by round from {ratios.min():.1f} to {ratios.max():.1f}")


if __name__ == "__main__":
    main()
