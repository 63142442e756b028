"""Topography, electrodes, interfaces and the shapes of loops, each against a closed form or a simpler survey."""

import numpy as np
import pytest

import blockquad as bq
from blockquad.em.earth.ground import placed
from blockquad.em.survey.primary import primary
from blockquad.model import ports_of
from launch import blockquad, slow

GRID = bq.Grid.padded([26, 18, 22], [50.0, 50, 20], 7, growth=1.7)
SLOPE = bq.Layer(1e8, bottom=0, dip=5)


def land(*regions, **options):
    return bq.Maxwell3D(GRID, bq.Medium(100, regions, resistivity=True, **options))


def coupling(operator, source, receiver, hertz=1):
    model = bq.reduce(operator, [source], receivers=[receiver], frequencies=[hertz], entry_rtol=1e-5)
    return model, model.frequency_response([hertz]).value[0, 1, 0]


def on_the_slope(x):
    return [x, 0, -x * np.tan(np.radians(5))]


@pytest.mark.parametrize(("blend", "limit"), [(False, 0.12), (True, 0.05)])
def test_wires_on_a_slope_read_the_half_space(blend, limit):
    wires = [bq.Wire([on_the_slope(x), on_the_slope(x + 100)]) for x in (-270, 105)]
    model, found = coupling(land(SLOPE, blend=blend), *wires)
    assert abs(found / (100 / (2 * np.pi * 1e4) * (1 / 275 + 1 / 475 - 2 / 375)) - 1) < limit
    assert any("moved down to the ground" in note for note in model.info["notes"]) != blend


@pytest.mark.parametrize("x", [slow(-255), -210, slow(-160), -140, slow(-110)])
def test_so_do_dipoles_wherever_they_lie_among_its_steps(x):
    dipoles = [bq.ElectricDipole([at, 0], [0, -5], height=0) for at in (x, x + 400)]
    for blend, limit in ((False, 0.45), (True, 0.1)):  # At the brink of a step, the cells' shape is the error.
        assert abs(coupling(land(SLOPE, blend=blend), *dipoles)[1] / (100 / (np.pi * 400**3)) - 1) < limit


def test_a_height_is_above_the_ground_that_the_cells_have():
    coils = [bq.MagneticDipole([x, 10], "z", height=30) for x in (-275, -25, 225)]
    steps, smooth = (placed(land(SLOPE, blend=blend), coils, "port")[0] for blend in (False, True))
    np.testing.assert_allclose([coil.at[2] for coil in steps], [50, 30, 10], atol=1e-9)
    np.testing.assert_allclose(
        [coil.at[2] - 30 for coil in smooth], [on_the_slope(c.at[0])[2] for c in coils], atol=0.5
    )


def test_what_is_left_in_the_air_and_what_is_refused():
    flat = land(bq.Layer(1e8, bottom=0))
    sensors = [bq.ElectricDipole([0, 0, z], axis) for z, axis in ((5, "z"), (70, "x"), (35, "x"), (-5, "x"))]
    found, notes = placed(flat, sensors, "receiver")
    np.testing.assert_allclose([sensor.at[2] for sensor in found], [5, 70, 0, -5], atol=1e-9)
    assert "receiver 0 and receiver 1: in the air" in notes[0] and "by at most 35 m" in notes[1]
    for operator, port, role, message in [
        (
            flat,
            bq.Wire([[0, 0, 0], [90, 0, 45]], name="Tx"),
            "port",
            r"Tx has an electrode in the air: \[90, 0, 45\] is 45 m",
        ),
        (flat, bq.Wire([[0, 0, 0], [90, 0, 45]]), "receiver", "height = 0"),
        (flat, bq.Wire([[0, 0, 10], [0, 0, 30]]), "port", "both its electrodes over one spot"),
        (flat, bq.Wire([[0, 0, 0], [90, 0, 0]], current=2), "receiver", "only listens"),
        (flat, bq.MagneticDipole([1e6, 0], "z", height=0), "port", "outside the grid"),
        (land(), bq.MagneticDipole([0, 0], "z", height=0), "port", "the model has no ground"),
    ]:
        with pytest.raises(bq.InputError, match=message):
            placed(operator, [port], role)


