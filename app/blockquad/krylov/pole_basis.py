"""Block Lanczos on G⁻¹W for one pole s₀, where W = s₀M and G = A + W.

The basis V is stored, and is orthonormal in G. Nothing is assumed of the solves with G or of the orthogonality: each
step measures its part of VᵀGV and VᵀWV, and a bound on the error of its solves. The `Projection` keeps those, and
quadrature/galerkin.py turns them into the error bound. In this file a block has one vector in each row.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse

from blockquad.errors import InputError
from blockquad.krylov.basis import Basis
from blockquad.krylov.orthonormalise import orthonormalised
from blockquad.krylov.outputs import receiver_norms
from blockquad.krylov.task import Task
from blockquad.operators.pencil import Pencil
from blockquad.parallel.collective import gathered, on_root
from blockquad.quadrature.projection import Projection
from blockquad.quadrature.tridiagonal import EPS
from blockquad.solvers.measured import MeasuredSolver

DEPENDENT_PORTS = 100 * EPS
"""A port depends on the others if its pivot in their QR factorisation is below this share of the largest entry."""


class PoleBasis:
    """Every method is collective. `outputs` is always the matrix of `outputs_of`."""

    def __init__(self, projection: Projection, basis: Basis) -> None:
        self.projection = projection
        self.basis = basis

    @classmethod
    def begun(
        cls, task: Task, solver: MeasuredSolver, outputs: scipy.sparse.csr_matrix, active: int, tolerance: float
    ) -> PoleBasis:
        """With its first block, G⁻¹B, solved to this relative tolerance.

        B has the first `active` outputs, which are the ports and perhaps the receivers too, and any random columns.
        """
        pencil = solver.pencil
        right_sides = outputs[np.r_[:active, len(task.names) : outputs.shape[0]]].toarray()
        largest = pencil.comm.allreduce(np.abs(right_sides).max(axis=1, initial=0), np.maximum)
        powers_of_two = np.ldexp(1.0, np.frexp(largest)[1])
        right_sides /= powers_of_two[:, None]
        rounding_errors = 4 * EPS * pencil.rough_norms(right_sides)  # This covers the rounding of B itself too.

        # Ports that an operator has placed may depend on each other, and then share their solves.
        combinations = np.eye(len(right_sides))
        misfits = np.zeros(len(right_sides))
        if task.port_objects and not task.settings.enrich:
            independent, combinations = _independent_ports(pencil, right_sides)
            if len(independent) < len(right_sides):
                misfits = pencil.rough_norms(right_sides - combinations @ right_sides[independent]) + rounding_errors
                right_sides = right_sides[independent]
                rounding_errors = rounding_errors[independent]

        tolerances = np.full(len(right_sides), tolerance)
        solutions, solve_errors = solver.solve(right_sides, tolerances, rounding_errors, relative=True)
        del right_sides
        begun = cls(_empty_projection(task, pencil, outputs, active), Basis(pencil.length))
        distances = begun._extend(pencil, outputs, solutions, np.zeros(len(solutions)))
        start_errors = powers_of_two * (_combined_errors(combinations, solve_errors + distances) + misfits)
        begun.projection = replace(begun.projection, start_errors=start_errors[:active])
        return begun

    def step(self, solver: MeasuredSolver, outputs: scipy.sparse.csr_matrix, tolerances: np.ndarray) -> None:
        """Solve for G⁻¹W times the last block, to these errors, and add to the basis what is new in that."""
        pencil = solver.pencil
        projection = self.projection
        last_block = self.basis.block(projection.order, self.basis.count)

        # By the three-term recurrence, the part of the solution that V holds already lies in its last two blocks.
        # So the solver is given only the residual of that part.
        first = self.basis.count - projection.widths[-2:].sum()
        coordinates = projection.mass[first:, projection.order :]
        known_part = np.zeros_like(last_block)
        self.basis.add_to(known_part, coordinates, first)
        known_part_errors = 8 * EPS * (1 + projection.magnitudes[first:] @ np.abs(coordinates))
        product = pencil.product(known_part)
        residuals = pencil.mass_times(last_block)
        residuals -= product.image
        rounding_errors = product.rounding_error + known_part_errors
        del known_part, product

        solutions, solve_errors = solver.solve(residuals, tolerances, rounding_errors)
        del residuals
        distances = self._extend(pencil, outputs, solutions, known_part_errors)
        self.projection = replace(self.projection, errors=np.append(projection.errors, solve_errors + distances))

    def check_restored(self, pencil: Pencil) -> None:
        """Refuse a basis that is not the one that was measured. In a file of format 2 it has no checksums.

        The pencil may be that of a lower pole, so that no other solver has to be set up.
        """
        projection = self.projection
        for places, vectors in self.basis.views():
            image = pencil.product(vectors).image
            if projection.pole != pencil.pole:
                image = image + (projection.pole / pencil.pole - 1) * pencil.mass_times(vectors)
            squares = np.diag(pencil.inner(vectors, image))
            rounding = projection.rounding * projection.magnitudes[places] * projection.flux_magnitudes[places]
            is_intact = (np.abs(squares - np.diag(projection.gram)[places]) <= 1e-9 + 1e4 * rounding).all()
            if not pencil.comm.bcast(is_intact):
                raise InputError("the basis in the checkpoint is damaged; run again without resuming")

    def _extend(
        self, pencil: Pencil, outputs: scipy.sparse.csr_matrix, vectors: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        """Add a block and measure it. Returns a bound on each vector's distance from the enlarged basis."""
        projection = self.projection
        new = orthonormalised(pencil, self.basis, projection.magnitudes, vectors, errors)
        self.basis.append(new.vectors)
        mass_columns = self.basis.inner(pencil, pencil.mass_times(new.vectors))
        new_outputs, new_output_magnitudes = pencil.project(outputs, new.vectors)
        self.projection = replace(
            projection,
            widths=np.append(projection.widths, len(new.vectors)),
            gram=_bordered(projection.gram, new.gram),
            mass=_bordered(projection.mass, mass_columns),
            outputs=np.hstack([projection.outputs, new_outputs]),
            output_magnitudes=np.hstack([projection.output_magnitudes, new_output_magnitudes]),
            magnitudes=np.append(projection.magnitudes, new.product.magnitudes),
            flux_magnitudes=np.append(projection.flux_magnitudes, new.product.flux_magnitudes),
        )
        return new.distances


