import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import blockquad as bq
from blockquad import Box, Layer, Medium
from plain_grids import rough_grid

CUBES = bq.Grid(3 * [np.full(4, 100.0)], [-200, -200, -400])


def cells(grid, medium):
    medium, index = Medium.on(grid, medium), np.ix_(*map(np.arange, grid.shape))
    return np.array([np.broadcast_to(medium.at(grid, axis, index), grid.shape) for axis in range(len(index))])


def test_a_thin_layer_is_in_parallel_along_itself_and_in_series_across():
    found = cells(CUBES, Medium(1, [Layer(100, top=-130, bottom=-170)], resistivity=True, blend=True))[:, 1, 2]
    np.testing.assert_allclose(found[:, 2], [0.604, 0.604, 1 / 40.6])
    assert (found[:, [0, 1, 3]] == 1).all()


def test_layers_that_meet_inside_a_cell_leave_none_of_the_background():
    layers = [Layer(2, top=-150), Layer(8, bottom=-150)]
    np.testing.assert_allclose(cells(CUBES, Medium(1e-3, layers, blend=True))[:, 0, 0, 2], [5, 5, 3.2])


def test_the_corner_of_a_box():
    found = cells(CUBES, Medium(1, [Box(5, x=(50, 300), y=(75, 300), z=(-500, -390))], blend=True))[:, 2, 2, 0]
    shares = np.array([0.5, 0.25, 0.1])
    np.testing.assert_allclose(found, 1 + shares.prod() / shares * (1 / (shares / 5 + 1 - shares) - 1))


@pytest.mark.parametrize("dip", [0, 7])
def test_the_air_in_a_cell_does_not_cut_it_off(dip):
    found = cells(CUBES, Medium(0.01, [Layer(1e-8, bottom=-140, dip=dip)], blend=True))
    assert np.array_equal(found[0], found[2]) and abs(found[2, 1:3, 0, 2].mean() - 0.006) < 1e-8


def test_a_face_on_a_boundary_changes_nothing_in_utm():
    grid = bq.Grid(3 * [np.full(4, 33.3)], [512345.6, 6123456.7, -99.9])
    box = Box(1e-14, x=(512378.9, 512412.2), y=(6123490, 6123556.6), z=(-66.6, -33.3))
    assert np.array_equal(cells(grid, Medium(1, [box], blend=True)), cells(grid, Medium(1, [box])))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_the_means_are_those_of_a_fine_sample(seed):
    """For any dip, the three axes together have two parts of the plain mean and one of the harmonic."""
    random, grid = np.random.default_rng(seed), rough_grid((3, 3, 3), seed)
    attitude = {"dip": random.choice([0, 1e-3, 20, -50, 88]), "azimuth": random.choice([0, 90, 37])}
    faces = np.sort(random.uniform(-2, 2, (2, 2))) / np.cos(np.radians(attitude["dip"]))
    layers = [
        Layer(value, bottom=low, top=high, **attitude) for value, (low, high) in zip((3, 0.5), faces, strict=True)
    ]
    background = random.uniform(1, 2, grid.shape)
    fine = bq.Grid([np.repeat(h / 40, 40) for h in grid.widths], grid.origin)
    sample = cells(fine, Medium(np.kron(background, np.ones((40, 40, 40))), layers))[0].reshape(3, 40, 3, 40, 3, 40)
    expected = 2 * sample.mean(axis=(1, 3, 5)) + 1 / (1 / sample).mean(axis=(1, 3, 5))
    np.testing.assert_allclose(cells(grid, Medium(background, layers, blend=True)).sum(axis=0), expected, rtol=0.04)


def test_a_flat_grid_takes_the_plain_mean():
    grid = bq.Grid(2 * [np.ones(3)], [0, 0])
    np.testing.assert_allclose(cells(grid, Medium(1, [Box(3, x=(1.5, 9), y=(1.5, 9))], blend=True))[0, 1], [1, 1.5, 2])


@pytest.mark.parametrize(
    ("region", "message"),
    [
        (Box(5, z=(-140, -100)), "box 0 covers no cell centre"),
        (Layer(5, top=-130, bottom=-170), "the cells that layer 0 takes have 2.5 times its volume"),
        (Box(5, x=(-40, 140), y=(-40, 140)), "0.309 times its volume"),
        (Layer(5, top=-130, bottom=-170, dip=10), "thinner than a cell"),
    ],
)
def test_a_region_that_the_cells_lose_or_distort_gets_a_warning(region, message, recwarn):
    bq.Maxwell3D(CUBES, Medium(1, [region], blend=True))
    assert not recwarn
    with pytest.warns(bq.AccuracyWarning, match=f"{message}.*blend = true"):
        bq.Maxwell3D(CUBES, Medium(1, [region]))


def test_so_does_one_that_is_upside_down():
    with pytest.warns(bq.AccuracyWarning, match="layer 1 lies outside the grid.*z points up"):
        bq.Maxwell3D(CUBES, Medium(1, [Layer(2, top=-210), Layer(5, bottom=100, top=140)], blend=True))
