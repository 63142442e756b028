"""Our simulation beside SimPEG's own, and the manual's inversion."""

import runpy
import warnings

import numpy as np
import pytest
import scipy.sparse

import blockquad as bq
from blockquad.grids.medium import MU0
from launch import ROOT, slow

simpeg = pytest.importorskip("simpeg")
# The meshes are rough, to be quick. Any other doubt about the accuracy fails a test.
pytestmark = pytest.mark.filterwarnings(
    "error::blockquad.AccuracyWarning", "ignore:the grid is too (coarse|small):blockquad.AccuracyWarning"
)

import discretize  # noqa: E402
from simpeg.electromagnetics import frequency_domain as fdem, time_domain  # noqa: E402

from blockquad.simpeg import Simulation  # noqa: E402

LEVEL, UPRIGHT = [(25, 4, -1.75), (25, 8), (25, 4, 1.75)], [(25, 3, -1.6), (25, 7), (25, 5, 1.6)]
MESH = discretize.TensorMesh([LEVEL, LEVEL, UPRIGHT], origin=["C", "C", -100 - 25 * (1.6 + 1.6**2 + 1.6**3)])
EARTH = MESH.cell_centers[:, 2] < 0
MAPPING = simpeg.maps.ExpMap(MESH) * simpeg.maps.InjectActiveCells(MESH, EARTH, np.log(1e-8))
MODEL = np.log(np.where(np.linalg.norm(MESH.cell_centers[EARTH] - [10, 0, -70], axis=1) < 35, 1.0, 0.1))
BOTH = ("real", "imag")
SECONDARY = np.r_[0:4, 10:14]
"""The places of the secondary fields among the data of `survey`."""


def survey():
    stations, Rx = np.array([[62.5, 12.5, 50], [37.5, -62.5, 50]]), fdem.receivers
    secondary = [Rx.PointMagneticFluxDensitySecondary(stations, "z", part) for part in BOTH]
    electric = [Rx.PointElectricField([[62.5, 25, -25]], "x", part) for part in BOTH]
    total = [Rx.PointMagneticField(stations, "y", part) for part in BOTH]
    wire = np.array([[-75.0, 0, 0], [-25, 0, 0]])
    return fdem.Survey(
        [
            fdem.sources.MagDipole(secondary, 500, location=[-37.5, 12.5, 50], moment=3),
            fdem.sources.LineCurrent(electric + total, 100, location=wire, current=-2),
            fdem.sources.CircularLoop(secondary, 500, location=[0, 0, 25], radius=60, current=2, n_turns=3),
            fdem.sources.LineCurrent(electric, 500, location=wire),
        ]
    )


def data_and_change(simulation, model, earth):
    """The data, and their derivative along a smooth change of the model, as two rows."""
    change = np.exp(-np.sum((simulation.mesh.cell_centers[earth] - [0, 0, -50]) ** 2, axis=1) / 60**2)
    fields = simulation.fields(model)
    return np.array([simulation.dpred(model, fields), simulation.Jvec(model, change, fields)])


def survey_on_the_mesh(mesh):
    """That of `survey` with total fields. The dipole and the loop are currents on the mesh, as ours are."""
    dipole, wire, loop, other_wire = survey().source_list
    stations = dipole.receiver_list[0].locations
    total = [fdem.receivers.PointMagneticFluxDensity(stations, "z", part) for part in BOTH]
    weights = mesh.get_interpolation_matrix(dipole.location[None], "faces_z").toarray().ravel()
    magnetisation = dipole.moment * weights / mesh.get_face_inner_product().diagonal()
    angles = np.linspace(0, 2 * np.pi, 201)
    circle = loop.location + loop.radius * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    return fdem.Survey(
        [
            fdem.sources.RawVec_m(total, 500, -2j * np.pi * 500 * MU0 * magnetisation),
            wire,
            fdem.sources.LineCurrent(total, 500, location=circle, current=loop.current * loop.n_turns),
            other_wire,
        ]
    )


@pytest.mark.slow
def test_the_data_and_their_derivatives_are_simpegs_own():
    """Datum by datum. The two codes have different boundary conditions, so the boundary is far away."""
    level = [(25, 4, -3), (25, 8), (25, 4, 3)]
    mesh = discretize.TensorMesh([level, level, [(25, 3, -3), (25, 7), (25, 4, 3)]], origin=["C", "C", -1075])
    earth = mesh.cell_centers[:, 2] < 0
    mapping = simpeg.maps.ExpMap(mesh) * simpeg.maps.InjectActiveCells(mesh, earth, np.log(1e-8))
    model = np.log(np.where(np.linalg.norm(mesh.cell_centers[earth] - [10, 0, -70], axis=1) < 35, 1.0, 0.1))
    ours = Simulation(mesh, survey(), sigmaMap=mapping, solver_options={"entry_rtol": 1e-7})
    theirs = fdem.Simulation3DElectricField(mesh, survey=survey_on_the_mesh(mesh), sigmaMap=mapping)
    expected = data_and_change(theirs, model, earth)
    coils = fdem.Survey(survey_on_the_mesh(mesh).source_list[::2])
    expected[0, SECONDARY] -= fdem.Simulation3DElectricField(mesh, survey=coils, sigma=1e-8).dpred()
    found = data_and_change(ours, model, earth)
    np.testing.assert_allclose(found[0], expected[0], rtol=0.005)
    np.testing.assert_allclose(found[1], expected[1], rtol=0.007)