def _empty_projection(task: Task, pencil: Pencil, outputs: scipy.sparse.csr_matrix, active: int) -> Projection:
    has_passive_receivers = active < len(task.names)
    norms = receiver_norms(task, pencil, outputs) if has_passive_receivers else np.zeros((2, task.receivers.count))
    return Projection(
        pole=pencil.pole,
        ports=task.ports.count,
        receivers=task.receivers.count,
        widths=np.zeros(0, int),
        gram=np.zeros((0, 0)),
        mass=np.zeros((0, 0)),
        outputs=np.zeros((outputs.shape[0], 0)),
        output_magnitudes=np.zeros((outputs.shape[0], 0)),
        magnitudes=np.zeros(0),
        flux_magnitudes=np.zeros(0),
        start_errors=np.zeros(0),
        errors=np.zeros(0),
        receiver_norms=norms,
        rounding=pencil.rounding,
        slack=task.lower_bound.slack,
    )


def _independent_ports(pencil: Pencil, ports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of some ports that span them all, and each port as a combination of those. Collective.

    This must be found before the solves, whose errors would hide the dependence.
    """
    nonzero_parts = gathered(pencil.comm, ports[:, ports.any(axis=0)])

    def by_pivoted_qr() -> tuple[np.ndarray, np.ndarray]:
        triangle, order = scipy.linalg.qr(np.hstack(nonzero_parts).T, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(np.diag(triangle)) > DEPENDENT_PORTS * np.abs(triangle).max(initial=0))
        if rank in (0, len(ports)):
            return np.arange(len(ports)), np.eye(len(ports))
        combinations = np.empty((len(ports), rank))
        combinations[order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
        return order[:rank], combinations

    return on_root(pencil.comm, by_pivoted_qr)


def _combined_errors(combinations: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """|combinations|·errors, where 0·inf is 0."""
    return (np.abs(combinations) * np.where(combinations != 0, errors, 0)).sum(axis=1)


def _bordered(matrix: np.ndarray, new_columns: np.ndarray) -> np.ndarray:
    """A symmetric matrix with more columns, and the same as rows."""
    above = new_columns[: len(matrix)]
    corner = new_columns[len(matrix) :]
    return np.block([[matrix, above], [above.T, (corner + corner.T) / 2]])
