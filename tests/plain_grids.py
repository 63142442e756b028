"""Slow, plain versions of the grid operators, and direct solves with them, to test against."""

from contextlib import nullcontext
from unittest import mock

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

import blockquad as bq
from blockquad.grids import partition
from blockquad.grids.grid import Grid
from launch import slow

CUTS = [(1, None), (2, None), (3, None), (3, (3, 1, 1)), (2, (1, 2, 1)), (3, (1, 1, 2)), slow(8, (2, 2, 2))]
"""Numbers of ranks, each with the boxes along x, y and z, or None for the product's own choice."""


def cut_as(parts):
    """Make shift-and-invert cut every grid into these boxes, as far as it has the cells. A 2D grid takes x and z."""

    def boxes_per_axis(shape, ranks):
        return tuple(map(min, shape, parts if len(shape) == 3 else parts[::2]))

    return nullcontext() if parts is None else mock.patch.object(partition, "boxes_per_axis", boxes_per_axis)


def rough_grid(shape, seed=0):
    """Uneven cells of width 0.5 to 2, about the origin."""
    widths = [np.random.default_rng([seed, axis]).uniform(0.5, 2, count) for axis, count in enumerate(shape)]
    return Grid(widths, [-h.sum() / 2 for h in widths], padding=(0,) * len(shape))


def local_rows(operator):
    """This rank's rows of the assembled A."""
    starts, columns, values = operator.matrix().getValuesCSR()
    return sp.csr_matrix((values, columns, starts), shape=(len(starts) - 1, operator.size))


def kron(factors):
    product = sp.identity(1)
    for factor in factors:
        product = sp.kron(product, factor, format="csr")
    return product


def _derivative(h):
    """Interior nodes to cells."""
    return sp.diags(1 / h) @ sp.diags([1.0, -1.0], [0, -1], shape=(len(h), len(h) - 1))


def _lumping(h):
    """Cells to interior nodes: the integral over the dual cell."""
    return sp.diags([h[:-1] / 2, h[1:] / 2], [0, 1], shape=(len(h) - 1, len(h)))


def _volumes(grid, on_cells, density):
    factors = [sp.diags(h) if cells else _lumping(h) for h, cells in zip(grid.widths, on_cells, strict=True)]
    return kron(factors) @ np.broadcast_to(density, grid.shape).ravel()


def _difference(grid, axis, on_cells):
    sizes = [count - (not cells) for count, cells in zip(grid.shape, on_cells, strict=True)]
    return kron(_derivative(grid.widths[a]) if a == axis else sp.identity(size) for a, size in enumerate(sizes))


def plain_diffusion(grid, sigma):
    """K and M from Kronecker products."""
    stiffness = 0
    for axis in range(2):
        gradient = _difference(grid, axis, [False, False])
        stiffness += gradient.T @ sp.diags(_volumes(grid, np.arange(2) == axis, 1.0)) @ gradient
    return stiffness, _volumes(grid, [False, False], sigma)


def plain_maxwell(operator, sigmas):
    """The curl, V_face/μ, M and the gradient from Kronecker products, with edges in the operator's order."""
    grid, axes = operator.grid, np.arange(3)
    blocks = [[None] * 3 for _ in axes]
    for normal in axes:
        b, c = (normal + 1) % 3, (normal + 2) % 3
        blocks[normal][c], blocks[normal][b] = _difference(grid, b, axes == c), -_difference(grid, c, axes == b)
    faces = np.concatenate([_volumes(grid, axes != normal, 1 / operator.mu) for normal in axes])
    mass = np.concatenate([_volumes(grid, axes == axis, sigmas[axis]) for axis in axes])
    gradient = sp.vstack([_difference(grid, axis, [False] * 3) for axis in axes], format="csr")
    sites = [np.ix_(*(np.arange(int(a != axis), count) for a, count in enumerate(grid.shape))) for axis in axes]
    order = np.argsort(np.concatenate([operator.number(axis, *sites[axis]).ravel() for axis in axes]))
    return sp.bmat(blocks, format="csr")[:, order], faces, mass[order], gradient[order]


