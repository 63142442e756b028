"""Each form is drawn for a uniform earth, so that the plotted numbers are known."""

import io
import warnings

import numpy as np
import pytest

import blockquad as bq
from blockquad.grids.medium import MU0

AWKWARD = "port.0.name='_$\\bad$'"


def drawn(name, *overrides):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bq.AccuracyWarning)  # The grids are coarse.
        model = bq.run(name, overrides=[*overrides, AWKWARD, "solver={rtol=1e-5}"])
    figure = bq.plot(model, panel="survey")
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure.axes


HALF_SPACE = "resistivity={background=100, layer={bottom=0, value=1e8}}"


@pytest.mark.parametrize(
    "evaluate",
    [
        "{times=[2e-3, 1e-3]}",
        "{gates=[[9e-4, 11e-4], [19e-4, 21e-4]], waveform={times=[-2e-4, 0], currents=[3, 0], derivative=true}}",
    ],
)
def test_a_sounding_tends_to_the_resistivity_of_a_half_space(evaluate):
    grid = "grid={cells=[18,18,18], step=50, padding=7, growth=1.5}"
    _, resistivity = drawn("ground-tem", grid, HALF_SPACE, f"evaluate={evaluate}")
    times, apparent = resistivity.lines[0].get_data()
    np.testing.assert_allclose(times, [1e-3, 2e-3])
    np.testing.assert_allclose(apparent, 100, rtol=0.06)


def test_a_flown_line_is_level_over_a_half_space():
    """At a low induction number the quadrature of coplanar coils is ωμσr²/4 over √(1 + 4h²/r²)."""
    grid = "grid={widths=[['20*20'], ['2*20'], ['6*10']], origin=[-200, -20, -20], padding=11, growth=1.6}"
    earth = HALF_SPACE.replace("100", "1e4")
    _, quadrature = drawn("airborne-line", grid, earth, "evaluate.frequencies=[100, 200]")
    for hertz, curve in zip((100, 200), quadrature.containers, strict=True):
        distances, ppm = curve.lines[0].get_data()
        np.testing.assert_allclose(distances.astype(float), 10 * np.arange(36), atol=1e-9)
        exact = 1e6 * 2 * np.pi * hertz * MU0 * 1e-4 * 16 / np.hypot(1, 60 / 8)
        np.testing.assert_allclose(ppm.astype(float), exact, rtol=0.03)


def test_the_other_forms_of_a_line_and_of_one_pair():
    small = ["grid={cells=[14,8,10], step=40, padding=2}", HALF_SPACE]
    [decays] = drawn("airborne-line", *small, "evaluate={times=[1e-4, 2e-4]}", "port.0.count=12", "receiver.0.count=12")
    assert decays.get_title() == "Transients along the line" and len(decays.lines[0].get_xdata()) == 12
    pair = [
        f"{role}=[{{kind='magnetic', direction='z', at=[{x}, 0, 30]}}]" for role, x in (("port", 0), ("receiver", 8))
    ]
    [spectrum] = drawn("airborne-line", *small, *pair)
    assert spectrum.get_ylabel() == "ppm of the primary" and len(spectrum.lines) == 2
    amplitude, _ = drawn("airborne-line", *small, pair[1], "evaluate.secondary=false")
    assert sum(len(line.get_xdata()) for line in amplitude.lines[:4:2]) == 36


def test_a_profile_shows_the_inline_field_on_both_sides():
    earth = ["grid={cells=[70,22,22], step=250, padding=10, growth=1.4}", "resistivity={background=10}"]
    amplitude, phase = drawn("marine-csem", *earth, "evaluate.frequencies=0.25")
    for side, sign in enumerate((-1, 1)):
        offsets, field = (data[8:] for data in amplitude.lines[2 * side].get_data())
        kr = np.sqrt(2j * np.pi * 0.25 * MU0 / 10) * sign * offsets
        exact = 10 * np.exp(-kr) * (1 + kr) / (2 * np.pi * (sign * offsets) ** 3)
        np.testing.assert_allclose(field, np.abs(exact), rtol=0.1)
        np.testing.assert_allclose(phase.lines[side].get_ydata()[8:], np.degrees(np.angle(exact)), atol=3)


def test_a_log_reads_the_conductivity_less_the_skin_effect():
    well = ["port.0.at=[-0.866,0,0.5]", "port.0.to=[0.866,0,-0.5]", "port.0.count=3"]
    earth = ["grid={cells=[24,18,20], step=0.2, padding=7, growth=1.5}", "resistivity={background=1}"]
    direct, cross = drawn("induction-log", *well, *earth)
    induction = 2 * np.pi * 26e3 * MU0
    kr = np.sqrt(1j * induction)
    coplanar, coaxial = (2 / induction * (np.exp(-kr) * part).imag for part in (1 + kr + kr**2, -1 - kr))
    curves = [container.lines[0].get_xdata() for track in (direct, cross) for container in track.containers]
    np.testing.assert_allclose(curves, np.outer([coplanar, coplanar, coaxial, 0, 0], [1, 1]), atol=0.05)


@pytest.mark.parametrize(
    ("name", "overrides"),
    [("maxwell3d", []), ("diffusion2d", ["evaluate.times=1"]), ("induction-log", ["port.0.direction=z"])],
)
def test_other_problems_have_no_form(name, overrides):
    with pytest.raises(bq.InputError, match="the panel survey needs"), warnings.catch_warnings():
        warnings.simplefilter("ignore", bq.AccuracyWarning)
        bq.plot(bq.run(name, overrides=[*overrides, "solver.pole=none", "solver.steps=1"]), panel="survey")
