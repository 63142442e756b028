"""Scalar diffusion in two dimensions: (−∇² + sσ)u = δ on the interior nodes of a tensor grid."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blockquad.grids.diffusion_kernel import DiffusionKernel
from blockquad.grids.diffusion_pencil import DiffusionPencil
from blockquad.grids.indexing import Block, grown, indices, is_unknown, shifted
from blockquad.grids.interpolation import interpolate
from blockquad.grids.mass import block_mass, lumped
from blockquad.grids.operator import GridOperator, Stencil
from blockquad.grids.ports import Point
from blockquad.grids.solver import GridSolver
from blockquad.krylov.kernels import native
from blockquad.operators.kernel import KernelType
from blockquad.operators.pencil import Pencil
from blockquad.operators.solver import FactorSize, Solver
from blockquad.runtime import MPI

# A Cholesky factor by nested dissection, for each unknown, where the shorter side of the grid has N cells.
FACTOR_BYTES = 200
FACTOR_BYTES_PER_LEVEL = 50
"""There are log₂N levels."""
FACTOR_FLOPS_PER_CELL_ACROSS = 20


class Diffusion2D(GridOperator):
    """The five-point operator of (−∇² + sσ)u = δ, with u = 0 on the boundary.

    Its ports are `Point` objects. F_jk(s) is u at port j for a unit source at port k. Making one builds nothing of the
    grid's size. All ranks make it, with the same arguments.

    Parameters
    ----------
    grid : Grid or discretize.TensorMesh
        With two axes, of nx × ny cells, in any unit of length.
    conductivity : float, array_like of shape (nx, ny), or Medium
        σ > 0 in each cell, in units such that sσ is one over a length squared.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the operator. By default all of them.

    Attributes
    ----------
    grid : Grid
        It cannot be changed.
    medium : Medium
        The conductivity. It cannot be changed.
    size : int
        The number of unknowns, (nx − 1)(ny − 1).
    nonzeros : int
        The entries that `matrix` would have.

    Examples
    --------
    >>> import blockquad as bq
    >>> operator = bq.Diffusion2D(bq.Grid.padded([40, 40], step=1.0, padding=5), conductivity=1.0)
    >>> operator.size
    1521
    >>> model = bq.reduce(operator, [bq.Point([0, 0]), bq.Point([5, 0])], shifts=[0.1])
    >>> model.resolvent([0.1]).value.shape
    (1, 2, 2)
    """

    dimension = 2
    row_length = 5
    port_types = (Point,)

    def __init__(self, grid: Any, conductivity: Any, *, comm: MPI.Comm | None = None) -> None:
        super().__init__(grid, conductivity, comm)
        nodes_x, nodes_y = (cells - 1 for cells in self.grid.shape)
        self.size = nodes_x * nodes_y
        self.nonzeros = 5 * self.size - 2 * (nodes_x + nodes_y)

    def number(self, i: ArrayLike, j: ArrayLike) -> np.ndarray:
        """Return the global rows of some nodes.

        Not collective. j runs fastest.

        Parameters
        ----------
        i, j : array_like of int
            The nodes' indices along x and y, from 0 on the boundary. They broadcast.

        Returns
        -------
        ndarray of int
            In the broadcast shape. It is −1 on or outside the boundary.

        Examples
        --------
        >>> import blockquad as bq
        >>> bq.Diffusion2D(bq.Grid.padded([4, 4]), 1.0).number([0, 1, 2], 1).tolist()
        [-1, 0, 3]
        """
        i = np.asarray(i, dtype=np.int64)
        j = np.asarray(j, dtype=np.int64)
        rows = (i - 1) * (self.grid.shape[1] - 1) + j - 1
        return np.where(is_unknown(self.grid, None, (i, j)), rows, -1)

    def unpack(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the nodes of some global rows. This is the inverse of `number`.

        Not collective.

        Parameters
        ----------
        rows : array_like of int
            From 0 to `size` − 1.

        Returns
        -------
        i, j : ndarray of int
            The nodes' indices along x and y, each in the shape of `rows`.

        Examples
        --------
        >>> import blockquad as bq
        >>> i, j = bq.Diffusion2D(bq.Grid.padded([4, 4]), 1.0).unpack([0, 3])
        >>> i.tolist(), j.tolist()
        ([1, 2], [1, 1])
        """
        i, j = np.divmod(np.asarray(rows, dtype=np.int64), self.grid.shape[1] - 1)
        return i + 1, j + 1

    def node_mass(self, box: Block) -> np.ndarray:
        """Return the mass M on a rectangle of nodes.

        Not collective.

        Parameters
        ----------
        box : tuple of two slices
            Of the nodes' indices. They may reach outside the grid: −1 is the index before 0.

        Returns
        -------
        ndarray, in the shape of the box
            The integral of σ over each node's dual cell. It is inf on or outside the boundary.

        Examples
        --------
        >>> import blockquad as bq
        >>> operator = bq.Diffusion2D(bq.Grid.padded([4, 4], 2.0), 0.5)
        >>> operator.node_mass((slice(0, 2), slice(1, 3))).tolist()
        [[inf, inf], [2.0, 2.0]]
        """
        return block_mass(self.grid, self.medium, None, box)

    def row_mass(self, rows: np.ndarray) -> np.ndarray:
        """Return the mass M at some rows.

        Not collective. The solution of (A + sI)x = b, divided by √M, is u.

        Parameters
        ----------
        rows : array_like of int
            Global rows.

        Returns
        -------
        ndarray, in the shape of `rows`
            The integral of σ over each node's dual cell.

        Examples
        --------
        >>> import blockquad as bq
        >>> bq.Diffusion2D(bq.Grid.padded([4, 4], 2.0), 0.5).row_mass([0, 8]).tolist()
        [2.0, 2.0]
        """
        return lumped(self.grid, self.medium, None, self.unpack(rows))

    def weights(self, port: Point) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights that interpolate u bilinearly at a port.

        Not collective. They are √M times the port's column of B.

        Parameters
        ----------
        port : Point
            Inside the grid.

        Returns
        -------
        rows : ndarray of int, shape (m,)
            Global rows. They may repeat, and −1 marks a node on the boundary.
        values : ndarray, shape (m,)
            They add up to 1.

        Examples
        --------
        >>> import blockquad as bq
        >>> rows, values = bq.Diffusion2D(bq.Grid.padded([4, 4]), 1.0).weights(bq.Point([0.5, 0.5]))
        >>> sorted(rows.tolist()), values.tolist()
        ([4, 5, 7, 8], [0.25, 0.25, 0.25, 0.25])
        """
        sites, values = interpolate(self.grid.nodes, port.at)
        return self.number(*sites), values

    # The hooks of `Operator`.

    def own_kernel_type(self) -> KernelType | None:
        """The matrix-free kernel, if the C kernels are built. Collective."""
        return DiffusionKernel if native.available_on_all_ranks(self.comm) else None

    def own_pencil(self, pole: float) -> Pencil:
        """The matrix-free pencil. Collective."""
        return DiffusionPencil(self, pole)

    def own_solver(self, pencil: Pencil) -> Solver | None:
        """Conjugate gradients with a layered earth, for the matrix-free pencil. Collective."""
        return GridSolver(pencil) if isinstance(pencil, DiffusionPencil) else None

    def factor_size(self) -> FactorSize:
        """From the shorter side of the grid."""
        shorter = min(self.grid.shape)
        return FactorSize(
            bytes=self.size * (FACTOR_BYTES + FACTOR_BYTES_PER_LEVEL * np.log2(shorter)),
            flops=float(self.size) * (FACTOR_FLOPS_PER_CELL_ACROSS * shorter),
        )

    def _has_own_solver(self) -> bool:
        return True

    def _stencils(self, block: Block) -> Iterator[Stencil]:
        with_halo = grown(block)
        numbers = self.number(*indices(with_halo, self.grid.shape))
        scale = 1 / np.sqrt(self.node_mass(with_halo))
        i, j = indices(block, self.grid.shape)
        width_x, width_y = self.grid.widths
        dual_x, dual_y = self.grid.duals
        stiffness = {  # by the step to the neighbour
            (-1, 0): -dual_y[j] / width_x[i - 1],
            (0, -1): -dual_x[i] / width_y[j - 1],
            (0, 1): -dual_x[i] / width_y[j],
            (1, 0): -dual_y[j] / width_x[i],
        }
        stiffness[0, 0] = -sum(stiffness.values())
        row_scale = shifted(scale, (0, 0))
        entries = [
            (shifted(numbers, step), row_scale * shifted(scale, step) * stiffness[step]) for step in sorted(stiffness)
        ]
        yield shifted(numbers, (0, 0)), entries

    def _largest_row_sum(self, block: Block) -> float:
        [(_, entries)] = self._stencils(block)
        return float(np.max(sum(np.abs(values) for _, values in entries)))
