"""The matrix-free kernel against NumPy on the assembled matrix."""

import numpy as np
import pytest

import kernel_checks
from blockquad.krylov.kernels import native
from launch import on_ranks, slow

pytestmark = pytest.mark.skipif(not native.available(), reason="the C kernels are not built")

EVERY_WIDTH = [*range(1, 14), 40]
# Shapes that are cut along i, along j and along both; fewer planes than ranks; lines of one vector and of many panels.
CASES = [
    *[(shape, p) for shape in [(7, 5, 9), (11, 13)] for p in EVERY_WIDTH],
    *[(shape, 3) for shape in [(2, 2, 2), (2, 11, 3), (3, 2, 8), (9, 9, 4), (3, 3, 301), (2, 2), (2, 9), (9, 2)]],
    ((5, 1001), 6),
    ((4, 23, 47), 13),
    ((37, 41, 5), 1),
    ((60, 5), 2),
    ((3, 4, 5), 200),
]


def rough_operator(shape):
    """Uneven cells, and a conductivity that differs from cell to cell and, in 3D, from axis to axis."""
    from blockquad.em.discretisation.maxwell import Maxwell3D
    from blockquad.grids.diffusion import Diffusion2D
    from blockquad.grids.grid import Grid

    random = np.random.default_rng(sum(shape))
    grid = Grid(tuple(random.uniform(0.5, 2, count) for count in shape), (0,) * len(shape))
    if len(shape) == 2:
        return Diffusion2D(grid, random.uniform(0.1, 3, shape))
    return Maxwell3D(grid, list(random.uniform(0.1, 3, (3, *shape))), mu=0.7)


def differences(cases):
    from blockquad.grids import kernel as stencil

    # Several strips even on these small grids.
    stencil.STRIP_BYTES = 1
    found = {}
    for shape, p in cases:
        operator = rough_operator(shape)
        A = kernel_checks.gathered(operator.matrix(), operator.comm)
        operator.close()
        operator.matrix = None
        kernel_type = operator.own_kernel_type()
        assert issubclass(kernel_type, stencil.StencilKernel)
        for lanes in native.lane_counts():
            for zero_columns in {0, p // 2 if p in (3, 8) else 0}:
                kernel = kernel_type(operator, p, lanes=lanes)
                found[shape, p, lanes, zero_columns] = kernel_checks.worst_difference(
                    kernel, A, p, operator.comm, zero_columns=zero_columns
                )
    return found


@pytest.mark.parametrize("ranks", [1, 2, slow(3)])
def test_every_call_matches_numpy_without_assembling(ranks):
    for found in on_ranks(ranks, differences, CASES):
        assert len(found) >= len(CASES)
        assert {case: value for case, value in found.items() if not value < 1e-12} == {}


def differences_when_cut(parts):
    from blockquad.grids.boxes import Decomposition

    Decomposition.best = lambda shape, ranks, lanes: Decomposition(shape, parts, lanes)
    cases = [((9, 8, 27), 2), ((2, 3, 17), 7), ((30, 30, 18), 1)]
    return differences(cases + ([((9, 27), 2), ((2, 17), 7), ((40, 50), 1)] if parts[1] == 1 else []))


@pytest.mark.parametrize(
    "parts", [(1, 1, 2), slow((1, 1, 3)), slow((2, 2, 1)), slow((2, 1, 2)), slow((2, 2, 2))], ids=str
)
def test_boxes_that_are_cut_along_any_axes(parts):
    for found in on_ranks(int(np.prod(parts)), differences_when_cut, parts):
        assert {case: value for case, value in found.items() if not value < 1e-12} == {}
