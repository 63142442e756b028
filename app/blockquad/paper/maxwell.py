"""3D electromagnetic diffusion: a real shift, an imaginary one, and a sweep at a fixed step count."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockquad.paper import charts, claims, semidefinite
from blockquad.paper.claims import Claim, Report
from blockquad.paper.errors import Trial, largest
from blockquad.paper.sizes import Size
from blockquad.paper.specimen import specimen_of
from blockquad.plots import canvas, medium
from blockquad.problem.file import Problem
from blockquad.quadrature.queries import Shifts
from blockquad.runtime import MPI

SHIFTS = {"s = 0.05": 0.05, "s = 0.1i": 0.1j}
SWEEP = np.geomspace(1e-3, 0.1, 15)
SWEEP_STEPS = 400
STEPS = 1000
UNKNOWNS = 2_821_100


@dataclass(frozen=True)
class Measurement:
    problem: Problem
    shifts: Trial
    sweep: Trial
    sweep_steps: int


def measure(size: Size, comm: MPI.Comm) -> Measurement:
    with specimen_of(size.problem("maxwell3d"), comm) as specimen:
        model = specimen.run(steps=size.steps(STEPS))
        shifts, sweep = (specimen.trial(model, Shifts(points)) for points in (np.array([*SHIFTS.values()]), SWEEP))
        return Measurement(specimen.problem, shifts, sweep, size.steps(SWEEP_STEPS))


def report(measurement: Measurement) -> Report:
    model = measurement.shifts.model
    reference = measurement.shifts.reference
    steps = measurement.sweep_steps
    curves = measurement.shifts.by_step()
    sweep = measurement.sweep.by_point(steps)
    picture = canvas.blank(9.6, 3.6)
    medium.draw(picture, measurement.problem, model.names)
    figure, panels = charts.row(3)
    found = [
        Claim("The grid has 2,821,100 unknowns", "n", model.info["n"], "the operator", UNKNOWNS, UNKNOWNS),
        claims.ordered("Gauss rises to F and Gauss-Radau falls to it, s = 0.05", curves[0], reference),
    ]
    for axes, name, errors in zip(panels, SHIFTS, curves, strict=False):
        charts.convergence(axes, errors, name)
        found += semidefinite.at_shift(name, errors, reference)
    charts.sweep(panels[2], sweep, f"after m = {steps} steps")
    panels[0].legend()
    loosest = largest((sweep.gap / sweep.gauss)[sweep.clear])
    says = f"The bound is tight at all {sweep.clear.sum()} shifts, m = {steps}"
    only_2d = "Averaging 2 has an advantage only in 2D, so none in the early steps, s = 0.05"
    found += [
        Claim(says, "largest gap / Gauss error", loosest, reference, 1, claims.TIGHT),
        claims.early_advantage(only_2d, curves[0], reference, expected=False),
        *semidefinite.over_sweep(steps, sweep, reference),
        semidefinite.no_correction(model.truncated(steps)),
        claims.own_bound([*curves, sweep], reference),
    ]
    summary = f"`maxwell3d`: {model.info['n']:,} unknowns, {len(model.names)} ports, {model.steps:,} steps."
    return Report("3D electromagnetic diffusion", summary, found, {"maxwell-medium": picture, "maxwell": figure})
