"""The matrix-free Lanczos kernel for Maxwell's equations on a Yee grid."""

from __future__ import annotations

import numpy as np

from blockquad.grids.indexing import Block
from blockquad.grids.kernel import StencilKernel
from blockquad.grids.mass import block_mass
from blockquad.grids.operator import GridOperator


class MaxwellKernel(StencilKernel):
    """Three unknowns for each index (i, j, k): the edges along x, y and z. An edge's weight is its length/√mass."""

    _components = 3
    _product_pass = "maxwell_product"

    def _weights(self, operator: GridOperator, component: int, block: Block) -> np.ndarray:
        lengths = operator.grid.widths[component].take(np.ogrid[block][component], mode="clip")
        return lengths / np.sqrt(block_mass(operator.grid, operator.medium, component, block))

    def _global_rows(
        self, operator: GridOperator, component: np.ndarray, i: np.ndarray, j: np.ndarray, k: np.ndarray
    ) -> np.ndarray:
        return operator.number(component, i, j, k)
