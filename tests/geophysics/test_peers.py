"""Small versions of benchmarks/accuracy.py, where the other packages are installed."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest

import blockquad as bq
from blockquad.readers.ubc import read_mesh, read_model
from launch import DATA, ROOT, needs_data

accuracy = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks/accuracy.py")))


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
    sigmas = list(10 ** np.random.default_rng(0).uniform(-2, 0, (3, *grid.shape)))
    sources = [kind([-30, 5, 12], [30, 50]) for kind in (bq.MagneticDipole, bq.ElectricDipole)]
    _, differences = accuracy.against_emg3d(grid, sigmas, sources, accuracy.station([33, -20, -25]), [100])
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
