"""A new operator, with its own kernel, pencil and solver, in one file and through the hooks alone.

It is heat conduction along a rod with cold ends: A = tridiag(−1, 2, −1). The ranks each hold a piece of the rod.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import blockquad as bq
from blockquad.krylov.kernels.arrays import ArrayKernel
from blockquad.operators.base import Operator
from blockquad.operators.distribute import distribute
from blockquad.operators.pencil import Pencil, Product
from blockquad.operators.solver import Solver
from blockquad.runtime import MPI
from launch import on_ranks

SIZE = 600
NODES = [170, 299, 310]
SHIFTS = np.array([0.02, 0.5, 0.03j, -0.01 + 0.2j])
RTOL = 1e-8
EPS = np.finfo(float).eps


def rod_matrix():
    return scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (SIZE, SIZE), format="csr")


@dataclass
class Heater:
    """The rod's kind of port."""

    node: int
    name: str | None = None


class Rod(Operator):
    size = SIZE
    nonzeros = 3 * SIZE - 2
    is_constructed = True

    def __init__(self):
        self.comm = MPI.COMM_WORLD
        self.rows = np.array_split(np.arange(SIZE), self.comm.size)[self.comm.rank]
        self.calls = Counter()
        self._matrix = None

    def times(self, block):
        """A times a vector, or times the columns of a block, by this rank's rows."""
        rank = self.comm.rank
        ends = self.comm.allgather((block[:1], block[-1:]))
        cold = np.zeros_like(block[:1])
        before = ends[rank - 1][1] if rank > 0 else cold
        after = ends[rank + 1][0] if rank + 1 < self.comm.size else cold
        padded = np.concatenate([before, block, after])
        return 2 * block - padded[:-2] - padded[2:]

    def norm(self):
        return 4.0

    def matrix(self):
        if self._matrix is None:
            self._matrix = distribute(rod_matrix(), self.comm)
        return self._matrix

    def close(self):
        if self._matrix is not None:
            self._matrix.destroy()
            self._matrix = None

    def port_columns(self, ports):
        return scipy.sparse.identity(SIZE, format="csc")[:, [port.node for port in ports]].tocoo()

    def own_kernel_type(self):
        return RodKernel

    def own_pencil(self, pole):
        return RodPencil(self, pole)

    def own_solver(self, pencil):
        return RodSolver(self, pencil.pole) if isinstance(pencil, RodPencil) else None


class RodKernel(ArrayKernel):
    name = "rod"

    def __init__(self, rod, width):
        super().__init__(rod.comm, rod.rows, width)
        self.rod = rod

    def multiply(self, block):
        self.rod.calls["kernel"] += 1
        return self.rod.times(block)


class RodPencil(Pencil):
    """G = A + pole·I."""

    def __init__(self, rod, pole):
        self.rod = rod
        self.comm = rod.comm
        self.pole = pole
        self.rows = rod.rows
        self.length = len(rod.rows)

    def apply(self, vector, image):
        image[:] = self.rod.times(vector) + self.pole * vector
        return vector @ image

    def product(self, block):
        self.rod.calls["pencil"] += 1
        image = self.rod.times(block.T).T + self.pole * block
        lengths = np.sqrt(self.summed((block**2).sum(axis=1)))
        norm = self.rod.norm() + self.pole  # of |G| too
        magnitudes = np.sqrt(norm) * lengths
        # Each entry of the image is a sum of four terms, and G is at least pole·I.
        rounding_error = 4 * EPS * norm * lengths / np.sqrt(self.pole)
        return Product(np.ascontiguousarray(image), magnitudes, magnitudes, rounding_error)

    def mass_times(self, block):
        return self.pole * block

    def diagonal_below(self):
        return np.full(self.length, 1 / self.pole)

    def matrix(self):
        matrix = self.rod.matrix().copy()
        matrix.shift(self.pole)
        return matrix, np.ones(self.length)


class RodSolver(Solver):
    """Every rank solves the whole tridiagonal system, in single precision. Refinement must supply the other digits."""

    def __init__(self, rod, pole):
        self.rod = rod
        self.bands = np.array([np.full(SIZE, -1.0), np.full(SIZE, 2 + pole)], np.float32)

    def solve(self, block, goals, *, again):
        self.rod.calls["solver"] += 1
        whole = np.hstack(self.rod.comm.allgather(block)).astype(np.float32)
        solutions = scipy.linalg.solveh_banded(self.bands, whole.T).T
        return np.ascontiguousarray(solutions[:, self.rod.rows], float), np.zeros(len(block))


def runs():
    """For each method, the model and how often each part of the operator was called."""
    results = {}
    heaters = [Heater(node) for node in NODES]
    methods = {"polynomial": {"pole": "none"}, "shift-and-invert": {"pole": 0.05, "pole_solver": "iterative"}}
    for method, options in methods.items():
        rod = Rod()
        results[method] = bq.reduce(rod, heaters, shifts=SHIFTS, rtol=RTOL, **options), rod.calls
    return results


@pytest.fixture(scope="module")
def results():
    return on_ranks(2, runs)


@pytest.mark.parametrize("method", ["polynomial", "shift-and-invert"])
def test_it_converges_and_its_bounds_hold(results, method):
    dense = rod_matrix().toarray()
    truth = np.array([np.linalg.inv(dense + s * np.eye(SIZE))[np.ix_(NODES, NODES)] for s in SHIFTS])
    for model, _ in (of_rank[method] for of_rank in results):
        response = model.resolvent(SHIFTS)
        assert model.converged
        assert (np.abs(response.value - truth) <= response.entry_error).all()
        assert (response.error <= RTOL * np.linalg.norm(truth, 2, axis=(1, 2))).all()


def test_its_own_kernel_takes_every_step(results):
    for model, calls in (of_rank["polynomial"] for of_rank in results):
        assert model.info["kernel"] == "rod"
        assert calls["kernel"] >= model.steps > 10
        assert calls["solver"] == calls["pencil"] == 0


def test_its_own_pencil_and_solver_take_every_step(results):
    for model, calls in (of_rank["shift-and-invert"] for of_rank in results):
        assert model.info["pole_solver"] == "iterative"
        assert calls["pencil"] >= calls["solver"] >= model.steps > 3
        assert calls["kernel"] == 0
