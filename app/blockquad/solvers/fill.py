"""What a sparse Cholesky factorisation would cost, found without one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockquad.grids.operator import GridOperator
from blockquad.operators.base import Operator
from blockquad.operators.entries import times
from blockquad.operators.random_rows import normal
from blockquad.solvers import cholesky

LEVELS = 12
"""How far the growth of a neighbourhood is followed, to tell the dimension of a matrix's graph."""


@dataclass(frozen=True)
class Fill:
    bytes: float
    seconds: float
    """To factor, on one rank."""
    solve_seconds: float


def fill_of(operator: Operator) -> Fill:
    """Collective."""
    size, nonzeros = operator.size, operator.nonzeros or 0
    if isinstance(operator, GridOperator):
        shape, need = sorted(operator.grid.shape), grid_factor_bytes(operator)
        flops = float(size) * (20 * shape[0] if len(shape) == 2 else 30 * shape[0] ** 2 * shape[1])
    else:
        front = _separator(operator)
        flops, need = 10 * front**3, min(100 * front**2 + 30.0 * nonzeros, 16.0 * size**2) + 1e6
    slowness, copies = (1, 1) if cholesky.has_mumps() else (5 * operator.comm.size, operator.comm.size)
    return Fill(copies * need, slowness * (flops / 20e9 + need / 5e8 + 5e-6 * size), slowness * need / 2e9)


def grid_factor_bytes(operator: GridOperator) -> float:
    """What nested dissection needs on a grid, from its two shortest axes. In 3D it is fitted to MUMPS on cubes."""
    shape = sorted(operator.grid.shape)
    if len(shape) == 2:
        return operator.size * (200 + 50 * np.log2(shape[0]))
    return operator.size * 250 * (shape[0] ** 2 * shape[1]) ** (1 / 3)


def _separator(operator: Operator) -> float:
    """About the rows that cut a matrix's graph in two, from how fast the neighbourhoods of a few rows grow."""
    size, comm, matrix = operator.size, operator.comm, operator.matrix()
    if size <= 2000:
        return size / 4
    rows = np.arange(*matrix.getOwnershipRange())
    seeds, weights = (size * np.array([0.171, 0.503, 0.829])).astype(int), 2 + np.tanh(normal(rows, 0, 0))
    reached, counts = np.isin(rows, seeds), [len(seeds)]
    while len(counts) <= LEVELS and counts[-1] < size / 4:
        reached |= times(matrix, reached * weights) != 0
        counts.append(comm.allreduce(int(reached.sum())))
    level = len(counts) - 1
    dimension = max(1.0, np.log(counts[-1] / counts[level // 2]) / np.log((level + 0.5) / (level // 2 + 0.5)))
    growth = max(1.0, (counts[-1] - counts[-2]) / len(seeds))
    return float(min(size / 4, growth * (len(seeds) * size / counts[-1]) ** (1 - 1 / dimension) / dimension))
