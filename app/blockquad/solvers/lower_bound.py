"""What is known of the bottom of the spectrum, on which every bound rests."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.errors import InputError
from blockquad.operators.base import Operator
from blockquad.operators.checks import largest
from blockquad.parallel.memory import available_bytes
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import PETSc
from blockquad.solvers.eigenvalue_proofs import FACTOR_ROUNDING, Pair
from blockquad.solvers.fill import fill_of

FILE_ROUNDING = 2e-5
"""How far six digits, or single precision, may move a matrix, relative to its diagonal."""
CHEAP, BEARABLE = 0.5, 5.0
"""The seconds that a factorisation may be expected to take: for a proof nobody asked for, and to sharpen one."""
ADVICE = 'With --lowest auto (lowest = "auto") an indefinite matrix has bounded answers'


class Indefinite(InputError):
    """A run has shown an eigenvalue below `lowest`. It `is_slight` if the rounding of a file may explain it."""

    def __init__(self, message: str, is_slight: bool = False) -> None:
        super().__init__(message)
        self.is_slight = is_slight


@dataclass(frozen=True)
class LowerBound:
    lowest: float = 0.0
    proof: str | None = None
    """"construction", "diagonal dominance" or "factorisation"; None if it is assumed."""
    note: str | None = None
    slack: float = 0.0
    """By what share of its diagonal A may yet lie below `lowest`, for all that a test with rounding can tell."""


def refusal(operator: Operator, lowest: float, evidence: str) -> InputError:
    """For an operator with an eigenvalue below `lowest`."""
    if lowest:
        return InputError(f'lowest = {lowest:g} is wrong: {evidence}. Give a lower one, or "auto"')
    culprit = "A" if operator.mass() is None else "A or M"
    return InputError(f"{culprit} is indefinite, not positive semidefinite, so no bound holds: {evidence}. {ADVICE}")


def spectral_scale(operator: Operator) -> float:
    """About the size of the larger eigenvalues. Collective."""
    mass = operator.mass()
    return (operator.norm() or 1.0) / (1.0 if mass is None else mass.norm(PETSc.NormType.INFINITY))


def pair_of(operator: Operator) -> Pair:
    """Collective."""
    stiffness = operator.stiffness()
    rows = np.arange(*stiffness.getOwnershipRange())
    lumps = np.ones(len(rows)) if stiffness is operator.matrix() else operator.row_mass(rows)
    return Pair(stiffness, operator.mass(), lumps)


def lower_eigenvalue_bound(operator: Operator, asked: float | str | None, nearest: float) -> LowerBound:
    """`asked` is the setting `lowest`, and `nearest` the size of the smallest shift. Collective."""
    if isinstance(operator, Maxwell3D) and asked not in (None, "auto", 0):
        raise InputError(f"the lowest eigenvalue of a Maxwell operator is 0, so lowest cannot be {asked}")
    if isinstance(operator, Maxwell3D) or (operator.is_constructed and asked != "auto" and float(asked or 0) <= 0):
        return LowerBound(0.0 if isinstance(operator, Maxwell3D) else float(asked or 0), "construction")
    if operator.nonzeros is None:
        if asked == "auto":
            raise InputError(
                'lowest = "auto" needs the entries of A, which a shell matrix does not give; give a number'
            )
        return LowerBound(float(asked or 0), slack=FACTOR_ROUNDING)
    finder, is_mass_proved = _Finder(operator), _is_mass_proved(operator)
    found = (
        finder.sharp() if asked == "auto" else finder.usual(nearest) if asked is None else finder.given(float(asked))
    )
    return found if is_mass_proved else replace(found, proof=None)


def _is_mass_proved(operator: Operator) -> bool:
    if (mass := operator.mass()) is None:
        return True
    pair = Pair(mass, None, np.ones(mass.getLocalSize()[0]))
    if pair.all(pair.slack >= -pair.rounding):
        return True
    is_cheap = fill_of(operator).seconds <= CHEAP
    if pair.oversized_entry(FILE_ROUNDING) or (is_cheap and not pair.is_definite(0.0, FACTOR_ROUNDING)):
        raise InputError("M is indefinite, not positive semidefinite, so no bound holds")
    return is_cheap


class _Finder:
    def __init__(self, operator: Operator) -> None:
        self._operator, self._pair = operator, pair_of(operator)

    def usual(self, nearest: float) -> LowerBound:
        """Take A for semidefinite, with whatever proof is cheap."""
        pair, operator = self._pair, self._operator
        self._check_entries(0.0)
        if (known := pair.dominance()) >= 0:
            return LowerBound(
                known if operator.mass() is None and known > 1e-9 * operator.norm() else 0.0, "diagonal dominance"
            )
        is_usable = -known < nearest / 2
        if pair.all(pair.slack >= -pair.rounding):
            is_negligible = -known < 1e-6 * nearest or operator.mass() is not None
            if is_usable and not is_negligible:
                return LowerBound(known, "diagonal dominance")
            return LowerBound(0.0, "diagonal dominance" if is_negligible else None, slack=FACTOR_ROUNDING)
        if self._may_factor(CHEAP):
            if pair.is_definite(0.0, FACTOR_ROUNDING):
                return LowerBound(0.0, "factorisation", slack=FACTOR_ROUNDING)
            if not pair.is_definite(0.0, FILE_ROUNDING):
                raise refusal(operator, 0.0, "its factorisation has a negative pivot")
            return self.rounded()
        if is_usable and pair.all(pair.slack >= -FILE_ROUNDING * pair.diagonal):
            return LowerBound(known, "diagonal dominance", _rounding_note(known))
        return LowerBound(slack=FACTOR_ROUNDING)

    def rounded(self) -> LowerBound:
        found = self.sharp()
        return replace(found, note=_rounding_note(found.lowest))

    def given(self, lowest: float) -> LowerBound:
        pair = self._pair
        self._check_entries(lowest)
        if pair.dominance() >= lowest - 8 * EPS * abs(lowest):
            return LowerBound(lowest, "diagonal dominance")
        if not self._may_factor(CHEAP):
            return LowerBound(lowest, slack=FACTOR_ROUNDING)
        if not pair.is_definite(lowest, FACTOR_ROUNDING):
            raise refusal(self._operator, lowest, "a factorisation has shown an eigenvalue below it")
        return LowerBound(lowest, "factorisation", slack=FACTOR_ROUNDING)

    def sharp(self) -> LowerBound:
        pair, operator = self._pair, self._operator
        known, is_sharp = pair.by_power_steps()
        if not (is_sharp or self._may_factor(CHEAP)) and pair.has_no_positive_coupling and pair.all(pair.diagonal > 0):
            known = max(known, pair.by_inverse_steps())
            is_sharp = known > 0
        patience = BEARABLE if known > 0 or pair.has_no_positive_coupling else np.inf
        if (
            not is_sharp
            and self._may_factor(patience)
            and (found := pair.by_factorisation(known, spectral_scale(operator))) > known
        ):
            return LowerBound(found, "factorisation")
        if not np.isfinite(known):
            raise InputError('lowest = "auto" has found no proof, which may need a factorisation; give a number')
        return LowerBound(known + 0.0, "diagonal dominance")

    def _may_factor(self, seconds: float) -> bool:
        if not hasattr(self, "_fill"):
            self._fill = fill_of(self._operator)
        return self._fill.seconds <= seconds and self._fill.bytes < available_bytes(self._operator.comm)

    def _check_entries(self, lowest: float) -> None:
        pair, operator = self._pair, self._operator
        top, _ = largest(pair.diagonal, pair.rows, pair.comm)
        margin = 100 * EPS * max(top, 0) if lowest == 0 else 100 * EPS * abs(lowest) * pair.lumps
        depth, row = largest(lowest * pair.lumps - pair.diagonal - margin, pair.rows, pair.comm)
        if depth > 0:
            found = f"A[{row}, {row}] = {pair.comm.allreduce(float(pair.diagonal[pair.rows == row].sum())):.6g}"
            if lowest == 0 and top <= 0:
                raise InputError(
                    f"A is not positive semidefinite: {found}, and no diagonal entry is positive. If A is negative "
                    f"definite, as in x′ = Ax, negate it (--negate, or negate = true in a problem file). {ADVICE}"
                )
            raise refusal(operator, lowest, f"{found} is {'too small for that' if lowest else 'negative'}")
        if lowest == 0 and (entry := pair.oversized_entry(FILE_ROUNDING)):
            i, j, value = entry
            raise refusal(operator, 0.0, f"A[{i}, {j}] = {value:.6g} is too large beside A[{i}, {i}] and A[{j}, {j}]")


def bound_below_rounding(operator: Operator) -> LowerBound:
    """For a matrix that a run has shown to be slightly indefinite. Collective."""
    return _Finder(operator).rounded()


def bound_without_slack(operator: Operator, *, is_factored: bool) -> LowerBound | None:
    """One with no slack, for a matrix so stiff that the slack leaves no bound; None if that is too dear. Collective."""
    if not is_factored and fill_of(operator).seconds > BEARABLE:
        return None
    try:
        found = lower_eigenvalue_bound(operator, "auto", 0.0)
    except InputError:
        return None
    note = f"A is so stiff that its rounding matters at these points, so the run takes lowest = {found.lowest:.3g}"
    return replace(found, note=note)


def _rounding_note(lowest: float) -> str:
    return f"A is semidefinite only to the rounding of its entries, so the run takes the proved lowest = {lowest:.3g}"
