"""Appendix B: random columns added to the first block."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from blockquad.paper import charts, claims
from blockquad.paper.claims import Claim, Report
from blockquad.paper.errors import Trial
from blockquad.paper.sizes import Size
from blockquad.paper.specimen import specimen_of
from blockquad.plots import canvas
from blockquad.quadrature.queries import Shifts
from blockquad.runtime import MPI

SHIFT = 1e-2
LEVEL = 1e-6
PAPER_STEPS = {0: 202, 1: 169, 3: 145, 12: 86}
"""By the number of added columns, the paper's steps to an error of LEVEL."""
PAPER_AVERAGED_STEPS = 129
"""With 3 added columns."""


def measure(size: Size, comm: MPI.Comm) -> list[Trial]:
    with specimen_of(size.problem("diffusion2d"), comm) as specimen:
        models = [specimen.run(shifts=[SHIFT], rtol=0, atol=LEVEL / 100, enrich=count) for count in PAPER_STEPS]
        trial = specimen.trial(models[0], Shifts(np.array([SHIFT])))
        return [replace(trial, model=model) for model in models]


def report(trials: list[Trial]) -> Report:
    curves = {count: trial.by_step()[0] for count, trial in zip(PAPER_STEPS, trials, strict=True)}
    reference = trials[0].reference
    figure, panels = charts.row(2)
    for (count, errors), dashes in zip(curves.items(), ("-", "--", ":", "-."), strict=True):
        for axes, curve in zip(panels, (errors.gauss, errors.averaging1), strict=True):
            axes.semilogy(errors.x, curve, dashes, label=f"{count} added")
    for axes, rule in zip(panels, ("Gauss", "Averaging 1"), strict=True):
        axes.axhline(LEVEL, color=canvas.GREY, linewidth=0.8)
        axes.set(xlabel="block Lanczos steps m", ylabel=charts.ORDINATE, title=f"{rule}, s = {SHIFT:g}")
        axes.set_ylim(LEVEL / 1000, 2)
        axes.grid()
    panels[0].plot(PAPER_STEPS.values(), [LEVEL] * len(PAPER_STEPS), "kx", label="the paper's counts")
    panels[1].plot(PAPER_AVERAGED_STEPS, LEVEL, "kx", label="the paper's count, 3 added")
    for axes in panels:
        axes.legend(title="random columns")

    def count_claim(says: str, paper: int, ours: float) -> Claim:
        low = round(paper / claims.ALIKE)
        high = round(paper * claims.ALIKE)
        return Claim(f"{says}: {paper} steps", "steps to an error of 1e-6", ours, reference, low, high)

    steps = {count: errors.steps_to(LEVEL, errors.gauss) for count, errors in curves.items()}
    found = [count_claim(f"Gauss, {count} added", paper, steps[count]) for count, paper in PAPER_STEPS.items()]
    averaged = curves[3].steps_to(LEVEL, curves[3].averaging1)
    says = "Added columns speed convergence"
    quantity = "steps with none / steps with 12"
    found += [
        count_claim("Averaging, 3 added", PAPER_AVERAGED_STEPS, averaged),
        Claim(says, quantity, steps[0] / steps[12], reference, claims.ALIKE),
        claims.own_bound([*curves.values()], reference),
    ]
    summary = f"`diffusion2d` at s = {SHIFT:g}, with N(0, 1) columns from the seed 0."
    return Report("Appendix B: random enrichment", summary, found, {"enrichment": figure})
