"""A lower bound on the eigenvalues of A, relative to its mass M. Every error bound of a run rests on it.

This module chooses which proof to try, by what the user asked for and by what each proof costs. The proofs themselves
are in eigenvalue_proofs.py.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blockquad.errors import InputError
from blockquad.operators.base import Operator
from blockquad.operators.checks import largest
from blockquad.parallel.memory import available_bytes
from blockquad.quadrature.tridiagonal import EPS
from blockquad.runtime import PETSc
from blockquad.solvers.eigenvalue_proofs import FACTOR_ROUNDING, ZERO_ROUNDING, EigenvalueProofs
from blockquad.solvers.fill import Fill, fill_of

FILE_ROUNDING = 2e-5
"""How far six digits, or single precision, may move a matrix, relative to its diagonal."""
CHEAP_SECONDS = 0.5
"""A factorisation that is expected to take no longer is made even for a proof that nobody asked for."""
BEARABLE_SECONDS = 5.0
"""The limit for one that only sharpens a bound."""
USEFUL_SHARE_OF_NORM = 1e-9
"""A positive bound below this share of ‖A‖ is taken as 0."""
NEGLIGIBLE_SHARE_OF_SHIFT = 1e-6
"""So is a negative one from rounding, if its size is below this share of the smallest shift."""
ADVICE = 'With --lowest auto (lowest = "auto") an indefinite matrix has bounded answers'

# The names of the proofs, as results store them.
BY_CONSTRUCTION = "construction"
BY_DOMINANCE = "diagonal dominance"
BY_FACTORISATION = "factorisation"


class Indefinite(InputError):
    """A run has shown an eigenvalue below `lowest`. It `is_slight` if the rounding of a file may explain it."""

    def __init__(self, message: str, is_slight: bool = False) -> None:
        super().__init__(message)
        self.is_slight = is_slight


@dataclass(frozen=True)
class LowerBound:
    """The claim that A − lowest·M is positive semidefinite."""

    lowest: float = 0.0
    proof: str | None = None
    """The name of its proof, or None if it is assumed."""
    note: str | None = None
    """What the user should be told of it."""
    slack: float = 0.0
    """By what share of its diagonal A may yet lie below `lowest`, for all that a test with rounding can tell."""


def lower_eigenvalue_bound(operator: Operator, asked: float | str | None, nearest: float) -> LowerBound:
    """Prove a bound if that is affordable, and refuse a matrix that is seen to break it. Collective.

    `asked` is the user's setting `lowest`: a number to check, "auto" to seek a sharp bound, or None to take A for
    semidefinite. `nearest` is the size of the smallest shift.
    """
    known = operator.known_lower_bound(asked)
    if known is not None:
        return LowerBound(known, BY_CONSTRUCTION)
    if operator.nonzeros is None:
        if asked == "auto":
            raise InputError(
                'lowest = "auto" needs the entries of A, which a shell matrix does not give; give a number'
            )
        return LowerBound(float(asked or 0), slack=FACTOR_ROUNDING)

    search = _Search(operator)
    is_mass_proved = _check_mass(operator)
    if asked is None:
        bound = search.semidefinite(nearest)
    elif asked == "auto":
        bound = search.sharp()
    else:
        bound = search.given(float(asked))
    return bound if is_mass_proved else replace(bound, proof=None)


def bound_below_rounding(operator: Operator) -> LowerBound:
    """For a matrix that a run has shown to be slightly indefinite. Collective."""
    return _Search(operator).below_rounding()


def bound_without_slack(operator: Operator, *, is_factored: bool) -> LowerBound | None:
    """For a matrix so stiff that the slack leaves no error bound. None if there is no affordable proof. Collective.

    `is_factored` says that the run factors the matrix anyway, so that one more factorisation is affordable.
    """
    if not is_factored and fill_of(operator).seconds > BEARABLE_SECONDS:
        return None
    try:
        bound = lower_eigenvalue_bound(operator, "auto", 0.0)
    except InputError:
        return None
    note = f"A is so stiff that its rounding matters at these points, so the run takes lowest = {bound.lowest:.3g}"
    return replace(bound, note=note)


def refusal(operator: Operator, lowest: float, evidence: str) -> InputError:
    """The error to raise for an operator with an eigenvalue below `lowest`."""
    if lowest:
        return InputError(f'lowest = {lowest:g} is wrong: {evidence}. Give a lower one, or "auto"')
    culprit = "A" if operator.mass() is None else "A or M"
    return InputError(f"{culprit} is indefinite, not positive semidefinite, so no bound holds: {evidence}. {ADVICE}")


def spectral_scale(operator: Operator) -> float:
    """About the size of the larger eigenvalues. Collective."""
    mass = operator.mass()
    mass_norm = 1.0 if mass is None else mass.norm(PETSc.NormType.INFINITY)
    return (operator.norm() or 1.0) / mass_norm


def _check_mass(operator: Operator) -> bool:
    """Refuse a mass that is seen to be indefinite, and return whether it is proved to be semidefinite."""
    mass = operator.mass()
    if mass is None:
        return True
    proofs = EigenvalueProofs(mass, None, np.ones(mass.getLocalSize()[0]))
    if proofs.is_dominant_but_for_rounding():
        return True
    is_cheap = fill_of(operator).seconds <= CHEAP_SECONDS
    if proofs.oversized_entry(FILE_ROUNDING) or (is_cheap and not proofs.is_definite(0.0, FACTOR_ROUNDING)):
        raise InputError("M is indefinite, not positive semidefinite, so no bound holds")
    return is_cheap


class _Search:
    """One method for each kind of request. Each tries the cheapest proofs first. All is collective."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        stiffness = operator.stiffness()
        rows = np.arange(*stiffness.getOwnershipRange())
        is_scaled = stiffness is operator.matrix()
        mass_diagonal = np.ones(len(rows)) if is_scaled else operator.row_mass(rows)
        self._proofs = EigenvalueProofs(stiffness, operator.mass(), mass_diagonal)

    def semidefinite(self, nearest_shift: float) -> LowerBound:
        """Take A for semidefinite, with whatever proof is cheap."""
        proofs = self._proofs
        has_full_mass = self._operator.mass() is not None
        self._check_entries(0.0)
        gershgorin = proofs.by_dominance()
        if gershgorin >= 0:
            is_useful = not has_full_mass and gershgorin > USEFUL_SHARE_OF_NORM * self._operator.norm()
            return LowerBound(gershgorin if is_useful else 0.0, BY_DOMINANCE)

        is_clear_of_shifts = -gershgorin < nearest_shift / 2
        if proofs.is_dominant_but_for_rounding():
            if has_full_mass or -gershgorin < NEGLIGIBLE_SHARE_OF_SHIFT * nearest_shift:
                return LowerBound(0.0, BY_DOMINANCE, slack=FACTOR_ROUNDING)
            if is_clear_of_shifts:
                return LowerBound(gershgorin, BY_DOMINANCE)
            return LowerBound(0.0, None, slack=FACTOR_ROUNDING)

        if self._may_factor(CHEAP_SECONDS):
            if proofs.is_definite(0.0, FACTOR_ROUNDING):
                return LowerBound(0.0, BY_FACTORISATION, slack=FACTOR_ROUNDING)
            if not proofs.is_definite(0.0, FILE_ROUNDING):
                raise refusal(self._operator, 0.0, "its factorisation has a negative pivot")
            return self.below_rounding()

        if is_clear_of_shifts and proofs.holds_everywhere(proofs.dominance_margins >= -FILE_ROUNDING * proofs.diagonal):
            return LowerBound(gershgorin, BY_DOMINANCE, _rounding_note(gershgorin))
        return LowerBound(0.0, None, slack=FACTOR_ROUNDING)

    def below_rounding(self) -> LowerBound:
        """A sharp bound for a matrix that was semidefinite until its entries were rounded."""
        bound = self.sharp()
        return replace(bound, note=_rounding_note(bound.lowest))

    def given(self, lowest: float) -> LowerBound:
        """Check the user's own bound, as far as that is cheap."""
        self._check_entries(lowest)
        if self._proofs.by_dominance() >= lowest - 8 * EPS * abs(lowest):  # `by_dominance` rounds downwards.
            return LowerBound(lowest, BY_DOMINANCE)
        if not self._may_factor(CHEAP_SECONDS):
            return LowerBound(lowest, None, slack=FACTOR_ROUNDING)
        if not self._proofs.is_definite(lowest, FACTOR_ROUNDING):
            raise refusal(self._operator, lowest, "a factorisation has shown an eigenvalue below it")
        return LowerBound(lowest, BY_FACTORISATION, slack=FACTOR_ROUNDING)

    def sharp(self) -> LowerBound:
        """A proved bound, as near the least eigenvalue as is affordable."""
        proofs = self._proofs
        lowest, is_sharp = proofs.by_power_steps()
        needs_other_way = not is_sharp and not self._may_factor(CHEAP_SECONDS)
        if needs_other_way and proofs.has_no_positive_coupling and proofs.holds_everywhere(proofs.diagonal > 0):
            lowest = max(lowest, proofs.by_inverse_steps())
            is_sharp = lowest > 0

        # With positive couplings dominance may be far too low, and then a factorisation is worth any wait.
        is_good_enough = lowest > 0 or proofs.has_no_positive_coupling
        if not is_sharp and self._may_factor(BEARABLE_SECONDS if is_good_enough else np.inf):
            by_factorisation = proofs.by_factorisation(lowest, spectral_scale(self._operator))
            if by_factorisation > lowest:
                return LowerBound(by_factorisation, BY_FACTORISATION)
        if not np.isfinite(lowest):
            raise InputError('lowest = "auto" has found no proof, which may need a factorisation; give a number')
        return LowerBound(lowest + 0.0, BY_DOMINANCE)  # The sum turns −0 into 0.

    @cached_property
    def _fill(self) -> Fill:
        return fill_of(self._operator)

    def _may_factor(self, seconds: float) -> bool:
        return self._fill.seconds <= seconds and self._fill.bytes < available_bytes(self._operator.comm)

    def _check_entries(self, lowest: float) -> None:
        """Refuse a matrix if one diagonal entry, or one 2×2 submatrix, shows an eigenvalue below `lowest`."""
        proofs = self._proofs
        greatest, _ = largest(proofs.diagonal, proofs.rows, proofs.comm)
        if lowest == 0:
            deficits = -proofs.diagonal - ZERO_ROUNDING * max(greatest, 0)
        else:
            allowance = ZERO_ROUNDING * abs(lowest) * proofs.mass_diagonal
            deficits = lowest * proofs.mass_diagonal - proofs.diagonal - allowance
        deficit, row = largest(deficits, proofs.rows, proofs.comm)
        if deficit > 0:
            value = proofs.comm.allreduce(float(proofs.diagonal[proofs.rows == row].sum()))
            entry = f"A[{row}, {row}] = {value:.6g}"
            if lowest == 0 and greatest <= 0:
                raise InputError(
                    f"A is not positive semidefinite: {entry}, and no diagonal entry is positive. If A is negative "
                    f"definite, as in x′ = Ax, negate it (--negate, or negate = true in a problem file). {ADVICE}"
                )
            fault = "too small for that" if lowest else "negative"
            raise refusal(self._operator, lowest, f"{entry} is {fault}")

        oversized = proofs.oversized_entry(FILE_ROUNDING) if lowest == 0 else None
        if oversized is not None:
            i, j, value = oversized
            evidence = f"A[{i}, {j}] = {value:.6g} is too large beside A[{i}, {i}] and A[{j}, {j}]"
            raise refusal(self._operator, 0.0, evidence)


def _rounding_note(lowest: float) -> str:
    return f"A is semidefinite only to the rounding of its entries, so the run takes the proved lowest = {lowest:.3g}"
