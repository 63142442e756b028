"""Bᵀexp(−tA)B of maxwell3d at 10 times, beside SLEPc's MFN.

    mpiexec -n 2 python benchmarks/exponential.py

A round times blockquad's whole run and then MFN on one dipole, which is scaled up to all six. MFN goes from each time
to the next, so it never covers an interval twice. Its answers must agree with blockquad's before its time counts.
"""

import numpy as np
from common import COMM, RTOL, Ports, column_error, maxwell, options, require_agreement, say, timed, whole_run

from blockquad.bench.timing import spread
from blockquad.runtime import SLEPc


def propagate(arguments, matrix, ports, port, times):
    """One column of the response at each time."""
    solver = SLEPc.MFN().create(COMM)
    solver.setOperator(matrix)
    solver.setType(arguments.method)
    solver.setDimensions(arguments.basis)
    solver.setTolerances(arguments.tolerance, 100_000)
    function = solver.getFN()
    function.setType(SLEPc.FN.Type.EXP)
    now, later, columns = ports.vector(port), matrix.createVecLeft(), []
    for interval in np.diff(times, prepend=0):
        function.setScale(-interval)
        solver.solve(now, later)
        columns.append(ports.read(later))
        now, later = later, now
    for thing in (solver, now, later):
        thing.destroy()
    return columns


def main():
    parser = options(__doc__, rounds=3)
    parser.add_argument("--last", type=float, default=10.0, help="the times span the two decades before this one")
    parser.add_argument("--method", default="krylov", choices=["krylov", "expokit"])
    parser.add_argument("--basis", type=int, default=30, help="MFN's vectors between restarts")
    parser.add_argument("--tolerance", type=float, default=1e-5, help="of MFN; the default gives about 1e-6")
    arguments = parser.parse_args()
    times = np.geomspace(arguments.last / 100, arguments.last, 10)
    operator, dipoles = maxwell(arguments.set)
    matrix = operator.matrix()
    ports = Ports(matrix, operator.columns(dipoles))
    ours, theirs = np.zeros((2, arguments.rounds))
    for turn in range(arguments.rounds):
        port = (2 * turn + 1) % len(dipoles) if arguments.rounds < len(dipoles) else turn % len(dipoles)
        (model, values), ours[turn] = timed(lambda: whole_run(arguments.set, lambda m: m.exp(times), times=times))
        columns, elapsed = timed(lambda port=port: propagate(arguments, matrix, ports, port, times))
        error = max(column_error(column, value, port) for column, value in zip(columns, values, strict=True))
        say(f"blockquad: {model.steps} steps, {ours[turn]:.1f} s; MFN, dipole {port}: {elapsed:.1f} s, off {error:.1e}")
        require_agreement("MFN", error, 10 * RTOL)
        theirs[turn] = elapsed * len(dipoles)
    operator.close()
    say(f"blockquad {spread(ours)} s; MFN, scaled up, {spread(theirs)} s; ratio {spread(theirs / ours)}")


if __name__ == "__main__":
    main()
