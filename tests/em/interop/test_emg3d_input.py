"""emg3d's models on another grid, and its wires that close only up to rounding."""

import numpy as np
import pytest

import blockquad as bq
from blockquad.em.interop import emg3d_input

emg3d = pytest.importorskip("emg3d")

COARSE = emg3d.TensorMesh([[300, 100, 200], [250, 350], [200, 100, 100, 200]], origin=(-300, -300, -300))
FINE = emg3d.TensorMesh([np.full(9, 90.0), np.full(7, 70.0), np.full(8, 85.0)], origin=(-400, -250, -330))
RESISTIVITIES = np.random.default_rng(3).uniform(1, 100, (2, *COARSE.shape_cells))
MODEL = emg3d.Model(COARSE, property_x=RESISTIVITIES[0], property_z=RESISTIVITIES[1])


def response(operator):
    ports = [bq.ElectricDipole([-50, 0, 10], "x"), bq.ElectricDipole([60, 20, -30], "z")]
    return bq.reduce(operator, ports, steps=4, pole="none").resolvent([1e6]).value


def test_a_model_is_averaged_onto_the_given_grid_as_emg3d_would():
    level, upright = (emg3d.maps.interpolate(COARSE, 1 / part, FINE, "volume", log=False) for part in RESISTIVITIES)
    operator = bq.Maxwell3D(FINE, MODEL)
    assert operator.grid.shape == FINE.shape_cells
    np.testing.assert_allclose(response(operator), response(bq.Maxwell3D(FINE, [level, level, upright])), rtol=1e-9)


def test_a_model_on_its_own_grid_is_unchanged():
    model = MODEL.interpolate_to_grid(FINE)
    assert np.array_equal(response(bq.Maxwell3D(FINE, model)), response(bq.Maxwell3D(model)))


def test_nothing_that_comes_with_a_model_is_dropped():
    with pytest.raises(bq.InputError, match="has its own conductivity"):
        bq.Maxwell3D(MODEL, 0.1)
    with pytest.raises(bq.InputError, match="outside the model: along x"):
        bq.Maxwell3D(emg3d.TensorMesh(FINE.h, origin=(5e5, 0, 0)), MODEL)
    with pytest.raises(bq.InputError, match="relative receiver"):
        emg3d_input.ports_of([emg3d.RxElectricPoint([5, 0, 0, 0, 0], relative=True)], None)


def ring(centre, turn=2 * np.pi, dtype=float):
    angles = np.linspace(0, turn, 13, dtype=dtype)
    return np.column_stack([40 * np.cos(angles), 40 * np.sin(angles), np.zeros(13)]) + centre


@pytest.mark.parametrize("points", [ring([0, 0, 0]), ring([5e5, 6e6, 0]), ring([0, 0, 0], dtype=np.float32)])
def test_a_wire_that_closes_up_to_rounding_is_a_loop(points):
    [port], _ = emg3d_input.ports_of([emg3d.TxElectricWire(points, strength=3)], None)
    assert port == bq.Loop(points[:-1], current=3)


def test_a_wire_with_a_real_gap_stays_open():
    [port], _ = emg3d_input.ports_of([emg3d.TxElectricWire(ring([0, 0, 0], turn=6.28))], None)
    assert isinstance(port, bq.Wire)


def test_our_own_wire_warns_if_it_is_all_but_closed():
    with pytest.warns(bq.AccuracyWarning, match="make it a loop"):
        bq.Wire(ring([0, 0, 0]))
