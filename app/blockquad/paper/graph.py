"""The normalised graph Laplacian: one small shift, and a sweep at a fixed step count."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockquad.paper import charts, claims, semidefinite
from blockquad.paper.claims import Claim, Report
from blockquad.paper.errors import Trial
from blockquad.paper.sizes import Size
from blockquad.paper.specimen import specimen_of
from blockquad.parallel.collective import on_root
from blockquad.quadrature.queries import Shifts
from blockquad.runtime import MPI

SHIFT = 1e-4
SWEEP = np.geomspace(1e-4, 0.1, 13)
SWEEP_STEPS = 50
REFERENCE_RTOL = 1e-10


@dataclass(frozen=True)
class Measurement:
    stand_in: bool
    shift: Trial
    sweep: Trial
    sweep_steps: int


def measure(size: Size, comm: MPI.Comm) -> Measurement:
    with specimen_of(on_root(comm, size.graph), comm) as specimen:
        model = specimen.run(shifts=[SHIFT], rtol=REFERENCE_RTOL)
        shift, sweep = (specimen.trial(model, Shifts(points)) for points in (np.array([SHIFT]), SWEEP))
        steps = min(size.steps(SWEEP_STEPS), model.steps)
        return Measurement(specimen.problem.synthetic is not None, shift, sweep, steps)


def report(measurement: Measurement) -> Report:
    model = measurement.shift.model
    reference = measurement.shift.reference
    steps = measurement.sweep_steps
    [errors] = measurement.shift.by_step()
    sweep = measurement.sweep.by_point(steps)
    name = "webgraph (a stand-in)" if measurement.stand_in else "web-BerkStan"
    figure, (left, right) = charts.row(2)
    charts.convergence(left, errors, f"{name}, s = 1e-4")
    charts.sweep(right, sweep, f"{name}, after m = {steps} steps")
    left.legend()
    quantity = "rate in the second half / in the first"
    speeding = errors.speeding(errors.linear)
    found = [
        claims.ordered("Gauss rises to F and Gauss-Radau falls to it, s = 1e-4", errors, reference),
        Claim("Convergence is linear, s = 1e-4", quantity, speeding, reference, 1 / claims.ALIKE, claims.ALIKE),
        *semidefinite.at_shift("s = 1e-4", errors, reference),
        *semidefinite.over_sweep(steps, sweep, reference),
        semidefinite.no_correction(model),
        claims.own_bound([errors, sweep], reference),
    ]
    summary = f"{model.info['n']:,} nodes, {len(model.names)} ports, {model.steps:,} steps."
    if measurement.stand_in:
        summary += " This is the synthetic stand-in `webgraph`, so the verdicts say nothing of web-BerkStan itself."
    return Report(f"Graph Laplacian: {name}", summary, found, {"graph": figure})
