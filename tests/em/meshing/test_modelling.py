"""Warnings of what the grid or the diffusive equations leave out."""

import itertools
import warnings

import numpy as np
import pytest

import blockquad as bq
from blockquad.em.meshing.modelling import modelling_warnings
from blockquad.problem.build import assignment_of
from blockquad.problem.file import read_problem, shipped_problems
from blockquad.runtime import MPI
from plain_grids import direct_fields

SMALL = bq.Grid.padded([8, 8, 12], 10.0, 0)


def warned(resistivity, offset, height, **points):
    """The warnings of a run with two coils over a half-space."""
    grid = bq.Grid.padded([4, 4, 4], max(offset, height), 1)
    earth = bq.Maxwell3D(grid, bq.Medium(resistivity, [bq.Layer(1e8, bottom=0)], resistivity=True))
    coils = [bq.MagneticDipole([x, 0, height], "z") for x in (-offset / 2, offset / 2)]
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        model = bq.reduce(earth, coils, steps=1, **points)
    assert [str(one.message) for one in seen] == model.info["warnings"]
    return " ".join(model.info["warnings"])


def test_python_gets_the_grids_warnings():
    coils = [bq.MagneticDipole([0, 0, 0], "z")]
    for hertz, fault in ((1e5, "too coarse"), (1, "too small")):
        with pytest.warns(bq.AccuracyWarning, match=fault) as seen:
            bq.reduce(bq.Maxwell3D(SMALL, 1.0), coils, frequencies=[hertz], steps=2)
        assert seen[0].filename == __file__


@pytest.mark.slow
def test_displacement_currents_get_a_warning_where_empymod_finds_that_they_matter():
    empymod = pytest.importorskip("empymod")
    changes = {True: [], False: []}
    for resistivity, hertz, (offset, height) in itertools.product(
        [30, 1e3, 3e4], [3e3, 3e4, 3e5], [(8, 30), (4, 1), (100, 1)]
    ):
        quadrature = {"a": 1e-6, "b": 12 / height, "limit": 1000, "pts_per_dec": 500, "atol": 0, "rtol": 1e-5}
        place = ([0, 0, -height], [offset, 0, -height], [0], [1e8, resistivity], hertz)
        full, diffusive = (
            empymod.dipole(
                *place, ab=66, xdirect=None, epermH=ratios, epermV=ratios, ht="quad", htarg=quadrature, verb=0
            )
            for ratios in ([1, 10], [0, 0])
        )
        is_warned = "displacement" in warned(resistivity, offset, height, frequencies=[hertz])
        changes[is_warned].append(abs(diffusive / full - 1))
    assert len(changes[False]) >= 10 and max(changes[False]) < 0.06
    assert len(changes[True]) >= 10 and min(changes[True]) > 0.01


def test_early_times_over_resistive_ground_get_it_too():
    assert "displacement" in warned(1e4, 10, 1, times=[1e-6, 1e-3])
    assert "displacement" not in warned(1e4, 10, 1, times=[1e-4, 1e-3])


@pytest.mark.parametrize("name", [name for name in shipped_problems() if not name.startswith("web")])
def test_no_shipped_problem_gets_one(name):
    problem = read_problem(name, [])
    with assignment_of(problem, MPI.COMM_SELF, is_dry_run=True) as assignment:
        assert modelling_warnings(assignment, problem.options.request) == []


def test_perpendicular_coils_are_in_ppm_of_coplanar_ones():
    earth = bq.Maxwell3D(SMALL, bq.Medium(0.01, [bq.Layer(1e-8, bottom=0)]))
    source = bq.MagneticDipole([-10, 0, 10], "z", moment=3.0)
    receivers = [bq.MagneticDipole([10, 0, 10], axis) for axis in "xz"]
    with pytest.warns(bq.AccuracyWarning, match="too small"):
        model = bq.reduce(earth, [source], receivers=receivers, frequencies=[1e4], secondary=True)
    coplanar = -3.0 / (4 * np.pi * 20**3)
    expected = 1e6 * model.frequency_response([1e4]).value[0, 1:, 0] / coplanar
    np.testing.assert_allclose(model.ppm([1e4]).value[0, 1:, 0], expected, rtol=1e-12)


@pytest.mark.filterwarnings("error", "ignore:the grid is too")
def test_a_loop_with_a_gap_gives_its_total_field_and_says_so():
    earth = bq.Maxwell3D(SMALL, 0.1)
    corners = [[-20, -20, 0], [20, -20, 0], [20, 20, 0], [-20, 20, 0]]
    wire = bq.Wire([*corners, [-20, -19.999, 0]])
    coil = bq.MagneticDipole([5, 5, 0], "z")
    asked = {"receivers": [coil], "frequencies": [1e3], "secondary": True, "entry_rtol": 1e-6}
    with pytest.warns(bq.AccuracyWarning, match="the fields are total ones"):
        model = bq.reduce(earth, [wire], **asked)
    total = direct_fields(earth, 3 * [np.full(SMALL.shape, 0.1)], 2j * np.pi * 1e3, [wire], [coil])
    np.testing.assert_allclose(model.frequency_response([1e3]).value[0, 1:], total, rtol=1e-6)
    assert bq.reduce(earth, [bq.Loop(corners), wire], **asked).converged
