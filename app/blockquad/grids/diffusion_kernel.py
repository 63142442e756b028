"""The matrix-free Lanczos kernel for 2D diffusion."""

from __future__ import annotations

import numpy as np

from blockquad.grids.indexing import Block
from blockquad.grids.kernel import StencilKernel
from blockquad.grids.mass import block_mass
from blockquad.grids.operator import GridOperator


class DiffusionKernel(StencilKernel):
    """One unknown at each node, with the weight 1/√mass. The grid's y is the kernel's k, and there is only one j."""

    _components = 1
    _product_pass = "diffusion_product"

    def _weights(self, operator: GridOperator, component: int, block: Block) -> np.ndarray:
        i, _, k = block
        return 1 / np.sqrt(block_mass(operator.grid, operator.medium, None, (i, k)))[:, None]

    def _global_rows(
        self, operator: GridOperator, component: np.ndarray, i: np.ndarray, j: np.ndarray, k: np.ndarray
    ) -> np.ndarray:
        return operator.number(i, k)
