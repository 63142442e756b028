"""What a sparse Cholesky factorisation would cost, estimated without doing one. The constants are rough fits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockquad.operators.base import Operator
from blockquad.operators.entries import times
from blockquad.operators.random_rows import normal
from blockquad.operators.solver import FactorSize
from blockquad.solvers import cholesky

# The speed of MUMPS on one core.
FLOPS_PER_SECOND = 20e9
FACTOR_BYTES_PER_SECOND = 5e8
ORDERING_SECONDS_PER_ROW = 5e-6
SOLVE_BYTES_PER_SECOND = 2e9
SLOWNESS_WITHOUT_MUMPS = 5
"""How many times as long PETSc's own factorisation takes. It is also serial, so every rank does all of it."""

# Nested dissection, for a graph that a separator of s rows cuts in two.
FLOPS_PER_SEPARATOR_CUBED = 10
BYTES_PER_SEPARATOR_SQUARED = 100
BYTES_PER_NONZERO = 30.0
BYTES_PER_DENSE_ENTRY = 16.0
"""No factor takes more than a dense one."""
OVERHEAD_BYTES = 1e6

SMALL_MATRIX_ROWS = 2000
"""Up to this size the worst separator is assumed, since the factor is cheap anyway."""
SEED_PLACES = (0.171, 0.503, 0.829)
"""The rows whose neighbourhoods are followed, as shares of all rows. Odd numbers miss the boundary of a mesh."""
MAX_LEVELS = 12
"""How many links away from the seeds they are followed."""


@dataclass(frozen=True)
class Fill:
    """The cost of a factor. The times are for one rank, and more ranks divide them."""

    bytes: float
    seconds: float
    """To factor."""
    solve_seconds: float
    """For one right-hand side."""


def fill_of(operator: Operator) -> Fill:
    """The cost of factoring A + s₀M, whatever s₀ is. Collective."""
    factor = operator.factor_size() or _factor_size_from_graph(operator)
    seconds = (
        factor.flops / FLOPS_PER_SECOND
        + factor.bytes / FACTOR_BYTES_PER_SECOND
        + ORDERING_SECONDS_PER_ROW * operator.size
    )
    if cholesky.has_mumps():
        return Fill(factor.bytes, seconds, factor.bytes / SOLVE_BYTES_PER_SECOND)
    copies = operator.comm.size
    slowness = SLOWNESS_WITHOUT_MUMPS * copies
    return Fill(copies * factor.bytes, slowness * seconds, slowness * factor.bytes / SOLVE_BYTES_PER_SECOND)


def _factor_size_from_graph(operator: Operator) -> FactorSize:
    separator = _separator_rows(operator)
    sparse_bytes = BYTES_PER_SEPARATOR_SQUARED * separator**2 + BYTES_PER_NONZERO * (operator.nonzeros or 0)
    dense_bytes = BYTES_PER_DENSE_ENTRY * operator.size**2
    return FactorSize(min(sparse_bytes, dense_bytes) + OVERHEAD_BYTES, FLOPS_PER_SEPARATOR_CUBED * separator**3)


def _separator_rows(operator: Operator) -> float:
    """About how many rows cut the matrix's graph in two.

    In d dimensions a neighbourhood of radius r has about rᵈ rows, which tells d. Its surface grows as its volume to the
    power 1 − 1/d, and so the surface of a small neighbourhood tells the cross-section of the whole graph.
    """
    size = operator.size
    worst = size / 4
    if size <= SMALL_MATRIX_ROWS:
        return worst
    volumes = _neighbourhood_sizes(operator)
    seeds = volumes[0]
    radius = len(volumes) - 1
    half = radius // 2
    dimension = max(1.0, np.log(volumes[radius] / volumes[half]) / np.log((radius + 0.5) / (half + 0.5)))
    surface = max(1.0, (volumes[-1] - volumes[-2]) / seeds)
    volume_ratio = seeds * size / volumes[-1]
    return float(min(worst, surface * volume_ratio ** (1 - 1 / dimension) / dimension))


def _neighbourhood_sizes(operator: Operator) -> list[int]:
    """The number of rows within 0, 1, 2, … links of the seeds, until that is a quarter of all. Collective."""
    matrix = operator.matrix()
    rows = np.arange(*matrix.getOwnershipRange())
    seeds = (operator.size * np.array(SEED_PLACES)).astype(int)
    weights = 2 + np.tanh(normal(rows, 0, 0))  # Random, so that the terms of a row do not cancel.
    is_reached = np.isin(rows, seeds)
    sizes = [len(seeds)]
    while len(sizes) <= MAX_LEVELS and sizes[-1] < operator.size / 4:
        is_reached |= times(matrix, is_reached * weights) != 0
        sizes.append(operator.comm.allreduce(int(is_reached.sum())))
    return sizes
