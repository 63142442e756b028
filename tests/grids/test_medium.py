import numpy as np
import pytest
from hypothesis import given, strategies as st

from blockquad import Box, Layer, Medium
from blockquad.errors import InputError
from blockquad.grids.grid import Grid

GRID = Grid.padded([4, 5, 6])
MODELS = np.random.default_rng(0).uniform(1, 2, (3, *GRID.shape))
FLAT = np.stack([model.ravel(order="F") for model in MODELS], axis=1)


def cells(conductivity):
    medium, index = Medium.on(GRID, conductivity), np.ix_(*map(np.arange, GRID.shape))
    return np.stack([np.broadcast_to(medium.at(GRID, axis, index), GRID.shape) for axis in range(3)])


@pytest.mark.parametrize(
    ("array", "order"),
    [
        (MODELS[0], [0, 0, 0]),
        (MODELS[0].tolist(), [0, 0, 0]),
        (FLAT[:, 0], [0, 0, 0]),
        (FLAT, [0, 1, 2]),
        (FLAT.ravel(order="F"), [0, 1, 2]),
        (np.moveaxis(MODELS, 0, -1), [0, 1, 2]),
        (list(MODELS), [0, 1, 2]),
        ((FLAT[:, 0], MODELS[2]), [0, 0, 2]),
        (Medium(1 / FLAT, resistivity=True), [0, 1, 2]),
    ],
)
def test_every_form_of_array(array, order):
    np.testing.assert_allclose(cells(array), MODELS[order], rtol=1e-15)


def test_later_regions_win_and_z_points_up():
    medium = Medium(1, [Layer([2, 3], top=0), Box([4, 5, 6], x=(0, np.inf), z=(-1, 1)), Box(9, y=(50, 60))])
    expected = np.ones((3, *GRID.shape))
    expected[..., :3] = np.reshape([2, 2, 3], (3, 1, 1, 1))
    expected[:, 2:, :, 2:4] = np.reshape([4, 5, 6], (3, 1, 1, 1))
    np.testing.assert_array_equal(cells(medium), expected)
    assert Medium.on(GRID, medium).extremes(GRID) == (1, 6)


SPANS = st.lists(st.integers(-7, 7).map(lambda half: half / 2), min_size=2, max_size=2, unique=True).map(sorted)


@given(st.lists(st.tuples(SPANS, SPANS, SPANS), max_size=4), SPANS)
def test_extremes_miss_no_cell(boxes, layer):
    regions = [Box([9, 0.1, 5, 0.3][k], x=x, y=y, z=z) for k, (x, y, z) in enumerate(boxes)]
    medium = Medium(1, [Layer(1.5, bottom=layer[0], top=layer[1]), *regions])
    assert Medium.on(GRID, medium).extremes(GRID) == (cells(medium).min(), cells(medium).max())


def test_a_dipping_layer_descends_towards_its_azimuth():
    sigma = cells(Medium(1, [Layer(2, top=1, bottom=-1, dip=45, azimuth=90)]))[0]
    _, y, z = np.meshgrid(*GRID.centres, indexing="ij")
    np.testing.assert_array_equal(sigma == 2, np.abs(z + y) < 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: 0.0, "conductivity is 0, but must be positive"),
        (lambda: Medium([1, -2], resistivity=True), "resistivity is -2"),
        (lambda: np.where(MODELS[0] == MODELS[0, 1, 2, 3], -100, MODELS[0]), r"-100 in cell \(1, 2, 3\)"),
        (lambda: Medium(1, [Box(0)]), "must be positive"),
        (lambda: np.nan, "finite"),
        (lambda: 1j, "real"),
        (lambda: np.ones(119), "119 values .* 120 cells"),
        (lambda: Medium(1, [Box(1, z=(3, -3))]), "low < high"),
        (lambda: Medium(1, [Layer(1, top=10, bottom=20)]), "z points up"),
        (lambda: Medium(1, [Layer([1, 2], top=0, dip=30)]), "tilt the ports"),
    ],
)
def test_bad_media_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        cells(make())


@pytest.mark.parametrize("medium", [[1, 2], Medium(1, [Layer(2, top=0)]), Medium(1, [Box(2, z=(0, 1))])])
def test_2d_has_no_z_and_no_anisotropy(medium):
    with pytest.raises(InputError, match="2D"):
        Medium.on(Grid.padded([4, 5]), medium)
