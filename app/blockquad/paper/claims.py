"""What the paper says beside what we measure, and the rules that compare them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from blockquad.paper.errors import Errors, largest, median

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TIGHT = 3
"""A bound is tight if it is at most this many times the error."""
ALIKE = 1.25
"""Two errors, rates or step counts are alike if they are within this factor."""
TENFOLD = 5
"""The least gain that passes for an order of magnitude."""
EFFICIENT = 2
"""The least gain that passes for efficient."""


@dataclass(frozen=True)
class Claim:
    """It holds if low ≤ measured ≤ high. A measurement of NaN could not be made."""

    says: str
    quantity: str
    measured: float
    reference: str
    low: float = -math.inf
    high: float = math.inf

    @property
    def verdict(self) -> str:
        if math.isnan(self.measured):
            return "not measured"
        return "agrees" if self.low <= self.measured <= self.high else "differs"

    @property
    def result(self) -> str:
        """With more digits where three would not show on which side of a limit it lies."""
        text = number(self.measured)
        return f"{self.measured:,.7g}" if text in (number(self.low), number(self.high)) else text

    @property
    def rule(self) -> str:
        if self.low == self.high:
            return f"= {number(self.low)}"
        if math.isinf(self.low) or math.isinf(self.high):
            return f"≤ {number(self.high)}" if math.isinf(self.low) else f"≥ {number(self.low)}"
        return f"{number(self.low)} to {number(self.high)}"


@dataclass(frozen=True)
class Report:
    """One experiment's part of the output."""

    title: str
    summary: str
    claims: list[Claim]
    figures: dict[str, Figure]
    """By the names of their files, less the ending."""


def number(value: float) -> str:
    if math.isnan(value):
        return "none"
    return f"{value:,.0f}" if float(value).is_integer() or 100 <= abs(value) < 1e9 else f"{value:.3g}"


def markdown(report: Report) -> str:
    rows = [["Claim", "Quantity", "Measured", "Agrees if", "Reference", "Verdict"], ["---"] * 6]
    for claim in report.claims:
        verdict = claim.verdict if claim.verdict == "agrees" else f"**{claim.verdict}**"
        rows.append([claim.says, claim.quantity, claim.result, claim.rule, claim.reference, verdict])
    figures = [f"![{report.title}: {name}]({name}.png)" for name in report.figures]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n\n".join([f"## {report.title}", report.summary, *figures, table])


def ordered(says: str, errors: Errors, reference: str) -> Claim:
    """F_m rises towards F and F̃ₘ₊₁ falls towards it, as matrices. Only the noise is allowed for."""
    gauss = errors.rules.gauss.real
    radau = errors.rules.radau.real
    truth = errors.truth.real
    differences = (gauss[1:] - gauss[:-1], truth - gauss[1:], radau[1:] - truth, radau[:-1] - radau[1:])
    least = np.min([np.linalg.eigvalsh(difference)[:, 0] for difference in differences], axis=0)
    broken = ~(least >= -errors.noise[1:])
    return Claim(says, f"steps of {len(errors.x):,} that break the order", broken.sum(), reference, 0, 0)


def holds(says: str, errors: Errors, reference: str) -> Claim:
    ratios = errors.gauss[errors.clear] / errors.gap[errors.clear]
    return Claim(says, "largest Gauss error / gap", largest(ratios), reference, high=1)


def tight(says: str, errors: Errors, where: np.ndarray, reference: str) -> Claim:
    return Claim(says, "median gap / Gauss error", median((errors.gap / errors.gauss)[where]), reference, 1, TIGHT)


def gain(says: str, errors: Errors, reference: str, least: float) -> Claim:
    ratios = (errors.gauss / errors.averaging1)[errors.linear]
    return Claim(says, "median Gauss error / Averaging 1 error", median(ratios), reference, least)


def alike(says: str, errors: Errors, where: np.ndarray, reference: str) -> Claim:
    ratios = (errors.averaging1 / errors.averaging2)[where]
    return Claim(says, "median Averaging 1 error / Averaging 2 error", median(ratios), reference, 1 / ALIKE, ALIKE)


def early_advantage(says: str, errors: Errors, reference: str, *, expected: bool) -> Claim:
    """Whether Averaging 2 beats Averaging 1 before convergence is linear."""
    ratio = median((errors.averaging1 / errors.averaging2)[errors.early])
    limits = (ALIKE, math.inf) if expected else (-math.inf, ALIKE)
    return Claim(says, "median Averaging 1 error / Averaging 2 error", ratio, reference, *limits)


def own_bound(curves: Sequence[Errors], reference: str) -> Claim:
    """Not the paper's claim but ours. It is checked at every step, and allows only for a longer run's own bound."""
    ratios = [(one.value - one.uncertainty) / one.rules.error for one in curves]
    says = "blockquad: the true error of `value` never exceeds `error`"
    return Claim(says, "largest true error / `error`", largest(np.concatenate(ratios)), reference, high=1)


def rises(errors: np.ndarray, where: np.ndarray) -> float:
    """The percentage of these steps at which the error is above that of the step before."""
    return percentage((np.diff(errors) > 0)[where[1:]])


def percentage(flags: np.ndarray) -> float:
    return 100 * float(flags.mean()) if len(flags) else math.nan
