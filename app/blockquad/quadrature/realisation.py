"""The Gauss rule F_m(s) ≈ Bᵀ(A + sM)⁻¹B in the forms that other programs take. None of them carries an error bound.

Each function returns the named arrays of one form. The model has m steps, p ports and q passive receivers.
"""

from __future__ import annotations

import numpy as np

from blockquad.errors import InputError
from blockquad.quadrature.lanczos import LanczosReduction
from blockquad.quadrature.reduction import Reduction

MOST_ENTRIES = 250_000_000
"""Of one array: 2 GB, which is also the most that a MAT-file of version 5 holds."""
GIGABYTES_PER_ENTRY = 8e-9


def state_space(model: Reduction) -> dict[str, np.ndarray]:
    """Dense A, B, C and D with F_m(s) = C(sI − A)⁻¹B + D, named as in control theory.

    This A is −T_m, the negated Lanczos matrix. After a shift-and-invert run it is diagonal.
    """
    _check_size(model.shape.order**2, f"the state matrix of order {model.shape.order:,}")
    if isinstance(model, LanczosReduction) and not model.shape.poles:
        tridiagonal = model.tridiagonal
        state = (-tridiagonal.matrix()).toarray()
        inputs = tridiagonal.inputs()
        outputs = tridiagonal.outputs()
    else:
        rule = model.gauss()
        state = np.diag(-rule.nodes)
        inputs = rule.inputs
        outputs = rule.outputs
    return {"A": state, "B": inputs, "C": outputs, "D": np.zeros((len(outputs), model.shape.ports))}


def poles_and_residues(model: Reduction) -> dict[str, np.ndarray]:
    """F_m(s) = Σ residues[i]/(s − poles[i]), slowest pole first. Each residue is (p+q)×p and has rank one."""
    shape = model.shape
    _check_size(shape.order * shape.rows * shape.ports, f"the residues of {shape.order:,} poles")
    rule = model.gauss()
    by_size = np.argsort(rule.nodes)
    residues = rule.outputs.T[by_size, :, None] * rule.inputs[by_size, None, :]
    return {"poles": -rule.nodes[by_size], "residues": residues}


def stieltjes_parameters(model: Reduction) -> dict[str, np.ndarray]:
    """γ and γ̂, each m×w×w for w ports and random columns. They leave out the passive receivers."""
    gamma, gamma_hat = model.stieltjes_parameters()
    return {"gamma": gamma, "gamma_hat": gamma_hat}


FORMS = {"state-space": state_space, "poles": poles_and_residues, "stieltjes": stieltjes_parameters}


def _check_size(entries: int, what: str) -> None:
    if entries > MOST_ENTRIES:
        raise InputError(
            f"{what} would take {GIGABYTES_PER_ENTRY * entries:.1f} GB, above the limit of "
            f"{GIGABYTES_PER_ENTRY * MOST_ENTRIES:g} GB; truncate the model first"
        )
