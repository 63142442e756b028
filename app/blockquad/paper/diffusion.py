"""The 2D medium at a real and an imaginary shift, and the comparison with the anti-Gauss rule."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blockquad.model import Model
from blockquad.paper import charts, claims
from blockquad.paper.claims import Claim, Report
from blockquad.paper.errors import Errors, Trial, median, tridiagonal_of
from blockquad.paper.sizes import Size
from blockquad.paper.specimen import specimen_of
from blockquad.plots import canvas, medium
from blockquad.problem.file import Problem
from blockquad.quadrature.fraction import Fraction
from blockquad.quadrature.queries import Shifts
from blockquad.runtime import MPI

SHIFT = 1e-3
STEPS = 1500


@dataclass(frozen=True)
class Measurement:
    problem: Problem
    trial: Trial


def measure(size: Size, comm: MPI.Comm) -> Measurement:
    with specimen_of(size.problem("diffusion2d"), comm) as specimen:
        model = specimen.run(steps=size.steps(STEPS))
        return Measurement(specimen.problem, specimen.trial(model, Shifts(np.array([SHIFT, SHIFT * 1j]))))


def anti_gauss(model: Model, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """For the orders 1 to m − 1: the averaged anti-Gauss rule, and whether its matrix is indefinite.

    T_m is definite, so the signs of the last block pivot decide.
    """
    tridiagonal = tridiagonal_of(model)
    rules = []
    indefinite = []
    fraction = Fraction(tridiagonal.r0, np.array([0.0, shift]))
    for step, following in zip(tridiagonal.steps, tridiagonal.steps[1:], strict=False):
        fraction.advance(step)
        rules.append(fraction.anti_gauss(following)[1])
        indefinite.append(np.linalg.eigvalsh(following.alpha - 2 * fraction.schur[0])[0] < 0)
    return np.array(rules), np.array(indefinite)


def report(measurement: Measurement) -> Report:
    trial = measurement.trial
    model = measurement.trial.model
    real, imaginary = trial.by_step()
    rules, indefinite = anti_gauss(model, SHIFT)
    anti = np.append(real.of(rules), np.nan)
    compared = real.linear & np.isfinite(anti)

    picture = canvas.blank(5.2, 4.2)
    medium.draw(picture, measurement.problem, model.names)
    figure, (left, right) = charts.row(2)
    charts.convergence(left, real, "s = 0.001", ("averaged anti-Gauss", canvas.PURPLE, anti))
    charts.convergence(right, imaginary, "s = 0.001i", ("blockquad's value", canvas.GREEN, imaginary.value))
    left.legend()
    right.legend()

    found = _shift_claims(real, imaginary, trial.reference)
    found += [
        Claim(
            "The anti-Gauss matrix is indefinite in about 38% of the steps",
            f"% of {len(indefinite):,} steps",
            claims.percentage(indefinite),
            "signs of its pivots",
            *(38 / claims.ALIKE, 38 * claims.ALIKE),
        ),
        Claim(
            "Averaged anti-Gauss has the same order of error as Gauss",
            "median Gauss error / its error",
            median((real.gauss / anti)[compared]),
            trial.reference,
            *(1 / claims.TENFOLD, claims.TENFOLD),
        ),
        Claim(
            "Averaged anti-Gauss is less stable than Gauss",
            "% of steps at which its error rises, less Gauss's",
            claims.rises(anti, compared) - claims.rises(real.gauss, compared),
            trial.reference,
            low=1,
        ),
    ]
    for name, errors in (("0.001", real), ("0.001i", imaginary)):
        says = f"blockquad: `value` is closer than Gauss at s = {name}"
        ratios = errors.gauss / errors.value
        quantity = "median Gauss error / its error"
        found.append(Claim(says, quantity, median(ratios[errors.linear]), trial.reference, claims.TENFOLD))
    found.append(claims.own_bound([real, imaginary], trial.reference))
    summary = f"`diffusion2d`: {model.info['n']:,} unknowns, {len(model.names)} ports, {model.steps:,} steps."
    return Report("2D diffusion", summary, found, {"diffusion-medium": picture, "diffusion": figure})


def _shift_claims(real: Errors, imaginary: Errors, reference: str) -> list[Claim]:
    slower = real.rate(real.linear) / imaginary.rate(imaginary.linear)
    rising = claims.rises(imaginary.gauss, imaginary.clear)
    found = [
        claims.ordered("Gauss rises to F and Gauss-Radau falls to it, s = 0.001", real, reference),
        Claim("Convergence is slower at s = 0.001i", "rate at 0.001 / rate at 0.001i", slower, reference, low=1),
        Claim("It is monotone at s = 0.001i too", "% of steps at which Gauss's error rises", rising, reference, 0, 0),
    ]
    for name, errors in (("s = 0.001", real), ("s = 0.001i", imaginary)):
        found += [
            claims.holds(f"The gap bounds Gauss's error, {name}", errors, reference),
            claims.tight(f"The bound is tight, {name}", errors, errors.linear, reference),
            claims.gain(f"Averaging gains an order of magnitude, {name}", errors, reference, claims.TENFOLD),
            claims.alike(f"Both averages do equally well, {name}", errors, errors.linear, reference),
        ]
    return found