def test_resistive_rock_is_no_air():
    granite = bq.Maxwell3D(GRID, bq.Medium(1e5, [bq.Box(1, x=(-50, 50), y=(-50, 50), z=(-60, -20))], resistivity=True))
    wire = bq.Wire([[0, 0, 70], [90, 0, 70]])
    assert placed(granite, [wire], "port") == ([wire], [])


@pytest.mark.parametrize("ranks", [1, slow(3)])
def test_a_model_file_in_utm_with_inactive_cells_and_a_table_of_stations(ranks, tmp_path):
    grid, shift = bq.Grid.padded([12, 9, 10], 33.3, 2, growth=2), np.array([512345.6, 6123456.7, 1200.1])
    x, _, z = np.meshgrid(*grid.centres, indexing="ij")
    is_air = z > 0.3 * x
    marks = np.resize([-100, 0, np.nan], grid.shape)
    lines = [grid.shape, np.array([grid.origin[0], grid.origin[1], grid.nodes[2][-1]]) + shift, *grid.widths]
    (tmp_path / "mesh.msh").write_text("\n".join(" ".join(map(str, line)) for line in lines))
    np.savetxt(tmp_path / "model.con", np.where(is_air, marks, 0.02)[:, :, ::-1].transpose(1, 0, 2).ravel())
    stations, corners = np.array([[60.5, 10], [90, -20.25]]), np.array([[-90, -30], [-20, -30], [-20, 40]])
    rows = [
        f"{name};{x};{y}".replace(".", ",") for name, (x, y) in zip(("007", "=A1"), stations + shift[:2], strict=True)
    ]
    (tmp_path / "stations.csv").write_text("\r\n".join(["Station;EASTING;Northing (m)", *rows]), "utf-16")
    (tmp_path / "utm.toml").write_text(
        f"""operator.kind = "maxwell3d"
        grid.file = "mesh.msh"
        conductivity = {{file = "model.con", inactive = [-100, 0, nan]}}
        port = [{{kind = "magnetic", points = {(corners + shift[:2]).tolist()}, height = 2, current = 800}}]
        receiver = [{{kind = "electric", direction = "x", file = "stations.csv", height = 0}}]
        evaluate.frequencies = [1000]
        solver.entry_rtol = 1e-7"""
    )
    assert blockquad("run", "utm.toml", ranks=ranks, cwd=tmp_path).returncode == 0
    model, loop = bq.load(tmp_path / "utm.h5"), bq.Loop(corners, height=2)
    sensors = [bq.ElectricDipole(at, "x", height=0) for at in stations]
    near = bq.reduce(
        bq.Maxwell3D(grid, np.where(is_air, 1e-8, 0.02)), [loop], receivers=sensors, frequencies=[1e3], entry_rtol=1e-7
    )
    expected = 800 * ports_of(near)[0].area * near.frequency_response([1000]).value
    assert model.names == ("0", "007", "=A1")
    np.testing.assert_allclose(model.frequency_response([1000]).value, expected, rtol=1e-6)
    refused = blockquad("run", "utm.toml", "--set", "conductivity.inactive=[-100, NaN]", ranks=ranks, cwd=tmp_path)
    assert (
        refused.returncode == 2 and "is 0 in cell (" in refused.stderr and "inactive = [-100, nan, 0]" in refused.stderr
    )


@pytest.mark.parametrize("bad", [-100, 0, np.nan, np.inf])
def test_inactive_cells_of_an_array(bad):
    values = np.full(GRID.shape, 50.0)
    values[3, 4, 12:] = bad
    with pytest.raises(bq.InputError, match=rf"resistivity is {bad:g} in cell \(3, 4, 12\).*inactive = \[{bad:g}\]"):
        bq.Maxwell3D(GRID, bq.Medium(values, resistivity=True))
    medium = bq.Maxwell3D(GRID, bq.Medium(values, resistivity=True, inactive=bad)).medium
    assert medium.extremes(GRID) == (1e-8, 0.02) and np.array_equal(values[3, 4, 12], bad, equal_nan=True)