def refined_solve(matrix, apply, right):
    """A direct solve with `matrix`, refined against `apply`, which gives the same product in extended precision."""
    factors = scipy.sparse.linalg.splu(
        sp.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    solution = np.zeros(right.shape, dtype=np.result_type(matrix.dtype, np.longdouble))
    for _ in range(8):
        solution += factors.solve((right - apply(solution)).astype(matrix.dtype))
    return solution


def port_weights(operator, ports):
    """M^½B, dense."""
    return operator.columns(ports).toarray() * np.sqrt(operator.row_mass(np.arange(operator.size)))[:, None]


def in_si(transfer, s, mu, sources, receivers):
    rows = np.array([-s * np.sqrt(mu) if port.kind == "electric" else 1 for port in receivers])
    return rows[:, None] * transfer * [1 / np.sqrt(mu) if port.kind == "electric" else 1 for port in sources]


def direct_sweep(operator, sigmas, shifts, sources, receivers):
    """The fields in SI, shifts × receivers × sources, by refined direct solves."""
    curl, faces, mass, _ = plain_maxwell(operator, sigmas)
    exact = curl.astype(np.longdouble)
    stiffness = curl.T @ sp.diags(faces) @ curl
    right = port_weights(operator, sources)
    left = port_weights(operator, receivers).T
    fields = []
    for s in shifts:
        solution = refined_solve(
            stiffness + s * sp.diags(mass),
            lambda x, s=s: exact.T @ (faces[:, None] * (exact @ x)) + s * mass[:, None] * x,
            right,
        )
        fields.append(in_si(left @ solution, s, operator.mu, sources, receivers).astype(complex))
    return np.array(fields)


def direct_fields(operator, sigmas, s, sources, receivers):
    """Those at one shift."""
    return direct_sweep(operator, sigmas, [s], sources, receivers)[0]


def direct_transfer(operator, shifts, sources, receivers=()):
    """F by refined direct solves that never round the curl into a matrix, so that air costs them no digits."""
    cells = np.ix_(*map(np.arange, operator.grid.shape))
    curl, faces, mass, _ = plain_maxwell(
        operator, [operator.medium.at(operator.grid, axis, cells) for axis in range(3)]
    )
    exact, stiffness = curl.astype(np.longdouble), curl.T @ sp.diags(faces) @ curl
    right, left = port_weights(operator, sources), port_weights(operator, [*sources, *receivers]).T
    found = []
    for s in np.asarray(shifts, complex):
        solution = refined_solve(
            stiffness + s * sp.diags(mass),
            lambda x, s=s: exact.T @ (faces[:, None] * (exact @ x)) + s * mass[:, None] * x,
            right,
        )
        found.append((left @ solution).astype(complex))
    return np.array(found)


def hilly_survey(shape=(9, 8, 10), air=1e-8):
    """A hill over a conductor in an anisotropic earth: the operator, ports of both kinds, and many receivers."""
    grid = Grid.padded(shape, 40.0, 2, growth=2.0)
    x, y, z = np.meshgrid(*grid.centres, indexing="ij")
    sigma = np.where(z < 70 * np.exp(-(x**2 + y**2) / 70**2), 0.01, air)
    sigma[(abs(x - 20) < 50) & (abs(y) < 50) & (abs(z + 60) < 30)] = 2.0
    ports = [bq.ElectricDipole([-60, 10, -40], [30, 0]), bq.MagneticDipole([50, -20, 60], "z")]
    kinds = [(bq.ElectricDipole, -45), (bq.MagneticDipole, 10)] * 3
    receivers = [kind([15.0 * at - 40, 35, height], [20, 10]) for at, (kind, height) in enumerate(kinds)]
    return bq.Maxwell3D(grid, [sigma, np.maximum(sigma / 3, air)]), ports, receivers
