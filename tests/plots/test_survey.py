"""Each form is drawn for a uniform earth, so that the plotted numbers are known."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import blockquad as bq
from blockquad.operators.grids.medium import MU0
from blockquad.plots import survey as survey_plots
from blockquad.problem.file import read_problem

AWKWARD = "port.0.name='_$\\bad$'"


def drawn(name, *overrides):
    problem = read_problem(name, [*overrides, AWKWARD])
    asked = (
        {"times": problem.settings.times} if problem.settings.times else {"frequencies": problem.settings.frequencies}
    )
    operator = bq.Maxwell3D(problem.grid, problem.medium)
    model = bq.reduce(operator, list(problem.ports), receivers=list(problem.receivers) or None, rtol=1e-5, **asked)
    figure = Figure()
    survey_plots.draw(figure, model, problem)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure.axes


def test_a_sounding_tends_to_the_resistivity_of_a_half_space():
    grid = "grid={cells=[18,18,18], step=50, padding=7, growth=1.5}"
    _, resistivity = drawn("ground-tem", grid, "resistivity.layer.1.value=100", "evaluate.times=[2e-3, 1e-3]")
    times, apparent = resistivity.lines[0].get_data()
    assert list(times) == [1e-3, 2e-3]
    np.testing.assert_allclose(apparent, 100, rtol=0.06)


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
    problem = read_problem(name, overrides)
    assert not survey_plots.applies(problem)
    with pytest.raises(bq.InputError, match="a survey plot needs"):
        survey_plots.draw(Figure(), None, problem)
