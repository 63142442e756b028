import numpy as np
import pytest
from hypothesis import given, strategies as st

from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.survey.ports import ElectricDipole, Loop, MagneticDipole, Wire, unit_vector
from blockquad.errors import AccuracyWarning, InputError
from blockquad.grids.diffusion import Diffusion2D
from blockquad.grids.grid import Grid
from blockquad.grids.ports import Point
from plain_grids import direct_fields, plain_maxwell, port_weights, rough_grid

OPERATOR = Maxwell3D(rough_grid((7, 8, 9)), 1.0, mu=1.0)
GRADIENT = plain_maxwell(OPERATOR, [1, 1, 1])[3]
POSITIONS = st.tuples(*3 * [st.integers(-180, 180).map(lambda step: step / 100)])


def column(port, operator=OPERATOR):
    return operator.columns([port]).toarray()[:, 0]


def edge_field(function):
    """The tangential part of a vector field at the middle of each edge."""
    axis, *sites = OPERATOR.unpack(np.arange(OPERATOR.size))
    grid = OPERATOR.grid
    at = [np.where(axis == a, grid.centres[a][sites[a]], grid.nodes[a][sites[a]]) for a in range(3)]
    return function(np.transpose(at))[np.arange(OPERATOR.size), axis]


@given(POSITIONS, st.floats(-180, 180), st.floats(-90, 90))
def test_dipoles_read_a_linear_field_and_its_curl_exactly(at, azimuth, elevation):
    slope = np.array([[1.0, 2, -3], [0.5, -1, 4], [7, 0.25, 2]])
    curl = [slope[2, 1] - slope[1, 2], slope[0, 2] - slope[2, 0], slope[1, 0] - slope[0, 1]]
    a, e = np.radians([azimuth, elevation])
    direction = np.array([np.cos(a) * np.cos(e), np.sin(a) * np.cos(e), np.sin(e)])
    at = np.divide(at, 2)
    weights = port_weights(OPERATOR, [kind(at, [azimuth, elevation]) for kind in (ElectricDipole, MagneticDipole)])
    read = edge_field(lambda x: x @ slope.T) @ weights
    np.testing.assert_allclose(read, [direction @ slope @ at, direction @ curl], atol=1e-12)


@given(st.lists(POSITIONS, min_size=3, max_size=3, unique=True))
def test_paths_conserve_charge_and_have_unit_moment(points):
    wire = Wire(points)
    weights = port_weights(OPERATOR, [wire])[:, 0]
    nodes = np.stack(np.meshgrid(*(x[1:-1] for x in OPERATOR.grid.nodes), indexing="ij"), -1).reshape(-1, 3)
    charge = GRADIENT.T @ weights * wire.length
    assert np.abs(charge).sum() < 2 + 1e-12
    np.testing.assert_allclose(charge @ nodes, np.subtract(points[-1], points[0]), atol=1e-12)
    normal = np.cross(np.subtract(points[1], points[0]), np.subtract(points[2], points[0]))
    if np.linalg.norm(normal) > 1e-3:
        weights = port_weights(OPERATOR, [Loop(points)])[:, 0]
        assert np.abs(GRADIENT.T @ weights).max() < 1e-11
        flux = edge_field(lambda x: np.cross([1, 2, 3], x) / 2) @ weights
        assert flux == pytest.approx(np.dot([1, 2, 3], normal) / np.linalg.norm(normal), abs=1e-10)


def test_a_loop_around_one_face_is_the_dipole_at_its_centre():
    (x0, x1), (y0, y1), (z, _) = (nodes[3:5] for nodes in OPERATOR.grid.nodes)
    loop = Loop([[x0, y0, z], [x1, y0, z], [x1, y1, z], [x0, y1, z]])
    np.testing.assert_allclose(column(loop), column(MagneticDipole([(x0 + x1) / 2, (y0 + y1) / 2, z], "z")), atol=1e-14)


