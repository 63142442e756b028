import numpy as np
import pytest
import scipy.sparse as sp

from blockquad.em.discretisation.dc import dc_response
from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.survey.ports import ElectricDipole, Loop, MagneticDipole, Wire
from blockquad.grids.grid import Grid
from blockquad.grids.operator import GridOperator
from blockquad.runtime import PETSc
from launch import on_ranks
from plain_grids import direct_fields, plain_maxwell, refined_solve, rough_grid

pytestmark = pytest.mark.filterwarnings("ignore::blockquad.errors.AccuracyWarning")

PORTS = [
    MagneticDipole([0.3, -0.2, 0.6], [20, 50]),
    ElectricDipole([-0.4, 0.3, -1.1], [70, -15]),
    Loop([[-0.4, -1, 0], [0.4, -1, 0], [0.3, 1.2, 0.4], [-0.4, 1, 0]]),
    Wire([[-0.3, -1.5, 0], [0.2, 0.1, 0], [0.4, 1.4, -0.3]]),
    ElectricDipole([0.1, 1.0, 1.5], "x"),
]


def medium(name):
    """A grid and σ along its three axes."""
    shape = (2, 6, 7) if name == "thin" else (9, 10, 12)
    grid = Grid.padded(shape, 1.0, 3, growth=9) if name in ("stretched", "air") else rough_grid(shape)
    sigmas = 10 ** np.random.default_rng(1).uniform(-2, 1, (3, *shape))
    if name == "air":
        sigmas[..., 6:] = 1e-8
        sigmas[:, :3, :, 4:] = 1e-8
    return grid, list(sigmas)


NAMES = ["rough", "stretched", "air", "thin"]


def direct_static(operator, sigmas):
    """The same limit from two refined direct solves: one for the potential, one for the gauged vector potential."""
    curl, faces, mass, gradient = plain_maxwell(operator, sigmas)
    volumes = plain_maxwell(operator, [1, 1, 1])[2]
    electric = np.array([port.kind == "electric" for port in PORTS])
    columns = GridOperator.columns(operator, PORTS).toarray()  # Not grounded, so that a dipole stays in the air.
    weights = columns * np.sqrt(mass)[:, None] * np.where(electric, 1, np.sqrt(operator.mu))
    poisson, exact = gradient.T @ sp.diags(mass) @ gradient, gradient.astype(np.longdouble)
    potential = refined_solve(poisson, lambda x: exact.T @ (mass[:, None] * (exact @ x)), exact.T @ weights)
    field = -(exact @ potential) * electric
    divergence = gradient.T @ sp.diags(volumes)
    nodes = np.einsum("i,j,k", *(dual[1:-1] for dual in operator.grid.duals)).ravel()
    stack, scale = sp.vstack([curl, divergence], format="csr"), np.concatenate([faces * operator.mu, 1 / nodes])
    exact = stack.astype(np.longdouble)
    current = weights + mass[:, None] * field
    vector = refined_solve(
        stack.T @ sp.diags(scale) @ stack, lambda x: exact.T @ (scale[:, None] * (exact @ x)), current
    )
    return np.where(electric[:, None], weights.T @ field, weights.T @ vector).astype(float)


def all_media():
    return [dc_response(Maxwell3D(*medium(name)), PORTS, PORTS) for name in NAMES]


@pytest.fixture(scope="module")
def truths():
    return [direct_static(Maxwell3D(*medium(name)), medium(name)[1]) for name in NAMES]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_error_is_bounded_and_near_rounding(ranks, truths):
    first, *others = on_ranks(ranks, all_media) if ranks > 1 else [all_media()]
    for (value, error), truth in zip(first, truths, strict=True):
        assert (np.abs(value - truth) <= error).all()
        own = np.abs(np.diag(truth))
        assert (np.diag(error) < 1e-11 * own).all()
    for other in others:
        np.testing.assert_array_equal(other, first)


@pytest.mark.parametrize(
    ("options", "unfinished"), [({"pc_type": "gamg"}, False), ({"pc_type": "jacobi", "ksp_max_it": 3}, True)]
)
def test_the_bound_holds_whatever_the_iterative_solver_achieves(options, unfinished, truths):
    database = PETSc.Options("static_")
    for key, setting in options.items():
        database[key] = setting
    try:
        results = all_media()
    finally:
        for key in options:
            del database[key]
    for (value, error), truth in zip(results, truths, strict=True):
        assert (np.abs(value - truth) <= error).all()
    assert (np.abs(results[2][0] - truths[2])[3, 3] > 1e-9 * abs(truths[2][3, 3])) == unfinished


def test_it_is_the_limit_of_the_fields_at_small_shifts():
    grid, sigmas = medium("rough")
    operator = Maxwell3D(grid, sigmas, mu=0.7)
    value, _ = dc_response(operator, PORTS[:4], PORTS[1:])
    np.testing.assert_allclose(value, direct_fields(operator, sigmas, 1e-8, PORTS[:4], PORTS[1:]).real, 1e-5, 1e-8)


def test_closed_forms_in_a_uniform_space():
    operator = Maxwell3D(Grid.padded([36, 36, 36], 10.0, 6, growth=1.8), 0.5)
    sources = [MagneticDipole([0, 0, -50], "z"), ElectricDipole([0, 0, -50], "x")]
    receivers = [MagneticDipole([0, 0, 70], "z"), MagneticDipole([0, 0, 70], "y"), ElectricDipole([0, 0, 70], "x")]
    r = 120
    expected = np.array([[2 / r**3, 0], [0, -1 / r**2], [0, -1 / (0.5 * r**3)]]) / (4 * np.pi)
    np.testing.assert_allclose(dc_response(operator, sources, receivers)[0], expected, rtol=0.03, atol=1e-15)
