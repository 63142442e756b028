"""The pole on grids: every solver's bound against direct solves, also when the solves are bad."""

import functools
import warnings
from unittest import mock

import numpy as np
import pytest

import blockquad as bq
from blockquad import native
from blockquad.em.responses.request import Request
from blockquad.grids.solver import GridSolver
from blockquad.model import conversion_of_model, reduction_of
from blockquad.runtime import PETSc
from blockquad.solvers.direct import DirectSolver
from launch import DATA, needs_data, on_ranks, slow
from plain_grids import direct_transfer, hilly_survey
from references import as_matrices, assert_bounded, decays, diffusion_case, spectral, transfer, worst_at_any_step

FREQUENCIES = np.array([3.0, 30, 300])
SHIFTS = np.append(2j * np.pi * np.array([0.3, 3, 30, 300, 3000]), [20, 2000, -100 + 200j])


def spoilt(kind, damage):
    """Every solve is replaced by a damaged one."""
    solve, random = kind.solve, np.random.default_rng(0)

    def bad(self, block, goals, *, again):
        solutions, reached = solve(self, block, goals, again=again)
        return damage(solutions, random), reached

    return mock.patch.object(kind, "solve", bad)


DAMAGES = {
    "none": lambda solutions, random: solutions,
    "short": lambda solutions, random: 0.4 * solutions,
    "noisy": lambda solutions, random: solutions * (1 + 3e-3 * random.standard_normal(solutions.shape)),
    "zero": lambda solutions, random: 0 * solutions,
    "nan": lambda solutions, random: np.nan * solutions,
}


def surveys():
    warnings.simplefilter("ignore")
    operator, ports, receivers = hilly_survey()

    def reduce(solver, **more):
        return bq.reduce(operator, ports, receivers=receivers, frequencies=FREQUENCIES, pole_solver=solver, **more)

    models = {}
    for solver, kind in (("direct", DirectSolver), ("iterative", GridSolver)):
        for name, damage in DAMAGES.items():
            with spoilt(kind, damage):
                models[solver, name] = reduce(solver, max_steps=30 if name == "none" else 6)
    PETSc.Options().setValue("ksp_max_it", 1)
    models["iterative", "one iteration"] = reduce("iterative", max_steps=6)
    with mock.patch.object(native, "available", lambda: False):
        models["direct", "no compiler"] = reduce("direct", rtol=1e-3)
    return models


truth = functools.cache(lambda air=1e-8: direct_transfer(hilly_survey(air=air)[0], SHIFTS, *hilly_survey()[1:]))


@pytest.mark.parametrize("ranks", [1, slow(2), slow(3)])
def test_bounds_hold_at_every_step_whatever_the_solves_do(ranks):
    for (solver, name), model in on_ranks(ranks, surveys)[0].items():
        assert model.info["pole_solver"] == solver
        assert model.converged or name not in ("none", "no compiler")
        if name in ("zero", "nan"):
            assert model.info["stopped"] == "solver"
            assert (np.abs(model.resolvent(SHIFTS).value - truth()) <= model.resolvent(SHIFTS).entry_error).all()
        else:
            assert worst_at_any_step(model, SHIFTS, truth()) <= 1, (solver, name)


def test_a_stalled_solver_says_so_or_gives_way_to_the_other():
    operator, ports, _ = hilly_survey()
    with spoilt(GridSolver, DAMAGES["zero"]), pytest.warns(bq.AccuracyWarning, match="iterative solver has stalled"):
        bq.reduce(operator, ports, frequencies=FREQUENCIES, pole_solver="iterative")
    first = bq.reduce(operator, ports, frequencies=FREQUENCIES).info["pole_solver"]
    with spoilt(GridSolver if first == "iterative" else DirectSolver, DAMAGES["zero"]):
        model = bq.reduce(operator, ports, frequencies=FREQUENCIES)
    assert model.converged and model.info["pole_solver"] != first and "stalled" in model.info["notes"][-1]


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_air_of_any_resistivity(solver):
    """Magnetic fields, and electric ones in the ground, hardly depend on it."""
    operator, ports, receivers = hilly_survey(air=1e-16)
    model = bq.reduce(
        operator, ports, receivers=receivers[1::2], frequencies=FREQUENCIES, rtol=1e-7, pole_solver=solver
    )
    assert model.converged
    np.testing.assert_allclose(model.resolvent(SHIFTS[1:3]).value, truth()[1:3, [0, 1, 3, 5, 7]], rtol=1e-3)


