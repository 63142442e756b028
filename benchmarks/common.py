"""What the speed benchmarks share. All of them are collective, and only rank 0 prints."""

import argparse

import numpy as np

import blockquad as bq
from blockquad.bench.timing import seconds
from blockquad.problem.file import read_problem
from blockquad.runtime import MPI

COMM = MPI.COMM_WORLD
RTOL = 1e-6


def say(*words):
    if COMM.rank == 0:
        print(*words, flush=True)


def options(description, *, rounds):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change maxwell3d")
    parser.add_argument("--rounds", type=int, default=rounds)
    return parser


def maxwell(overrides):
    """A new operator, with nothing built yet, and the ports."""
    problem = read_problem("maxwell3d", overrides)
    return bq.Maxwell3D(problem.grid, problem.medium, mu=problem.mu), list(problem.ports)


def timed(work):
    """The result of `work`, and the seconds that the slowest rank took."""
    results = []
    elapsed = seconds(lambda: results.append(work()), COMM)
    return results[0], elapsed


def whole_run(overrides, evaluate, **asked):
    """A model and its values, from nothing: set-up, steps, the test of all points, and the evaluation."""
    model = bq.reduce(*maxwell(overrides), **({"rtol": RTOL} | asked))
    if not model.info["converged"]:
        raise SystemExit("blockquad did not converge")
    return model, evaluate(model).value


def column_error(column, values, port):
    """A peer's error in one column of a p×p response, relative to the whole response as `rtol` is."""
    return np.linalg.norm(column - values[:, port]) / np.linalg.norm(values, 2)


def require_agreement(peer, error, limit):
    if not error <= limit:
        raise SystemExit(f"{peer} differs from blockquad by {error:.1e}, so their times cannot be compared")


class Ports:
    """B on this rank's rows of an assembled matrix."""

    def __init__(self, matrix, columns):
        first, end = matrix.getOwnershipRange()
        self._matrix, self._transposed = matrix, columns.tocsr()[first:end].T.tocsr()

    def vector(self, port):
        vector = self._matrix.createVecLeft()
        vector.array[:] = self._transposed[port].toarray()[0]
        return vector

    def read(self, vector):
        """Bᵀ·vector."""
        return COMM.allreduce(self._transposed @ vector.array_r)
