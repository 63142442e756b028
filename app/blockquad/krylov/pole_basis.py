"""Block Lanczos on G⁻¹W for one pole, with a stored basis. It measures its projection and its solves as it goes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse

from blockquad.errors import InputError
from blockquad.krylov.basis import Basis, orthonormalised
from blockquad.krylov.task import Task
from blockquad.operators.pencil import Pencil
from blockquad.operators.random_rows import normal
from blockquad.parallel.collective import gathered, on_root
from blockquad.quadrature.projection import Projection
from blockquad.quadrature.shift_invert import HighFrequencyLimit
from blockquad.quadrature.tridiagonal import EPS, ROUNDING
from blockquad.solvers.measured import MeasuredSolver

RECEIVERS_AT_A_TIME = 4


def outputs_of(task: Task, pencil: Pencil) -> scipy.sparse.csr_matrix:
    """The ports, the receivers and the random columns, one in each row. Collective."""
    parts = [pencil.columns(task.ports), pencil.columns(task.receivers)]
    for column in range(task.settings.enrich):
        noise = normal(pencil.rows, column, task.settings.seed)[None]
        parts.append(scipy.sparse.csr_matrix(pencil.from_rows(noise) * pencil.roots_of_mass()))
    return scipy.sparse.vstack(parts, format="csr")


def top_of(task: Task, pencil: Pencil, outputs: scipy.sparse.csr_matrix) -> HighFrequencyLimit | None:
    """None for a mass that is singular, or nearly so. Collective."""
    outputs, inverse = outputs[: len(task.names)], pencil.diagonal_below()
    if (found := pencil.mass_solved(outputs[: task.ports.count].toarray())) is None:
        return None
    lengths, (value, spreads) = np.sqrt(pencil.summed(outputs.power(2) @ inverse)), pencil.project(outputs, found[0])
    error = ROUNDING * spreads + np.outer(lengths, found[1])
    least_mass = (
        1.0 if task.operator.mass() is None else 1 / pencil.comm.allreduce(pencil.pole * inverse.max(initial=0), max)
    )
    span = task.operator.norm() / least_mass + abs(task.bottom.lowest)
    return HighFrequencyLimit(
        pencil.pole * value, pencil.pole * error, np.sqrt(pencil.pole) * (1 + 1e-9) * lengths, span
    )


class PoleBasis:
    """Every method is collective."""

    def __init__(self, projection: Projection, basis: Basis) -> None:
        self.projection, self.basis = projection, basis

    @classmethod
    def begun(
        cls, task: Task, solver: MeasuredSolver, outputs: scipy.sparse.csr_matrix, active: int, tolerance: float
    ) -> PoleBasis:
        """With the first block, G⁻¹B. B has the first `active` outputs, and the random columns."""
        pencil, ports, rows = solver.pencil, task.ports.count, len(task.names)
        right = outputs[np.r_[:active, rows : outputs.shape[0]]].toarray()
        largest = pencil.comm.allreduce(np.abs(right).max(axis=1, initial=0), np.maximum)
        units = np.ldexp(1.0, np.frexp(largest)[1])
        right /= units[:, None]
        blur = 4 * EPS * pencil.rough_norms(right)  # This covers the rounding of B itself too.
        kept, mixes, rest = np.arange(len(right)), np.eye(len(right)), np.zeros(len(right))
        if None not in task.everyone and not task.settings.enrich:
            kept, mixes = _independent(pencil, right)
            if len(kept) < len(right):
                rest = pencil.rough_norms(right - mixes @ right[kept]) + blur
                right, blur = right[kept], blur[kept]
        solutions, errors = solver.solve(right, np.full(len(right), tolerance), blur, relative=True)
        del right
        norms = np.zeros((2, rows - ports)) if active == rows else _receiver_norms(task, pencil, outputs[ports:rows])
        nothing, lines = np.zeros(0), np.zeros((outputs.shape[0], 0))
        empty = Projection(
            pole=pencil.pole, ports=ports, receivers=rows - ports, receiver_norms=norms, rounding=pencil.rounding,
            widths=np.zeros(0, int), gram=np.zeros((0, 0)), mass=np.zeros((0, 0)), outputs=lines,
            output_magnitudes=lines,
            magnitudes=nothing, flux_magnitudes=nothing, start_errors=nothing, errors=nothing, slack=task.bottom.slack,
        )  # fmt: skip
        band = cls(empty, Basis(pencil.length))
        lost = band._extend(pencil, outputs, solutions, np.zeros(len(solutions)))
        band.projection = replace(
            band.projection, start_errors=(units * (_mixed(mixes, errors + lost) + rest))[:active]
        )
        return band

    def step(self, solver: MeasuredSolver, outputs: scipy.sparse.csr_matrix, targets: np.ndarray) -> None:
        """Solve for G⁻¹W times the last block, to these errors, and add what is new in that to the basis."""
        pencil, own = solver.pencil, self.projection
        last = self.basis.block(own.order, self.basis.count)
        # The last two blocks hold all of the solution that the basis has, but for the errors of earlier solves.
        first = self.basis.count - own.widths[-2:].sum()
        known, weights = np.zeros_like(last), own.mass[first:, own.order :]
        self.basis.add_to(known, weights, first)
        product = pencil.product(known)
        right, noise = pencil.mass_times(last), 8 * EPS * (1 + own.magnitudes[first:] @ np.abs(weights))
        blur = product.rounding_error + noise
        right -= product.image
        del known, product
        solutions, errors = solver.solve(right, targets, blur)
        del right
        lost = self._extend(pencil, outputs, solutions, noise)
        self.projection = replace(self.projection, errors=np.append(own.errors, errors + lost))

    def check(self, pencil: Pencil) -> None:
        """Refuse a restored basis that is not the one that was measured. A checkpoint's blocks have no checksums."""
        own = self.projection
        for place, view in self.basis.parts():
            found = np.diag(pencil.inner(view, pencil.product(view).image))
            allowed = 1e-9 + 1e4 * own.rounding * own.magnitudes[place] * own.flux_magnitudes[place]
            if pencil.comm.bcast(not (np.abs(found - np.diag(own.gram)[place]) <= allowed).all()):
                raise InputError("the basis in the checkpoint is damaged; run again without resuming")

    def _extend(
        self, pencil: Pencil, outputs: scipy.sparse.csr_matrix, solutions: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        own = self.projection
        new = orthonormalised(pencil, self.basis, own.magnitudes, solutions, noise)
        self.basis.append(new.block)
        mass = self.basis.inner(pencil, pencil.mass_times(new.block))
        taps, spreads = pencil.project(outputs, new.block)
        self.projection = replace(
            own,
            widths=np.append(own.widths, len(new.block)),
            gram=_bordered(own.gram, new.gram),
            mass=_bordered(own.mass, mass),
            outputs=np.hstack([own.outputs, taps]),
            output_magnitudes=np.hstack([own.output_magnitudes, spreads]),
            magnitudes=np.append(own.magnitudes, new.product.magnitudes),
            flux_magnitudes=np.append(own.flux_magnitudes, new.product.flux_magnitudes),
        )
        return new.lost


def _independent(pencil: Pencil, ports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of a grid's ports span them all, and each one in terms of those. Collective.

    Stations that are closer than the cells are wide depend on each other. The errors of their solves would hide that.
    """
    parts = gathered(pencil.comm, ports[:, ports.any(axis=0)])

    def chosen() -> tuple[np.ndarray, np.ndarray]:
        triangle, order = scipy.linalg.qr(np.hstack(parts).T, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(np.diag(triangle)) > 100 * EPS * np.abs(triangle).max(initial=0))
        if rank in (0, len(ports)):
            return np.arange(len(ports)), np.eye(len(ports))
        mixes = np.empty((len(ports), rank))
        mixes[order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
        return order[:rank], mixes

    return on_root(pencil.comm, chosen)


def _mixed(mixes: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """An error may be inf."""
    return (np.abs(mixes) * np.where(mixes != 0, errors, 0)).sum(axis=1)


def _bordered(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    above, corner = columns[: len(matrix)], columns[len(matrix) :]
    return np.block([[matrix, above], [above.T, (corner + corner.T) / 2]])


def _receiver_norms(task: Task, pencil: Pencil, receivers: scipy.sparse.csr_matrix) -> np.ndarray:
    """An electric receiver is largely a gradient, so its norm in W⁻¹, which costs nothing, is near that in G⁻¹."""
    in_g = np.sqrt(pencil.summed(receivers.power(2) @ pencil.diagonal_below()))
    in_w = in_g.copy() if pencil.is_proved else np.full(len(in_g), np.inf)
    kinds = [getattr(port, "kind", None) for port in task.receivers.ports or [None] * len(in_g)]
    others = np.flatnonzero([kind != "electric" for kind in kinds]) if pencil.has_sharp_norms else np.zeros(0, int)
    for first in range(0, len(others), RECEIVERS_AT_A_TIME):
        part = others[first : first + RECEIVERS_AT_A_TIME]
        in_g[part] = np.minimum(in_g[part], pencil.dual_norms(receivers[part].toarray()) + 4 * EPS * in_g[part])
    return np.array([in_g, in_w])
