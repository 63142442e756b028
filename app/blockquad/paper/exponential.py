"""exp(−tA) on the 2D medium, at the time in the paper's caption and at the time in its text."""

from __future__ import annotations

import numpy as np

from blockquad.paper import charts, claims
from blockquad.paper.claims import Claim, Report
from blockquad.paper.errors import Errors, Trial
from blockquad.paper.sizes import Size
from blockquad.paper.specimen import specimen_of
from blockquad.plots import canvas
from blockquad.quadrature.queries import Times
from blockquad.runtime import MPI

TIMES = {"t = 1e4": 1e4, "t = 1e5": 1e5}
STEPS = 6000
SAMPLES = 300
"""The number of step counts at which the errors are taken."""


def measure(size: Size, comm: MPI.Comm) -> Trial:
    with specimen_of(size.problem("diffusion2d"), comm) as specimen:
        return specimen.trial(specimen.run(steps=size.steps(STEPS)), Times(np.array([*TIMES.values()])))


def report(trial: Trial) -> Report:
    stride = max(1, trial.model.steps // SAMPLES)
    curves = trial.by_step(stride=stride)
    found = []
    figure, panels = charts.row(2)
    for axes, name, errors in zip(panels, TIMES, curves, strict=True):
        bound = ("blockquad's bound on its value", canvas.GREEN, errors.rules.error)
        charts.convergence(axes, errors, f"exp(−tA), {name}", bound)
        found += _claims(name, errors, trial.reference)
    panels[0].legend()
    found.append(claims.own_bound(curves, trial.reference))
    later = " and ".join(claims.number(errors.speeding(errors.linear)) for errors in curves)
    summary = (
        f"`diffusion2d`: {trial.model.steps:,} steps, with the errors taken every {stride}. "
        "The paper's caption has t = 1e4, and its text t = 1e5. "
        f"Without the early steps, the ratios of the rates below would be {later}."
    )
    return Report("The exponential", summary, found, {"exponential": figure})


def _claims(name: str, errors: Errors, reference: str) -> list[Claim]:
    speeding = errors.speeding(errors.clear)
    late = errors.second_half(errors.linear)
    rates = "rate in the second half of all steps / in the first"
    return [
        Claim(f"Convergence is superlinear, {name}", rates, speeding, reference, claims.ALIKE),
        claims.holds(f"The gap seems to bound Gauss's error, {name}", errors, reference),
        claims.tight(f"The bound becomes tight in the second half, {name}", errors, late, reference),
        claims.early_advantage(f"Averaging 2 is better in the early steps, {name}", errors, reference, expected=True),
    ]
