"""Appendix A: the gain of averaging for one port, against the Green function g(s) of the spectrum."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from blockquad.paper import charts, claims
from blockquad.paper.claims import Claim, Report
from blockquad.paper.errors import Trial, largest, median
from blockquad.paper.semidefinite import eigenvalue
from blockquad.paper.sizes import Size
from blockquad.paper.specimen import specimen_of
from blockquad.plots import canvas
from blockquad.quadrature.queries import Shifts
from blockquad.runtime import MPI

SHIFTS = np.geomspace(3e-4, 0.3, 7)
PORT = 1
STEPS = 2500


def measure(size: Size, comm: MPI.Comm) -> Trial:
    with specimen_of(size.problem("diffusion2d"), comm) as specimen:
        trial = specimen.trial(specimen.run(port=PORT, steps=size.steps(STEPS)), Shifts(SHIFTS))
        return replace(trial, truth=trial.truth[:, PORT : PORT + 1, PORT : PORT + 1])


def green(shifts: np.ndarray, tops: np.ndarray) -> np.ndarray:
    """g(s) for the spectra [0, top]."""
    return np.arccosh(1 + 2 * shifts / tops)


def report(trial: Trial) -> Report:
    curves = trial.by_step()
    # A large shift converges before the Krylov space has reached the inclusion that sets ‖A‖.
    middles = [int(np.nan_to_num(median(errors.x[errors.linear]), nan=1)) for errors in curves]
    tops = np.array([eigenvalue(trial.model.truncated(steps), -1) for steps in middles])
    g = green(SHIFTS, tops)
    rates = np.array([errors.rate(errors.linear) for errors in curves])
    ratios = [(errors.averaging1 / errors.gauss)[errors.linear] for errors in curves]
    shares = np.array([median(ratio) for ratio in ratios])
    quartiles = np.array([np.percentile(ratio, [25, 75]) if len(ratio) else [np.nan] * 2 for ratio in ratios])

    figure, (left, right) = charts.row(2)
    left.loglog(SHIFTS, 2 * g, "--", color=canvas.BLACK, label="2g(s)")
    left.loglog(SHIFTS, rates, "o", color=canvas.BLUE, label="measured")
    left.set(title="Rate of linear convergence", ylabel="fall of ln(Gauss error) in a step")
    right.loglog(SHIFTS, g, "--", color=canvas.BLACK, label="g(s)")
    right.loglog(SHIFTS, shares, "o-", color=canvas.VERMILION, label="measured: median over the steps")
    right.fill_between(SHIFTS, *quartiles.T, color=canvas.VERMILION, alpha=0.2, linewidth=0, label="quartiles")
    right.set(title="Error that averaging leaves", ylabel="Averaging 1 error / Gauss error")
    for axes in (left, right):
        axes.set_xlabel("shift s")
        axes.grid()
        axes.legend()

    reference = trial.reference
    misfit = largest(np.maximum(rates / (2 * g), 2 * g / rates))
    found = [
        Claim("Gauss converges at the rate 2g(s)", "largest factor between them", misfit, reference, 1, claims.ALIKE)
    ]
    for k in (0, len(SHIFTS) // 2, -1):
        says = f"Averaging leaves g(s) = {g[k]:.2g} of Gauss's error, s = {SHIFTS[k]:.2g}"
        found.append(Claim(says, "median Averaging 1 error / Gauss error", shares[k], reference, g[k] / 2, 2 * g[k]))
    says = "The slower the convergence, the more averaging gains"
    quantity = f"gain at s = {SHIFTS[0]:g} / gain at s = {SHIFTS[-1]:g}"
    found += [
        Claim(says, quantity, shares[-1] / shares[0], reference, claims.ALIKE),
        claims.own_bound(curves, reference),
    ]
    summary = (
        f"`diffusion2d` with its middle port alone, {trial.model.steps:,} steps. "
        f"g(s) = arcosh(1 + 2s/λ), where λ is the greatest eigenvalue of T in the middle of the steps used: "
        f"{tops[0]:.3g} for the least shift, and {tops[-1]:.3g} for the greatest."
    )
    return Report("Appendix A: the gain of averaging", summary, found, {"averaging": figure})
