"""Our simulation beside SimPEG's own, and the manual's inversion."""

import runpy

import numpy as np
import pytest
import scipy.sparse

import blockquad as bq
from launch import ROOT

simpeg = pytest.importorskip("simpeg")
pytestmark = pytest.mark.filterwarnings("ignore")

import discretize  # noqa: E402
from simpeg.electromagnetics import frequency_domain as fdem, time_domain  # noqa: E402

from blockquad.simpeg import Simulation  # noqa: E402

LEVEL, UPRIGHT = [(25, 4, -1.75), (25, 8), (25, 4, 1.75)], [(25, 3, -1.6), (25, 7), (25, 5, 1.6)]
MESH = discretize.TensorMesh([LEVEL, LEVEL, UPRIGHT], origin=["C", "C", -100 - 25 * (1.6 + 1.6**2 + 1.6**3)])
EARTH = MESH.cell_centers[:, 2] < 0
MAPPING = simpeg.maps.ExpMap(MESH) * simpeg.maps.InjectActiveCells(MESH, EARTH, np.log(1e-8))
MODEL = np.log(np.where(np.linalg.norm(MESH.cell_centers[EARTH] - [10, 0, -70], axis=1) < 35, 1.0, 0.1))
BOTH = ("real", "imag")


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


def test_the_data_and_their_derivatives_are_simpegs_own():
    """The boundaries differ, and so does the primary field, which SimPEG has in closed form."""
    ours, theirs = (
        kind(MESH, survey=survey(), sigmaMap=MAPPING) for kind in (Simulation, fdem.Simulation3DElectricField)
    )
    fields, v = theirs.fields(MODEL), np.exp(-np.sum((MESH.cell_centers[EARTH] - [0, 0, -50]) ** 2, axis=1) / 60**2)
    pairs = [(ours.dpred(MODEL), theirs.dpred(MODEL, fields)), (ours.Jvec(MODEL, v), theirs.Jvec(MODEL, v, fields))]
    for found, expected in pairs:
        for part in np.split(np.array([found, expected]), [4, 6, 10, 14], axis=1):
            assert np.linalg.norm(part[0] - part[1]) < 0.1 * np.linalg.norm(part[1])


@pytest.mark.parametrize("name", ["sigmaMap", "rhoMap"])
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


def test_the_tiny_inversion_fits_its_data_and_finds_the_conductor(tmp_path):
    example = runpy.run_path(str(ROOT / "docs/inversion.py"))
    mesh, sigma, misfit = example["invert"](tiny=True)
    centre, block = example["centre_of"](mesh, sigma), example["BLOCK"]
    assert misfit < 1.1 and sigma.max() > 0.015 and ((block[:, 0] < centre) & (centre < block[:, 1])).all()
    example["picture"](mesh, sigma).savefig(tmp_path / "picture.png", dpi=30)
