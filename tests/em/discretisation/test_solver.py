"""The iterative solver on earths that are far from layered, against direct solves."""

import functools
import warnings
from contextlib import closing
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp

import blockquad as bq
from blockquad.em.discretisation import solver as maxwell_solver
from blockquad.grids import solver as grid_solver
from blockquad.solvers.measured import MeasuredSolver
from launch import on_ranks, on_running_ranks, slow
from plain_grids import CUTS, cut_as, plain_maxwell, refined_solve

POLE = 2 * np.pi * 1000
GRID = bq.Grid.padded([15, 13, 14], [40.0, 50.0, 10.0], 4, growth=2.0)
X, Y, Z = np.meshgrid(*GRID.centres, indexing="ij")
ROUGH = 0.03 * 10 ** np.random.default_rng(0).standard_normal(GRID.shape)
GROUNDS = {
    "layers": [np.where(Z < -20, 1.0, 0.01)] * 3,
    "coast": [np.where((X > 0) & (Z > -30), 3.3, 1e-3)] * 3,
    "rough": [ROUGH] * 3,
    "anisotropic": [ROUGH, 5 * ROUGH, ROUGH / 100],
    "sheet": [np.where((abs(X) < 20) & (abs(Y) < 110) & (abs(Z + 30) < 20), 1e4, 1e-4)] * 3,
    "casing": [np.where((abs(X) < 20) & (abs(Y) < 20) & (Z > -100), 1e6, 0.01)] * 3,
}
PORTS = [bq.ElectricDipole([-70, 10, -15], "x"), bq.MagneticDipole([60, -30, 15], "z")]


def conductivity(name):
    return [np.where(Z > 10, 1e-8, sigma) for sigma in GROUNDS[name]]


def solved(name, cut=None):
    """Fields by rows, the bounds on their errors, the iterations, and whether multigrid took over."""
    operator = bq.Maxwell3D(GRID, conductivity(name))
    iterations = []

    def counting(*arguments, call=grid_solver.conjugate_gradients):
        result = call(*arguments)
        iterations.append(result.iterations)
        return result

    with (
        cut_as(cut),
        mock.patch.object(grid_solver, "conjugate_gradients", counting),
        mock.patch.object(maxwell_solver, "VectorLaplacian", wraps=maxwell_solver.VectorLaplacian) as multigrid,
        closing(MeasuredSolver(operator, POLE, "iterative", 0.0)) as solver,
    ):
        pencil = solver.pencil
        right = pencil.from_rows(operator.columns(PORTS).toarray()[pencil.rows].T) * pencil.roots_of_mass()
        voltages, bounds = solver.solve(right, np.full(2, 1e-8), np.zeros(2), relative=True)
        fields = np.hstack(operator.comm.allgather(pencil.fields(voltages)))
    return fields, bounds, sum(iterations), multigrid.called


@functools.cache
def direct(name):
    """The fields, and the function that gives norms in G."""
    operator = bq.Maxwell3D(GRID, conductivity(name))
    curl, faces, mass, _ = plain_maxwell(operator, conductivity(name))
    exact = curl.astype(np.longdouble)
    fields = refined_solve(
        curl.T @ sp.diags(faces) @ curl + sp.diags(POLE * mass),
        lambda x: exact.T @ (faces[:, None] * (exact @ x)) + POLE * mass[:, None] * x,
        operator.columns(PORTS).toarray() * np.sqrt(mass)[:, None],
    )
    return fields, lambda x: np.sqrt(faces @ (exact @ x) ** 2 + POLE * mass @ x**2)


def check_solve(name, fields, bounds, iterations, has_used_multigrid):
    truth, norm = direct(name)
    errors = norm(fields.T - truth)
    assert (errors <= bounds).all() and (bounds <= 2e-8 * norm(truth)).all()
    assert has_used_multigrid == (name != "layers")
    if has_used_multigrid:
        assert iterations <= 40 and (bounds <= 10 * errors).all()
    else:
        assert iterations == 1


@pytest.mark.parametrize("name", GROUNDS)
def test_eight_digits_take_few_iterations_and_their_bound_is_close(name):
    check_solve(name, *solved(name))


@pytest.mark.parametrize(("ranks", "cut"), CUTS[1:], ids=str)
def test_the_same_on_any_boxes(ranks, cut):
    launch = on_running_ranks if ranks <= 3 else on_ranks
    for name in ("layers", "rough"):
        check_solve(name, *launch(ranks, solved, name, cut)[0])


def over_a_plate(pole_solver):
    """A fixed loop, and coils along a line across an upright plate of 1,000 S/m."""
    warnings.filterwarnings("ignore", "the grid is too")
    grid = bq.Grid.around([[50, 25, 8, 2, 8, 25, 50], [50] * 6, [25] * 7], [-84, -150, -150], 5, growth=2.2)
    plate = bq.Box(1000, x=(-1, 1), y=(-100, 100), z=(-125, -25))
    operator = bq.Maxwell3D(grid, bq.Medium(5e-4, [bq.Layer(0.02, bottom=-25), bq.Layer(1e-8, bottom=0), plate]))
    loop = bq.Loop([[-84, -100, 0], [-34, -100, 0], [-34, 100, 0], [-84, 100, 0]])
    coils = [bq.MagneticDipole([x, 0, 1], "z") for x in (-20, 0, 20, 60)]
    times = np.geomspace(1e-4, 1e-2, 7)
    model = bq.reduce(operator, [loop], receivers=coils, times=times, waveform="off", pole_solver=pole_solver)
    return model.converged, model.transient(times, waveform="off")


@pytest.mark.parametrize("ranks", [1, slow(3)])
def test_a_transient_over_an_ore_body_agrees_with_the_direct_solver(ranks):
    has_converged, iterative = on_running_ranks(ranks, over_a_plate, "iterative")[0]
    direct_has_converged, factored = on_running_ranks(1, over_a_plate, "direct")[0]
    assert has_converged and direct_has_converged
    assert (abs(iterative.value - factored.value) <= iterative.entry_error + factored.entry_error).all()
    assert (iterative.entry_error[:, 1:] <= 0.01 * abs(iterative.value[:, 1:]).max(axis=1, keepdims=True)).all()