@pytest.mark.parametrize("centred", list(np.ndindex(2, 2, 2)))
def test_a_port_on_a_node_edge_or_face_equals_one_1e_9_away(centred):
    grid = OPERATOR.grid
    site = np.array([(grid.centres if middle else grid.nodes)[axis][4] for axis, middle in enumerate(centred)])
    plane = Diffusion2D(rough_grid((7, 8)), 1.0)
    makers = [
        lambda at: column(MagneticDipole(at, [30, 40])),
        lambda at: column(ElectricDipole(at, [30, 40])),
        lambda at: column(Wire([at, at + [1, 0, 0]])),
        lambda at: column(Loop([at, at + [1, 0, 0], at + [0, 1, 0]])),
        lambda at: column(Point(at[:2]), plane),
    ]
    for make in makers:
        for offset in (1e-9, -1e-9, [1e-9, -1e-9, 0]):
            np.testing.assert_allclose(make(site + offset), make(site), atol=3e-8)


@pytest.mark.parametrize("kind", [MagneticDipole, ElectricDipole])
@pytest.mark.parametrize("pair", [("x", "-x"), ([25, 40], [205, -40]), ([1, 2, 3], [-2, -4, -6])])
def test_reversing_a_dipole_negates_its_row_and_column(kind, pair):
    operator = Maxwell3D(rough_grid((4, 5, 5)), 1.0, mu=1.0)
    surveys = [[kind([0.2, 0.1, 0.4], direction), MagneticDipole([0, -1, 1], "y")] for direction in pair]
    forward, backward = (direct_fields(operator, [1, 1, 1], 0.3j, ports, ports) for ports in surveys)
    np.testing.assert_allclose(backward, forward * [[1, -1], [-1, 1]], rtol=1e-13)


def test_directions_and_tools():
    assert unit_vector([90, 0]) == unit_vector("Y") == (0, 1, 0) and unit_vector([0, 90]) == (0, 0, 1)
    upright = MagneticDipole.triaxial([0, 0, 0], name="T")
    assert [(port.name, port.direction) for port in upright] == [("T" + name, unit_vector(name)) for name in "xyz"]
    frame = np.array([port.direction for port in ElectricDipole.triaxial([0, 0, 0], [0, 30])])
    np.testing.assert_allclose(frame, [[0.5, 0, -(0.75**0.5)], [0, 1, 0], [0.75**0.5, 0, 0.5]], atol=1e-15)


def test_a_port_outside_is_refused_and_one_in_the_padding_gets_a_warning(recwarn):
    operator = Maxwell3D(Grid.padded([10, 10, 10], 1.0, 2), 1.0)
    operator.columns([MagneticDipole([3, -3, 3], "z")])
    assert not recwarn
    with pytest.warns(AccuracyWarning, match="port far and 1 more lie in the grid's padding"):
        operator.columns([ElectricDipole([0, 0, 3.5], "z", name="far"), Wire([[0, 0, 0], [50, 0, 0]])])
    with pytest.raises(InputError, match="port 1 is outside the grid: it has z = 500.*z points up"):
        operator.columns([MagneticDipole([0, 0, 0], "z"), Wire([[0, 0, 0], [0, 0, 500]])])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MagneticDipole([0, 0], "z"), r"\[x, y, z\]"),
        (lambda: MagneticDipole([0, 0, np.inf], "z"), "finite"),
        (lambda: ElectricDipole([0, 0, 0], "up"), "direction must be"),
        (lambda: ElectricDipole([0, 0, 0], [0, 0, 0]), "nonzero"),
        (lambda: Wire([[0, 0, 0], [1, 0, 0], [0, 0, 0]]), "make it a loop"),
        (lambda: Loop([[0, 0, 0], [1, 1, 0], [3, 3, 0]]), "encloses no area"),
        (lambda: Loop([[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 0, 0]]), "encloses no area"),
        (lambda: Wire([[0, 0, 0], [1, 0, 0]], current=0), "current must be one number that is not zero"),
        (lambda: Wire([[0, 0, 0], [1, 0, 0]], height=0), r"2 positions \[x, y\], not"),
        (lambda: ElectricDipole([0, 0], "x"), r"\[x, y\] with a height"),
        (lambda: column(Point([0, 0])), "is a Point, but Maxwell3D takes"),
    ],
)
def test_bad_ports_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