def test_air_costs_the_solves_no_digits():
    """Rounding that left a charge in the air would raise their floor with its resistivity."""
    operator, ports, _ = hilly_survey(air=1e-12)
    model = bq.reduce(operator, ports[:1], frequencies=FREQUENCIES, steps=6, pole_solver="iterative")
    assert reduction_of(model).projections[0].errors.max() < 1e-12


def test_late_times_of_a_passive_coil():
    grid = bq.Grid.padded([32, 32, 32], 10.0, 14, growth=1.5)
    operator = bq.Maxwell3D(grid, bq.Medium(1e-3, [bq.Layer(1e-8, bottom=0)]))
    loop = bq.Loop([[-20, -20, 0], [20, -20, 0], [20, 20, 0], [-20, 20, 0]])
    coils = [bq.MagneticDipole([x, 0, 0], "z") for x in (0, 5, 10)]
    model = bq.reduce(operator, [loop], receivers=coils, times=[1e-5, 1e-3], entry_rtol=1e-3)
    late = (1e-3 * 4e-7 * np.pi) ** 1.5 / (20 * np.pi**1.5 * 1e-3**2.5)  # over a half-space
    assert model.converged and model.transient([1e-3]).value[0, 1, 0] == pytest.approx(late, rel=0.012)


def diffusion_models():
    return [
        bq.reduce(*diffusion_case(), shifts=[0.01, 1j], times=[5], pole_solver=one) for one in ("direct", "iterative")
    ]


@pytest.mark.parametrize("ranks", [1, slow(3)])
def test_diffusion(ranks):
    matrix, ports = as_matrices(*diffusion_case())
    for model in on_ranks(ranks, diffusion_models)[0]:
        assert model.converged and worst_at_any_step(model, [0.01, 1j], transfer(matrix, ports, [0.01, 1j])) <= 1
        assert_bounded(model.exp([5]), spectral(matrix, ports, decays([5])))


def ubc_model(mesh, cells, solver, damage="none"):
    warnings.simplefilter("ignore")
    grid = bq.read_mesh(DATA / "meshes" / mesh)
    sigma = bq.read_model(DATA / "meshes" / cells, grid)
    i, j = (count // 2 for count in grid.shape[:2])
    k = np.flatnonzero(sigma[i - 4 : i + 4, j].min(axis=0) > 1e-6).max()
    (x, y, z), operator = grid.centres, bq.Maxwell3D(grid, sigma)
    ports = [bq.ElectricDipole([x[i - 2], y[j], z[k - 1]], "x"), bq.MagneticDipole([x[i + 2], y[j], z[k + 2]], "z")]
    with spoilt(GridSolver, DAMAGES[damage]):
        steps = {} if damage == "none" else {"max_steps": 4}
        return bq.reduce(operator, ports, frequencies=[30, 1000], times=[1e-3], pole_solver=solver, rtol=1e-5, **steps)


def worst_disagreement(one, other):
    """The largest difference over the sum of the bounds: each step of one against the other's same and last."""
    worst = 0.0
    for query in Request(frequencies=[30, 1000], times=[1e-3]).queries(conversion_of_model(one)):
        for steps in range(1, one.steps + 1):
            ours = reduction_of(one.truncated(steps)).answer(query)
            for theirs in (
                reduction_of(other.truncated(min(count, other.steps))).answer(query) for count in (steps, 999)
            ):
                worst = max(worst, (abs(ours.centre - theirs.centre) / (ours.entry_error + theirs.entry_error)).max())
    return worst


@needs_data
def test_a_real_model_with_topography_agrees_between_the_solvers():
    files = ("dcip3d_v5p0_mesh.msh", "trueModel.con")
    direct = ubc_model(*files, "direct")
    for ranks, damage in ((2, "none"), (1, "noisy"), (3, "short")):
        iterative = on_ranks(ranks, ubc_model, *files, "iterative", damage)[0]
        assert direct.converged and (iterative.converged or damage != "none")
        assert worst_disagreement(iterative, direct) <= 1
