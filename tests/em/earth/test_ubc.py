import numpy as np
import pytest
from hypothesis import given, settings

import launch
from blockquad.em.earth.ubc import read_mesh, read_model
from blockquad.errors import InputError
from blockquad.grids.grid import Grid
from saved_files import every_saving, mangled, read_or_refuse, written

MESH = "2 3 4\n-10.5 20 5\n1 2\n3*1.5\n1 2*2 8\n"
GRID = Grid(([1, 2], [1.5] * 3, [8, 2, 2, 1]), (-10.5, 20, -8))
MODEL = "".join(f"{i}{j}{k}.5\n" for j in range(3) for i in range(2) for k in (3, 2, 1, 0))
VALUES = np.fromfunction(lambda i, j, k: 100 * i + 10 * j + k + 0.5, (2, 3, 4))
SHARED = [("dcip3d_v5p0_mesh.msh", "trueModel.con"), ("h3dtd_mesh.txt", "h3dtd_model.con")]


def check_mesh(path):
    grid = read_mesh(path)
    assert [nodes.tolist() for nodes in grid.nodes] == [[-10.5, -9.5, -7.5], [20, 21.5, 23, 24.5], [-8, 0, 2, 4, 5]]


@every_saving
def test_any_saving_gives_the_same_mesh_and_model(tmp_path, save):
    check_mesh(written(tmp_path, save(MESH)))
    assert np.array_equal(read_model(written(tmp_path, save(MODEL)), GRID), VALUES)


@pytest.mark.parametrize(
    "content",
    [
        "! by hand\n" + MESH.replace("\n", " ! so\n"),
        "Mesh of the survey\n" + MESH,
        MESH.replace("1 2*2 8", "1\n2 * 2\n0.8D1"),
        MESH.replace(" ", ","),
        MESH.replace(" ", "\t"),
        MESH.replace(" ", ";").replace(".", ","),
    ],
)
def test_any_spelling_gives_the_same_mesh(tmp_path, content):
    check_mesh(written(tmp_path, content))


@pytest.mark.parametrize(
    "content",
    ["! S/m\nsigma\n" + MODEL, MODEL.replace("\n", " ", 5), MODEL.replace(".", ","), MODEL.replace("\n", "D0,\n")],
)
def test_any_spelling_gives_the_same_model(tmp_path, content):
    assert np.array_equal(read_model(written(tmp_path, content), GRID), VALUES)


REFUSALS = {
    "line 1: expected the numbers of cells": MESH.replace("2 3 4", "2 3"),
    "line 1: declares .* 1 to 1,000,000": MESH.replace("2 3 4", "2 3 1000000000000"),
    "line 2: expected x, y and z": MESH.replace("20 5", "20"),
    r"line 4: makes 4 widths along x \(1 before": MESH.replace("1 2\n", "1\n"),
    "line 4: makes 1000000000000 widths along y": MESH.replace("3*", "1000000000000*"),
    "line 3: '-2' is no width": MESH.replace("1 2\n", "1 -2\n"),
    "line 3: '1,200' is ambiguous": MESH.replace("1 2\n", "1 1,200\n"),
    "ends before width 4 of the 4 along z": MESH.replace(" 8", ""),
    "line 6: '7' follows": MESH + "7\n",
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refused_mesh_names_the_cause(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        read_mesh(written(tmp_path, REFUSALS[cause]))


def test_a_refused_model_names_the_cause(tmp_path):
    for content, cause in {
        MODEL + "1\n": "25 values.* 2 × 3 × 4 = 24 cells",
        "1\nn/a\n" + MODEL: "line 2: 'n/a'",
    }.items():
        with pytest.raises(InputError, match=cause):
            read_model(written(tmp_path, content), GRID)


@settings(max_examples=250)
@given(mangled([MESH.encode()]), mangled([MODEL.encode()]))
def test_mangled_input_raises_only_our_error(tmp_path, mesh, model):
    read_or_refuse(read_mesh, written(tmp_path, mesh))
    values = read_or_refuse(lambda path: read_model(path, GRID), written(tmp_path, model))
    assert values is None or values.shape == GRID.shape


def test_files_that_discretize_wrote(tmp_path):
    discretize = pytest.importorskip("discretize")
    theirs = discretize.TensorMesh([[1, 2, 4], [3, 5], [2, 1, 1, 6]], origin=[10, -20, 30])
    values = np.arange(1.0, 25)
    theirs.write_UBC("mesh.msh", models={"model.con": values}, directory=str(tmp_path))
    grid = read_mesh(tmp_path / "mesh.msh")
    assert all(map(np.array_equal, grid.widths, theirs.h))
    assert np.array_equal(grid.origin, theirs.origin)
    assert np.array_equal(read_model(tmp_path / "model.con", grid), values.reshape(grid.shape, order="F"))


@launch.needs_data
@pytest.mark.parametrize("mesh, model", SHARED)
def test_public_meshes_equal_those_of_discretize(mesh, model):
    theirs = pytest.importorskip("discretize").TensorMesh.read_UBC(str(launch.DATA / "meshes" / mesh))
    grid, model = read_mesh(launch.DATA / "meshes" / mesh), str(launch.DATA / "meshes" / model)
    assert all(map(np.array_equal, grid.widths, theirs.h))
    np.testing.assert_allclose(grid.origin, theirs.origin, rtol=1e-14)
    assert np.array_equal(read_model(model, grid), theirs.read_model_UBC(model).reshape(theirs.shape_cells, order="F"))


@launch.needs_data
@pytest.mark.parametrize(
    "files, shape, counts",
    [(SHARED[0], (26, 26, 23), [4172, 11312, 64]), (SHARED[1], (52, 52, 42), [43264, 69128, 1176])],
)
def test_public_models_have_their_air_on_top(files, shape, counts):
    values = read_model(launch.DATA / "meshes" / files[1], read_mesh(launch.DATA / "meshes" / files[0]))
    assert values.shape == shape
    assert [np.count_nonzero(values == value) for value in (1e-8, 1e-3, 0.1)] == counts
    assert (np.diff((values == 1e-8).astype(int), axis=2) >= 0).all()
