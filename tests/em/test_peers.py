"""Small versions of benchmarks/accuracy.py, where the other packages are installed."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest

import blockquad as bq
from blockquad.em.earth.ubc import read_mesh, read_model
from launch import DATA, ROOT, needs_data, slow

accuracy = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks/accuracy.py")))


@pytest.mark.slow
@pytest.mark.parametrize("earth", accuracy.EARTHS)
def test_empymod_is_approached_as_the_grid_is_refined(earth):
    pytest.importorskip("empymod")
    stop = {"steps": 15, "pole": "auto"} if "air" in earth else {"steps": 300}
    (_, coarse), (_, fine) = accuracy.against_empymod(accuracy.EARTHS[earth], [40, 20], **stop)
    assert (fine < coarse / 2).all()
    # The differences go as the square of the cell size, so 5% here is within 3% on the benchmark's cells of 13.3 m.
    assert fine[:, 0].max() < 0.03 and fine.max() < 0.05


@needs_data
def test_emg3d_on_a_real_mesh_with_air():
    pytest.importorskip("emg3d")
    grid = read_mesh(DATA / "meshes/dcip3d_v5p0_mesh.msh")
    sigmas = 3 * [read_model(DATA / "meshes/trueModel.con", grid)]
    _, differences = accuracy.against_emg3d(grid, sigmas, *accuracy.mesh_survey(grid), [1000])
    assert differences.max() < 1e-3


def test_emg3d_in_a_tri_axial_medium():
    pytest.importorskip("emg3d")
    grid = bq.Grid.padded([12, 12, 12], 20.0, 3, growth=2)
    sigmas = 10 ** np.random.default_rng(0).uniform(-2, 0, (3, *grid.shape))
    # emg3d interpolates E across jumps, so there are none about the ports.
    sigmas[:, 3:6, 4:8, 5:8] = sigmas[:, 6:9, 3:7, 3:6] = np.reshape([0.1, 0.3, 0.05], (3, 1, 1, 1))
    sources = [kind([-30, 5, 12], [30, 50]) for kind in (bq.MagneticDipole, bq.ElectricDipole)]
    _, differences = accuracy.against_emg3d(grid, list(sigmas), sources, accuracy.station([33, -20, -25]), [100])
    assert differences.max() < 1e-4


def test_a_discretize_mesh_and_model_give_its_own_mass_matrix():
    discretize = pytest.importorskip("discretize")
    random = np.random.default_rng(0)
    mesh = discretize.TensorMesh([random.uniform(1, 2, count) for count in (3, 4, 5)], origin="CCN")
    sigma = random.uniform(1, 9, (mesh.n_cells, 3))
    operator, theirs = bq.Maxwell3D(mesh, sigma), mesh.get_edge_inner_product(sigma).diagonal()
    ours = np.concatenate([operator.edge_mass(axis, np.s_[:, :, :]).ravel(order="F") for axis in range(3)])
    assert np.isfinite(ours).sum() == operator.size
    np.testing.assert_allclose(ours[np.isfinite(ours)], theirs[np.isfinite(ours)], rtol=1e-13)
    np.testing.assert_allclose(operator.grid.nodes[2], mesh.nodes_z, atol=1e-14)
    with pytest.raises(bq.InputError, match="not a TreeMesh"):
        bq.Maxwell3D(discretize.TreeMesh([4, 4, 4], diagonal_balance=False), 1.0)


@pytest.mark.parametrize(
    ("name", "arguments", "limit"),
    [
        slow("sounding", [], 0.007),
        ("airborne", [], 0.018),
        ("seabed", [], 0.006),
        ("reservoir", [0], 0.011),
        slow("reservoir", [10], 0.011),
        slow("reservoir", [25], 0.037),
        slow("reservoir", [45], 0.022),
    ],
)
def test_field_surveys_against_empymod(name, arguments, limit):
    """Each limit lies just above the figure in docs/geophysics.md, which has none for the dip of 25°."""
    pytest.importorskip("empymod")
    surveys = runpy.run_path(str(ROOT / "benchmarks/surveys.py"))
    model, differences = surveys["difference"](surveys[name], *arguments)
    assert model.converged and differences.max() < limit


@pytest.mark.slow
@pytest.mark.parametrize("mapping", ["Resistivity", "LgConductivity"])
def test_an_emg3d_model_and_survey_as_they_are(mapping):
    emg3d = pytest.importorskip("emg3d")
    grid = bq.Grid.padded([16, 16, 16], 20.0, 4, growth=1.8)
    mesh, sigma = emg3d.TensorMesh(grid.widths, grid.origin), np.full(grid.shape, 0.1)
    sigma[6:10, 5:9, 3:6] = 2
    values = [1 / one if mapping == "Resistivity" else np.log10(one) for one in (sigma, sigma / 3)]
    earth = emg3d.Model(mesh, property_x=values[0], property_z=values[1], mapping=mapping)
    sources = [
        emg3d.TxElectricDipole([-60, -20, 5, 5, 3, 3], strength=800),
        emg3d.TxElectricPoint([-50, 10, 5, 30, 10], strength=3),
        emg3d.TxElectricWire([[-60, 0, 0], [-30, 0, 0], [-30, 30, 0]], strength=2),
        emg3d.TxElectricWire([[-60, 0, 0], [-20, 0, 0], [-20, 40, 0], [-60, 0, 0]], strength=5),
        emg3d.TxMagneticDipole([-45, -15, 5, 0, 90], strength=4, length=9),
    ]
    receivers = [emg3d.RxElectricPoint([55, 25, 10, 40, 0]), emg3d.RxMagneticPoint([80, -25, 10, 0, 90], relative=True)]
    model = bq.reduce(earth, emg3d.Survey(sources, receivers, 100.0), entry_rtol=1e-5)
    ours = model.frequency_response([100]).value[0]
    assert model.names[:2] == ("TxED-1", "TxEP-2") and model.names[6] == "RxMP-2 of TxED-1"
    for column, source in enumerate(sources):
        field = emg3d.solve_source(earth, source, 100.0, tol=1e-9, verb=0)
        electric = field.get_receiver(receivers[0], method="linear")
        magnetic = emg3d.get_magnetic_field(earth, field).get_receiver(receivers[1].coordinates_abs(source), "linear")
        np.testing.assert_allclose(ours[[5, 6 + column], column], np.append(electric, -magnetic), rtol=2e-3)
    with pytest.raises(bq.InputError, match="epsilon_r"):
        bq.Maxwell3D(emg3d.Model(mesh, 1.0, epsilon_r=5))