@pytest.mark.slow
def test_simpegs_own_dipole_and_loop_mean_the_same():
    """Their primary field is in closed form and ours is on the mesh, which on cells of 25 m makes up to 10%."""
    coils = fdem.Survey(survey().source_list[::2])
    found = data_and_change(Simulation(MESH, coils, sigmaMap=MAPPING), MODEL, EARTH)
    expected = data_and_change(fdem.Simulation3DElectricField(MESH, survey=coils, sigmaMap=MAPPING), MODEL, EARTH)
    np.testing.assert_allclose(found, expected, rtol=0.1)


@pytest.mark.parametrize("name", ["sigmaMap", slow("rhoMap")])
def test_the_derivatives_through_a_map(name):
    mapping = MAPPING if name == "sigmaMap" else simpeg.maps.ReciprocalMap(MESH) * MAPPING
    simulation = Simulation(MESH, survey(), **{name: mapping}, solver_options={"entry_rtol": 1e-7})
    v = np.random.default_rng(0).uniform(0, 1, len(MODEL))
    up, down = (simulation.dpred(MODEL + step * v) for step in (0.01, -0.01))
    change, size = simulation.Jvec(MODEL, v), np.abs(up - down)
    np.testing.assert_allclose(change, (up - down) / 0.02, rtol=0.01)
    rows = np.array([simulation.Jtvec(MODEL, w) for w in np.diag(1 / size)])
    np.testing.assert_allclose(rows @ v, change / size, rtol=1e-8)
    np.testing.assert_allclose(
        simulation.getJtJdiag(MODEL, scipy.sparse.diags(1 / size)), (rows**2).sum(axis=0), rtol=1e-6
    )
    assert simulation.fields(MODEL) is simulation.fields(MODEL.copy())


def test_a_total_field_has_the_true_primary():
    Rx = fdem.receivers.PointMagneticField
    receivers = [Rx([[8, 0, 0]], axis, "real", use_source_receiver_offset=True) for axis in "zy"]
    source = fdem.sources.MagDipole(receivers, 1, location=[0, 0, 50], moment=2)
    found = Simulation(MESH, fdem.Survey([source]), sigma=MAPPING * MODEL, forward_only=True).dpred()
    np.testing.assert_allclose(found, [-2 / (4 * np.pi * 8**3), 0], rtol=1e-6, atol=1e-10)


def test_what_is_not_supported_is_refused_by_name():
    def with_receiver(receiver):
        return fdem.Survey([fdem.sources.MagDipole([receiver], 1)])

    here = [[1, 2, 3]]
    for unknown, name in [
        (time_domain.Survey([]), "time_domain.Survey"),
        (fdem.Survey([fdem.sources.RawVec_e([], 1, np.ones(3))]), "RawVec_e"),
        (with_receiver(fdem.receivers.PointCurrentDensity(here)), "PointCurrentDensity"),
        (with_receiver(fdem.receivers.PointMagneticField(here, component="both")), "component 'both'"),
    ]:
        with pytest.raises(bq.InputError, match=f"{name}.* not supported"):
            Simulation(MESH, unknown, sigmaMap=MAPPING)
    with pytest.raises(bq.InputError, match="not a TreeMesh"):
        Simulation(discretize.TreeMesh([4, 4, 4], diagonal_balance=False), survey())


def small_mesh(width=20):
    return discretize.TensorMesh(3 * [[(width, 3, -3), (width, 4), (width, 3, 3)]], "CCC")


SMALL = small_mesh()
SIGMA = np.where(SMALL.cell_centers[:, 2] < 0, 0.05, 1e-8)


def coils(hertz=1000):
    receivers = [fdem.receivers.PointMagneticFieldSecondary([[10, 10, 20]], "z", part) for part in BOTH]
    return fdem.Survey([fdem.sources.MagDipole(receivers, hertz, location=[-10, 10, 20])])


def small(**keywords):
    return Simulation(**({"mesh": SMALL, "survey": coils(), "sigma": SIGMA} | keywords))


def warnings_of(function):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bq.AccuracyWarning)
        function()
    return [str(record.message) for record in caught if record.category is bq.AccuracyWarning]


@pytest.mark.parametrize("forward_only", [False, True])
def test_each_warning_of_the_run_arrives_once(forward_only):
    simulation = small(sigma=1000 * SIGMA, forward_only=forward_only, solver_options={"max_steps": 2})
    texts = warnings_of(simulation.dpred)
    assert sum("too coarse" in text for text in texts) == 1
    assert len(texts) == len(set(texts)) > 1


