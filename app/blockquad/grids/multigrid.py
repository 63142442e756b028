"""One multigrid V-cycle on a whole block, in single precision. PETSc's algebraic multigrid builds the levels.

PETSc and hypre would cycle one vector at a time in double precision. Here one pass over a matrix serves eight vectors.
The passes are in c/multigrid.c, and work on arrays of [row, vector].
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from blockquad import native
from blockquad.operators.entries import diagonal, local_rows
from blockquad.parallel.ghosts import LocalMatrix
from blockquad.runtime import MPI, PETSc
from blockquad.solvers.amg import amg_options, default_options, has_hypre

BLOCK_WIDTHS = (1, 4, 8)
"""The numbers of vectors that the C passes are compiled for."""
COARSE_ENOUGH_ROWS = 400
"""A level of no more rows is the last."""
MAX_DENSE_ROWS = 2000
"""The last level is solved exactly, on every rank, unless the coarsening has stopped above this size."""
PIVOT_SHARE = 0.6
"""A smoother's pivot is at least this share of the diagonal plus the row's couplings to other ranks. With any share
above a half, the smoother converges."""
OPTIONS_PREFIX = "gradient_"
SPARSER_INTERPOLATION = {"P_max": 3, "truncfactor": 0.3}
"""For hypre. On a grid this shortens the set-up by a third and the cycle by a fifth, and adds no iteration."""


class Multigrid:
    """A symmetric approximate inverse of a positive definite matrix. Making one is collective, and so is `apply`.

    Each level is scaled to a unit diagonal, so single precision copes with any contrast.
    """

    def __init__(self, matrix: PETSc.Mat, comm: MPI.Comm) -> None:
        self._comm = comm
        self._scale = 1 / np.sqrt(diagonal(matrix))
        self._levels: list[_Level] = []
        """From the finest. A last level that is solved exactly is not among them."""
        self._dense_inverse: np.ndarray | None = None
        """This rank's rows of the inverse of that level."""

        level_matrix = matrix
        scale = self._scale
        hierarchy = None
        if matrix.getSize()[0] > COARSE_ENOUGH_ROWS:
            hierarchy = _hierarchy(matrix)
            for level in range(hierarchy.getMGLevels() - 1, 0, -1):  # PETSc's level 0 is the coarsest.
                if level_matrix.getSize()[0] <= COARSE_ENOUGH_ROWS:
                    break
                coarse_matrix = hierarchy.getMGSmoother(level - 1).getOperators()[0]
                coarse_scale = 1 / np.sqrt(diagonal(coarse_matrix))
                transfer = _transfer(hierarchy.getMGInterpolation(level), scale, coarse_scale, comm)
                self._levels.append(_Level(level_matrix, scale, transfer, comm))
                level_matrix = coarse_matrix
                scale = coarse_scale
        if level_matrix.getSize()[0] <= MAX_DENSE_ROWS:
            self._dense_inverse = _dense_inverse(level_matrix, scale, comm)
        else:  # The coarsening stops once the diagonal dominates, and then smoothing alone does well.
            self._levels.append(_Level(level_matrix, scale, None, comm))
        if hierarchy is not None:
            hierarchy.destroy()

    def apply(self, block: np.ndarray) -> None:
        """Replace each row of the block by about the inverse of the matrix times it."""
        rows = len(self._scale)
        for first in range(0, len(block), BLOCK_WIDTHS[-1]):
            vectors = block[first : first + BLOCK_WIDTHS[-1]]
            width = min(width for width in BLOCK_WIDTHS if width >= len(vectors))
            # Dividing by these sizes only keeps the numbers within the range of single precision.
            sizes = np.array([np.linalg.norm(vector * self._scale) for vector in vectors])
            self._comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
            sizes[sizes == 0] = 1
            right_sides = np.empty((rows, width), np.float32)
            native.call("interleave", rows, width, len(vectors), self._scale, 1 / sizes, vectors, right_sides)
            solutions = self._cycle(0, right_sides)
            native.call("separate", rows, width, len(vectors), self._scale, sizes, solutions, vectors)

    def _cycle(self, depth: int, right_sides: np.ndarray) -> np.ndarray:
        if depth == len(self._levels):
            return (self._dense_inverse @ np.vstack(self._comm.allgather(right_sides))).astype(np.float32)
        level = self._levels[depth]
        solutions = level.smooth_forwards(right_sides)
        if level.transfer is not None:
            coarse_solutions = self._cycle(depth + 1, level.restricted_residuals(solutions))
            level.add_correction(solutions, coarse_solutions)
        level.smooth_backwards(right_sides, solutions)
        return solutions


class _Transfer(NamedTuple):
    """Between a level and the next coarser one, both scaled to a unit diagonal."""

    interpolation: LocalMatrix
    restriction: LocalMatrix