@pytest.mark.parametrize(("contrast", "face", "blend"), [(0.1, 0, False), (30, 0, False), (0.1, 4, True)])
@pytest.mark.parametrize("axis", [slow(0), 2])
def test_the_normal_field_on_both_sides_of_a_jump(contrast, face, blend, axis):
    """At DC an image gives it. The sensor as a source must give the same, by reciprocity."""
    grid, normal, along = bq.Grid.padded([32, 32, 32], 10.0, 8, growth=1.5), np.eye(3)[axis], np.eye(3)[1]
    operator = bq.Maxwell3D(grid, bq.Medium(1, [bq.Box(contrast, **{"xyz"[axis]: (-np.inf, face)})], blend=blend))
    source, sides = bq.ElectricDipole(40 * normal - 55 * along, along), face + np.array([-3, -0.5, 0.5, 3])
    sensors = [bq.ElectricDipole(side * normal + 55 * along, normal) for side in sides]
    found = (
        bq.reduce(operator, [source, sensors[1]], receivers=sensors, frequencies=[0]).frequency_response([0]).value[0]
    )

    def field(height):
        return 3 * 110 * height / (4 * np.pi * np.hypot(110, height) ** 5)

    image = (1 - contrast) / (1 + contrast)
    exact = np.where(
        sides > face, field(sides - 40) + image * field(sides + 40 - 2 * face), (1 + image) * field(sides - 40)
    )
    np.testing.assert_allclose(found[2:, 0], exact, rtol=0.13 if blend else 0.07)
    np.testing.assert_allclose(found[0, 1], found[3, 0], rtol=1e-9)


def test_on_the_face_a_dipole_is_on_its_conductive_side():
    operator = bq.Maxwell3D(GRID, bq.Medium(1, [bq.Layer(5, bottom=0)]))
    on, above, below = operator.columns([bq.ElectricDipole([10, 20, z], "z") for z in (0, 1e-3, -1e-3)]).toarray().T
    assert np.abs(on - above).max() < 1e-3 * np.abs(on).max() < np.abs(on - below).max()


EIGHT = [[0, 0, 0], [99, 0, 0], [99, 99, 0], [0, 99, 0], [0, 0, 0], [0, -99, 0], [-99, -99, 0], [-99, 0, 0]]


def test_a_figure_of_eight_is_the_sum_of_its_lobes():
    operator, coil = land(bq.Layer(1e8, bottom=0)), bq.MagneticDipole([180, 60, 0], "z")
    model, whole = coupling(operator, bq.Loop(EIGHT, current=3), coil, 500)
    lobes = [coupling(operator, bq.Loop(half, current=3), coil, 500)[1] for half in (EIGHT[:4], EIGHT[4:])]
    np.testing.assert_allclose(whole, sum(lobes), rtol=1e-4)
    assert bq.Loop(EIGHT).area == pytest.approx(2 * 99**2) and "figure of eight" in model.info["notes"][0]


def test_the_primary_field():
    square = np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]])
    coil, far = bq.MagneticDipole([0, 0, 0], "z"), bq.MagneticDipole([300, 0, 400], [20, 30], moment=5)
    assert primary(bq.MagneticDipole([8, 0, 0], "z"), coil) == pytest.approx(-1 / (4 * np.pi * 512))
    assert primary(coil, bq.Loop(square, current=3)) == pytest.approx(3 * np.sqrt(2) / np.pi)
    assert primary(bq.Loop(square), far) == pytest.approx(primary(coil, far), rel=1e-4)
    assert primary(bq.Loop(square / 100), bq.Loop(square, current=3)) == pytest.approx(3 * np.sqrt(2) / np.pi, rel=1e-3)
    pairs = [(coil, coil), (bq.Loop(square), bq.Loop(square)), (bq.MagneticDipole([8, 0, 0], "x"), coil)]
    assert np.isnan([primary(*pair) for pair in pairs]).all()


@pytest.mark.parametrize("blend", [False, True])
def test_a_level_dipole_on_a_sloping_seabed_is_interpolated_as_it_is(blend):
    """The field along the slope is smooth, and the current at one depth is not."""
    dipoles = [bq.ElectricDipole(on_the_slope(x), "x") for x in np.linspace(-280, 280, 23)]
    sloping, uniform = land(bq.Layer(10, bottom=0, dip=5), blend=blend), land()
    for dipole in dipoles:
        np.testing.assert_allclose(sloping.weights(dipole)[1], uniform.weights(dipole)[1], atol=1e-14)
