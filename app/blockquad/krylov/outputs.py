"""The ports and receivers as a shift-and-invert run sees them, with G = A + W and W = s₀M. All is collective."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from blockquad.krylov.task import Task
from blockquad.operators.pencil import Pencil
from blockquad.operators.random_rows import normal
from blockquad.quadrature.shift_invert import HighFrequencyLimit
from blockquad.quadrature.tridiagonal import EPS, ROUNDING

RECEIVERS_AT_A_TIME = 4
"""Their norms need dense vectors."""
ROUNDED_UP = 1 + 1e-9


def outputs_of(task: Task, pencil: Pencil) -> scipy.sparse.csr_matrix:
    """The ports, the receivers and the random columns, one in each row, in the pencil's unknowns."""
    parts = [pencil.columns(task.ports), pencil.columns(task.receivers)]
    for column in range(task.settings.enrich):
        random_row = normal(pencil.rows, column, task.settings.seed)[None]
        parts.append(scipy.sparse.csr_matrix(pencil.from_rows(random_row) * pencil.roots_of_mass()))
    return scipy.sparse.vstack(parts, format="csr")


def receiver_norms(task: Task, pencil: Pencil, outputs: scipy.sparse.csr_matrix) -> np.ndarray:
    """2 × receivers: upper bounds on their norms in G⁻¹, and in W⁻¹."""
    receivers = outputs[task.ports.count : len(task.names)]
    in_g = np.sqrt(pencil.summed(receivers.power(2) @ pencil.diagonal_below()))
    in_w = in_g.copy() if pencil.is_proved else np.full(len(in_g), np.inf)
    if pencil.has_sharp_norms:
        # On the null space of A the two norms agree, so a receiver that lies mostly there gains nothing from a solve.
        ports = task.receivers.ports
        gaining = [row for row in range(len(in_g)) if not (ports and task.operator.is_mostly_null(ports[row]))]
        for first in range(0, len(gaining), RECEIVERS_AT_A_TIME):
            rows = gaining[first : first + RECEIVERS_AT_A_TIME]
            sharp = pencil.dual_norms(receivers[rows].toarray()) + 4 * EPS * in_g[rows]
            in_g[rows] = np.minimum(in_g[rows], sharp)
    return np.array([in_g, in_w])


def high_frequency_limit(task: Task, pencil: Pencil, outputs: scipy.sparse.csr_matrix) -> HighFrequencyLimit | None:
    """BᵀM⁻¹B, the limit of s·F(s), which no pole sees. None for a mass that is singular, or nearly so."""
    outputs = outputs[: len(task.names)]
    inverse_diagonal = pencil.diagonal_below()
    solved = pencil.mass_solved(outputs[: task.ports.count].toarray())
    if solved is None:
        return None
    solutions, residual_norms = solved
    lengths = np.sqrt(pencil.summed(outputs.power(2) @ inverse_diagonal))
    value, magnitudes = pencil.project(outputs, solutions)
    error = ROUNDING * magnitudes + np.outer(lengths, residual_norms)

    pole = pencil.pole  # All of the above is in terms of W = pole·M.
    least_mass = 1.0
    if task.operator.mass() is not None:
        least_mass = 1 / pencil.comm.allreduce(pole * inverse_diagonal.max(initial=0), max)
    span = task.operator.norm() / least_mass + abs(task.lower_bound.lowest)
    return HighFrequencyLimit(pole * value, pole * error, np.sqrt(pole) * ROUNDED_UP * lengths, span)