class _Level:
    """Smooths by Gauss-Seidel within a rank and by Jacobi between ranks.

    With the diagonal P of the pivots, a sweep for Ax = b sets x = P⁻¹(b + (P − A)x) row by row. So P − A is stored.
    Solutions have room for the ghosts, the rows of other ranks, after this rank's own.
    """

    def __init__(self, matrix: PETSc.Mat, scale: np.ndarray, transfer: _Transfer | None, comm: MPI.Comm) -> None:
        self.transfer = transfer
        local = _scaled(matrix, scale, scale, comm)
        entries = local.with_values(local.values)
        entries.sort_indices()  # The ghosts come last.
        local.columns = entries.indices.astype(np.int32, copy=False)
        row_of_each_entry = np.repeat(np.arange(local.own, dtype=np.int32), np.diff(local.starts))
        self._diagonal_places = np.flatnonzero(local.columns == row_of_each_entry)

        coupling_to_other_ranks = abs(entries[:, local.own :]) @ np.ones(local.length - local.own)
        pivots = np.maximum(1, PIVOT_SHARE * (1 + coupling_to_other_ranks)).astype(np.float32)
        self._inverse_pivots = 1 / pivots
        local.values = -entries.data
        local.values[self._diagonal_places] = pivots - 1
        self._splitting = local
        """P − A."""

    def smooth_forwards(self, right_sides: np.ndarray) -> np.ndarray:
        """It starts from zero, so only the lower triangle counts."""
        solutions = np.empty((self._splitting.length, right_sides.shape[1]), np.float32)
        _sweep(
            self._splitting,
            solutions,
            solutions,
            ends=self._diagonal_places,
            plus=right_sides,
            scale=self._inverse_pivots,
        )
        return solutions

    def restricted_residuals(self, solutions: np.ndarray) -> np.ndarray:
        """After `smooth_forwards`, the residual is the product with the rest of P − A: all but its lower triangle."""
        assert self.transfer is not None
        interpolation, restriction = self.transfer
        width = solutions.shape[1]
        residuals = np.empty((restriction.length, width), np.float32)
        self._splitting.fill(solutions)
        _sweep(self._splitting, solutions, residuals, firsts=self._diagonal_places)
        restricted = np.empty((interpolation.own, width), np.float32)
        restriction.fill(residuals)
        _sweep(restriction, residuals, restricted)
        return restricted

    def add_correction(self, solutions: np.ndarray, coarse_solutions: np.ndarray) -> None:
        assert self.transfer is not None
        interpolation = self.transfer.interpolation
        with_ghosts = np.empty((interpolation.length, solutions.shape[1]), np.float32)
        with_ghosts[: interpolation.own] = coarse_solutions[: interpolation.own]
        interpolation.fill(with_ghosts)
        _sweep(interpolation, with_ghosts, solutions, plus=solutions)

    def smooth_backwards(self, right_sides: np.ndarray, solutions: np.ndarray) -> None:
        self._splitting.fill(solutions)
        _sweep(self._splitting, solutions, solutions, plus=right_sides, scale=self._inverse_pivots, backwards=True)


def _sweep(
    matrix: LocalMatrix,
    source: np.ndarray,
    target: np.ndarray,
    *,
    firsts: np.ndarray | None = None,
    ends: np.ndarray | None = None,
    plus: np.ndarray | None = None,
    scale: np.ndarray | None = None,
    backwards: bool = False,
) -> None:
    """Row by row, target = scale·(plus + matrix·source). Only each row's entries from `firsts` to `ends` count.

    If the target is the source, this is a Gauss-Seidel sweep.
    """
    if firsts is None:
        firsts = matrix.starts
    if ends is None:
        ends = matrix.starts[1:]
    rows = len(matrix.starts) - 1
    entries = (firsts, ends, matrix.columns, matrix.values)
    native.call("sweep", rows, source.shape[1], int(backwards), *entries, scale, plus, source, target)


def _scaled(matrix: PETSc.Mat, row_scale: np.ndarray, column_scale: np.ndarray, comm: MPI.Comm) -> LocalMatrix:
    """This rank's rows, scaled on both sides, in single precision."""
    local = LocalMatrix(local_rows(matrix), matrix.getOwnershipRangesColumn(), comm)
    local.values *= np.repeat(row_scale, np.diff(local.starts))
    local.values = (local.values * local.extended(column_scale)[local.columns]).astype(np.float32)
    return local


def _transfer(interpolation: PETSc.Mat, scale: np.ndarray, coarse_scale: np.ndarray, comm: MPI.Comm) -> _Transfer:
    restriction = interpolation.transpose(PETSc.Mat())
    transfer = _Transfer(
        interpolation=_scaled(interpolation, 1 / scale, coarse_scale, comm),
        restriction=_scaled(restriction, coarse_scale, 1 / scale, comm),
    )
    restriction.destroy()
    return transfer


def _dense_inverse(matrix: PETSc.Mat, scale: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """This rank's rows of the pseudoinverse of the scaled matrix."""
    whole = np.vstack(comm.allgather(local_rows(matrix).toarray()))
    whole_scale = np.concatenate(comm.allgather(scale))
    inverse = scipy.linalg.pinvh(whole_scale[:, None] * whole * whole_scale)
    return inverse[slice(*matrix.getOwnershipRange())]


def _hierarchy(matrix: PETSc.Mat) -> PETSc.PC:
    """A multigrid preconditioner that is set up but has no smoothers. HMG is how PETSc hands out hypre's levels."""
    options = amg_options()
    if has_hypre():
        options |= {f"pc_hypre_boomeramg_{name}": value for name, value in SPARSER_INTERPOLATION.items()}
        options = {"pc_type": "hmg"} | {f"hmg_inner_{name}": value for name, value in options.items()}
    for part in ("mg_levels", "mg_coarse"):
        options |= {f"{part}_ksp_type": "richardson", f"{part}_pc_type": "none"}
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(OPTIONS_PREFIX)
    pc.setOperators(matrix)
    with default_options(OPTIONS_PREFIX, options):
        pc.setFromOptions()
        pc.setUp()
    return pc
