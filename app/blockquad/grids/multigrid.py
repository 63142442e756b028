"""One V-cycle on a whole block, in single precision. PETSc's algebraic multigrid builds the levels.

PETSc and hypre would cycle one vector at a time in double precision. Here a pass over a matrix serves eight.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from blockquad.operators.entries import diagonal, local_rows
from blockquad.parallel.ghosts import LocalMatrix
from blockquad.runtime import MPI, PETSc
from blockquad.solvers import native
from blockquad.solvers.amg import amg_options, defaults, has_hypre

WIDEST = 8
DENSE = 400
"""A level of no more rows is solved exactly, on every rank."""
PREFIX = "gradient_"


class Multigrid:
    """A symmetric approximate inverse of a positive definite matrix. Every method is collective.

    Each level is scaled to a unit diagonal, so single precision copes with any contrast.
    """

    def __init__(self, matrix: PETSc.Mat, comm: MPI.Comm) -> None:
        self._comm, self._levels, self._inverse = comm, [], None
        self._weights = scale = 1 / np.sqrt(diagonal(matrix))
        hierarchy = _hierarchy(matrix) if matrix.getSize()[0] > DENSE else None
        for level in range(hierarchy.getMGLevels() - 1 if hierarchy else 0, 0, -1):
            if matrix.getSize()[0] <= DENSE:
                break
            assert hierarchy is not None
            coarse = hierarchy.getMGSmoother(level - 1).getOperators()[0]
            coarse_scale = 1 / np.sqrt(diagonal(coarse))
            self._levels.append(_Level(matrix, scale, comm))
            self._levels[-1].connect(hierarchy.getMGInterpolation(level), scale, coarse_scale, comm)
            matrix, scale = coarse, coarse_scale
        if matrix.getSize()[0] <= 5 * DENSE:
            whole = np.vstack(comm.allgather(local_rows(matrix).toarray()))
            scale, mine = np.concatenate(comm.allgather(scale)), slice(*matrix.getOwnershipRange())
            self._inverse = scipy.linalg.pinvh(scale[:, None] * whole * scale)[mine]
        else:  # The coarsening has stopped, as it does once the diagonal dominates.
            self._levels.append(_Level(matrix, scale, comm))
        if hierarchy is not None:
            hierarchy.destroy()

    def apply(self, block: np.ndarray) -> None:
        """In place, on vectors in rows."""
        rows = len(self._weights)
        for first in range(0, len(block), WIDEST):
            part = block[first : first + WIDEST]
            width = next(width for width in (1, 4, WIDEST) if width >= len(part))
            # The sizes only keep the numbers within the range of single precision.
            sizes = np.array([np.linalg.norm(vector * self._weights) for vector in part])
            self._comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
            sizes[sizes == 0] = 1
            right = np.empty((rows, width), np.float32)
            native.call("interleave", rows, width, len(part), self._weights, 1 / sizes, part, right)
            native.call("separate", rows, width, len(part), self._weights, sizes, self._cycle(0, right), part)

    def _cycle(self, depth: int, right: np.ndarray) -> np.ndarray:
        if depth == len(self._levels):
            return (self._inverse @ np.vstack(self._comm.allgather(right))).astype(np.float32)
        level = self._levels[depth]
        solution = level.smooth_down(right)
        if level.is_connected:
            level.correct(solution, self._cycle(depth + 1, level.restricted_residual(solution)))
        level.smooth_up(right, solution)
        return solution


class _Level:
    """Gauss-Seidel within a rank and Jacobi between ranks, with the diagonal raised where that needs it."""

    def __init__(self, matrix: PETSc.Mat, scale: np.ndarray, comm: MPI.Comm) -> None:
        self._matrix = local = _scaled(matrix, scale, scale, comm)
        entries = local.with_values(local.values)
        entries.sort_indices()  # The ghosts come last.
        local.columns, local.values = entries.indices.astype(np.int32, copy=False), -entries.data
        self._middles = np.flatnonzero(
            local.columns == np.repeat(np.arange(local.own, dtype=np.int32), np.diff(local.starts))
        )
        remote = abs(entries[:, local.own :]) @ np.ones(local.length - local.own)
        pivots = np.maximum(1, 0.6 * (1 + remote)).astype(np.float32)
        local.values[self._middles] = pivots - 1
        self._damping, self.is_connected = 1 / pivots, False

    def connect(self, interpolation: PETSc.Mat, scale: np.ndarray, coarse_scale: np.ndarray, comm: MPI.Comm) -> None:
        restriction = interpolation.transpose(PETSc.Mat())
        self._up = _scaled(interpolation, 1 / scale, coarse_scale, comm)
        self._down, self.is_connected = _scaled(restriction, coarse_scale, 1 / scale, comm), True
        restriction.destroy()

    def smooth_down(self, right: np.ndarray) -> np.ndarray:
        """From zero, so only the lower triangle counts."""
        solution = np.empty((self._matrix.length, right.shape[1]), np.float32)
        _sweep(self._matrix, solution, solution, ends=self._middles, start=right, scale=self._damping)
        return solution

    def restricted_residual(self, solution: np.ndarray) -> np.ndarray:
        """After `smooth_down` the residual is what the rest of the matrix gives."""
        residual = np.empty((self._down.length, solution.shape[1]), np.float32)
        coarse = np.empty((self._up.own, solution.shape[1]), np.float32)
        self._matrix.fill(solution)
        _sweep(self._matrix, solution, residual, firsts=self._middles)
        self._down.fill(residual)
        _sweep(self._down, residual, coarse)
        return coarse

    def correct(self, solution: np.ndarray, coarse: np.ndarray) -> None:
        whole = np.empty((self._up.length, solution.shape[1]), np.float32)
        whole[: self._up.own] = coarse[: self._up.own]
        self._up.fill(whole)
        _sweep(self._up, whole, solution, start=solution)

    def smooth_up(self, right: np.ndarray, solution: np.ndarray) -> None:
        self._matrix.fill(solution)
        _sweep(self._matrix, solution, solution, start=right, scale=self._damping, backwards=True)


def _sweep(
    matrix: LocalMatrix,
    source: np.ndarray,
    target: np.ndarray,
    *,
    firsts: np.ndarray | None = None,
    ends: np.ndarray | None = None,
    start: np.ndarray | None = None,
    scale: np.ndarray | None = None,
    backwards: bool = False,
) -> None:
    spans = matrix.starts if firsts is None else firsts, matrix.starts[1:] if ends is None else ends
    shape = len(matrix.starts) - 1, source.shape[1], int(backwards)
    native.call("sweep", *shape, *spans, matrix.columns, matrix.values, scale, start, source, target)


def _scaled(matrix: PETSc.Mat, left: np.ndarray, right: np.ndarray, comm: MPI.Comm) -> LocalMatrix:
    local = LocalMatrix(local_rows(matrix), matrix.getOwnershipRangesColumn(), comm)
    local.values *= np.repeat(left, np.diff(local.starts))
    local.values = (local.values * local.extended(right)[local.columns]).astype(np.float32)
    return local


def _hierarchy(matrix: PETSc.Mat) -> PETSc.PC:
    """A multigrid preconditioner that is set up but has no smoothers. HMG is how PETSc hands out hypre's levels."""
    options = amg_options()
    if has_hypre():
        options = {"pc_type": "hmg"} | {f"hmg_inner_{name}": value for name, value in options.items()}
    for part in ("mg_levels", "mg_coarse"):
        options |= {f"{part}_ksp_type": "richardson", f"{part}_pc_type": "none"}
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(PREFIX)
    pc.setOperators(matrix)
    with defaults(PREFIX, options):
        pc.setFromOptions()
        pc.setUp()
    return pc
