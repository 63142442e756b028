"""G's products and norms, and the preconditioners, against dense matrices."""

from contextlib import closing

import numpy as np
import pytest
import scipy.sparse as sp

import blockquad as bq
from blockquad.grids import multigrid
from blockquad.operators.distribute import distribute
from blockquad.runtime import MPI
from blockquad.solvers import amg
from blockquad.solvers.measured import pencil_of
from launch import on_ranks, on_running_ranks
from plain_grids import CUTS, cut_as, plain_diffusion, plain_maxwell, rough_grid
from references import laplacian_2d

POLE = 0.7
SHAPES = [(5, 4, 6), (3, 7, 2), (2, 2, 3), (9, 7), (4, 2)]


def grid_case(shape, layered):
    """The operator, and G as a dense matrix for the fields."""
    grid, random = rough_grid(shape), np.random.default_rng(1)
    sigmas = [10 ** random.uniform(-3, 1, shape[-1:] if layered else shape) + np.zeros(shape) for _ in range(3)]
    if len(shape) == 2:
        stiffness, mass = plain_diffusion(grid, sigmas[0])
        return bq.Diffusion2D(grid, sigmas[0]), stiffness.toarray() + POLE * np.diag(mass), mass
    sigmas[1] = sigmas[0] if layered else sigmas[1]
    operator = bq.Maxwell3D(grid, sigmas, mu=0.3)
    curl, faces, mass, _ = plain_maxwell(operator, sigmas)
    return operator, (curl.T @ sp.diags(faces) @ curl).toarray() + POLE * np.diag(mass), mass


def measured(shape, layered):
    """Each ratio of the pencil's result to the dense one."""
    operator, dense, mass = grid_case(shape, layered)
    scaled = np.random.default_rng(2).standard_normal((3, operator.size))
    fields, currents = scaled / np.sqrt(mass), scaled * np.sqrt(mass)
    with closing(pencil_of(operator, POLE)) as pencil:
        roots, block = pencil.roots_of_mass(), pencil.from_rows(scaled[:, pencil.rows])
        vectors = np.divide(block, roots, out=np.zeros_like(block), where=roots > 0)
        product = pencil.product(vectors)
        assert np.allclose(pencil.fields(vectors), fields[:, pencil.rows])
        sizes = np.sqrt(np.einsum("ki,ij,kj->k", abs(fields), abs(dense), abs(fields)))
        duals = np.sqrt(np.einsum("ki,ik->k", currents, np.linalg.solve(dense, currents.T)))
        norms = pencil.dual_norms(block * roots)
        if len(shape) == 3:
            pencil.gradients()
        solved = np.empty(pencil.length)
        pencil.layered(pencil.least_sigma).solve(product.image[0], solved)
        assert np.allclose(solved, vectors[0]) or not layered
        return (
            pencil.inner(vectors, product.image) / (fields @ dense @ fields.T),
            product.magnitudes / sizes,
            norms / duals,
            pencil.sharpened_norms(block * roots, norms, np.zeros(3)) / duals,
        )


def all_measured(cut):
    with cut_as(cut):
        return {(shape, layered): measured(shape, layered) for shape in SHAPES for layered in (False, True)}


@pytest.mark.parametrize(("ranks", "cut"), CUTS, ids=str)
def test_products_agree_and_norms_are_upper_bounds(ranks, cut):
    launch = on_running_ranks if ranks <= 3 else on_ranks
    for (shape, layered), (products, sizes, duals, sharpened) in launch(ranks, all_measured, cut)[-1].items():
        assert np.allclose(products, 1, rtol=1e-10) and (sizes > 1 - 1e-12).all() and (sizes < 3).all()
        assert (duals >= 1).all() and (duals < (1.02 if layered else 100)).all()
        assert (sharpened >= 1).all() and (len(shape) == 2 or (sharpened < 1.5).all())


def cycle(with_hypre):
    """A cycle as a matrix, on a few vectors, and how much of an error it leaves."""
    if not with_hypre:
        amg.has_hypre = multigrid.has_hypre = lambda: False
    comm, whole = MPI.COMM_WORLD, laplacian_2d(60)
    matrix = distribute(whole, comm)
    mine, solver = slice(*matrix.getOwnershipRange()), multigrid.Multigrid(matrix, comm)
    errors = np.random.default_rng(0).standard_normal((11, 3600)).cumsum(axis=1) * np.logspace(-60, 60, 11)[:, None]
    right = errors @ whole
    block = np.ascontiguousarray(right[:, mine])
    solver.apply(block)
    found = np.hstack(comm.allgather(block))
    matrix.destroy()
    return right @ found.T, np.einsum("ki,ki->k", errors - found, (errors - found) @ whole) / (errors * right).sum(
        axis=1
    )


@pytest.mark.parametrize(("ranks", "with_hypre"), [(1, True), (3, True), (2, False)])
def test_a_cycle_is_symmetric_and_contracts(ranks, with_hypre):
    gram, left = on_ranks(ranks, cycle, with_hypre)[0]
    roots = np.sqrt(np.diag(gram))
    assert np.allclose(gram / np.outer(roots, roots), gram.T / np.outer(roots, roots), atol=1e-4) and (left < 0.3).all()