def test_a_note_arrives_once_for_a_survey():
    aloft = fdem.receivers.PointElectricField([[30, 0, 15]], "x", "real")
    wire = fdem.sources.LineCurrent([aloft], 1000, location=np.array([[-40.0, 0, 0], [-20, 0, 0]]))
    simulation = small(survey=fdem.Survey([wire]))
    [note] = [text for text in warnings_of(simulation.dpred) if "moved" in text]
    assert "source_list[0].receiver_list[0]" in note
    simulation.sigma = 1.1 * SIGMA
    assert note not in warnings_of(simulation.dpred)


def test_solver_options_are_laid_over_the_defaults():
    for options, tolerance in [({"max_steps": 500}, 1e-4), ({"entry_rtol": 1e-6}, 1e-6)]:
        assert small(solver_options=options).fields().jacobian.model.info["entry_rtol"] == tolerance
    assert small(solver_options={"steps": 3}).fields().jacobian.model.steps == 3


@pytest.mark.parametrize(
    "change",
    [
        {"mesh": small_mesh(25)},
        {"survey": coils(700)},
        {"sigma": 1.5 * SIGMA},
        {"solver_options": {"steps": 2}},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_property_set_after_a_run_is_used(change):
    simulation = small()
    before = simulation.dpred()
    for name, value in change.items():
        setattr(simulation, name, value)
    np.testing.assert_allclose(simulation.dpred(), small(**change).dpred(), rtol=1e-9)
    assert not np.allclose(simulation.dpred(), before, rtol=1e-4, atol=0)


def test_changes_in_place_are_seen():
    simulation = small(sigma=SIGMA.copy())
    simulation.dpred()
    simulation.sigma[:] = 1.5 * SIGMA
    np.testing.assert_allclose(simulation.dpred(), small(sigma=1.5 * SIGMA).dpred(), rtol=1e-9)
    simulation.solver_options["steps"] = 3
    assert simulation.fields().jacobian.model.steps == 3


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("mu", 2e-6, "permeability is that of free space"),
        ("mui", np.full(SMALL.n_cells, 5e5), "permeability is that of free space"),
        ("muMap", simpeg.maps.IdentityMap(), "permeability is that of free space"),
        ("permittivity", 1e-10, "no displacement currents"),
        ("mesh", discretize.TensorMesh([4, 4]), "3 axes"),
        ("sigmamap", MAPPING, "did you mean sigmaMap"),
        ("rtol", 1e-3, "give it in solver_options"),
    ],
)
def test_what_cannot_be_used_is_refused_at_first_and_later(name, value, message):
    with pytest.raises(bq.InputError, match=message):
        small(**{name: value})
    with pytest.raises(bq.InputError, match=message):
        setattr(small(), name, value)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (
            {"sigma": None, "sigmaMap": simpeg.maps.ComplexMap(SMALL), "model": np.tile(SIGMA, 2)},
            "complex conductivity",
        ),
        ({"sigma": np.tile(SIGMA, 3)}, "no anisotropy"),
        ({"solver_options": {"frequencies": [5]}}, "cannot set frequencies"),
        ({"solver_options": {"entry_tol": 1e-3}}, "did you mean entry_rtol"),
    ],
)
def test_a_run_refuses_what_it_would_drop(keywords, message):
    with pytest.raises(bq.InputError, match=message):
        small(**keywords).dpred()


def test_simpegs_usual_keywords_and_shapes_change_nothing():
    expected = small().dpred()
    usual = small(sigma=SIGMA[:, None], mu=4e-7 * np.pi, verbose=False, storeJ=True, solver=None, solver_opts={})
    np.testing.assert_allclose(usual.dpred(), expected, rtol=1e-9)
    with pytest.warns(UserWarning, match="solver has no effect"):
        small(solver=simpeg.utils.get_default_solver())


def test_a_map_that_has_no_size():
    simulation = small(sigma=None, sigmaMap=simpeg.maps.IdentityMap())
    rows = np.array([simulation.Jtvec(SIGMA, w) for w in np.eye(2)])
    np.testing.assert_allclose(rows @ SIGMA, simulation.Jvec(SIGMA, SIGMA), rtol=1e-8)
    np.testing.assert_allclose(simulation.getJtJdiag(SIGMA), (rows**2).sum(axis=0), rtol=1e-6)


@pytest.mark.slow
def test_the_tiny_inversion_fits_its_data_and_finds_the_conductor(tmp_path):
    example = runpy.run_path(str(ROOT / "docs/inversion.py"))
    mesh, sigma, misfit = example["invert"](tiny=True)
    centre, block = example["centre_of"](mesh, sigma), example["BLOCK"]
    assert misfit < 1.1 and sigma.max() > 0.015 and ((block[:, 0] < centre) & (centre < block[:, 1])).all()
    example["picture"](mesh, sigma).savefig(tmp_path / "picture.png", dpi=30)
