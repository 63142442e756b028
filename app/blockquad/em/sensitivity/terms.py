"""One Krylov basis's part of the derivatives of the data.

With the solutions X(s) = (K + sM)⁻¹B for the sources and receivers, F = BᵀX changes by

    dF = −s·XᵀdM·X + dBᵀX + XᵀdB

The basis holds X already, as X = VᵀY(s) for its Ritz vectors V, so this needs no solve. dM is the change in the
diagonal mass. dB is that in the weights of electric dipoles beside a jump in conductivity. cells.py gives both.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from blockquad.em.sensitivity.cells import Slopes
from blockquad.quadrature.group import Group
from blockquad.runtime import MPI

ROWS_AT_A_TIME = 2048
NUMBERS_AT_A_TIME = 1 << 21


@dataclass(frozen=True)
class Modes:
    """The N Ritz pairs of one pole's basis."""

    vectors: np.ndarray
    """V: N × the kept rows, in the units of the fields."""
    nodes: np.ndarray
    """The Ritz values θ of (K + pole·M)⁻¹·pole·M."""
    outputs: np.ndarray
    """BᵀVᵀ: the group's members × N."""
    pole: float

    def solutions(self, shifts: np.ndarray) -> np.ndarray:
        """Y(s)ᵀ = outputs/(1 − θ + θ·s/pole), as shifts × members × N."""
        return self.outputs / (1 - self.nodes + (shifts / self.pole)[:, None] * self.nodes)[:, None]


class _Batch(NamedTuple):
    """Some of a term's shifts."""

    indices: np.ndarray
    solutions: np.ndarray
    """Y(s)ᵀ of all the members."""
    to_si: np.ndarray
    """Shifts × members × block: what turns dF into the change of a field."""
    true_shifts: np.ndarray
    """The s of K + sM, shaped to broadcast like those."""


@dataclass(frozen=True)
class Term:
    """The data at `places` gain Σ weights·to_si·dF over the shifts, or its real part. Methods are collective."""

    modes: Modes
    group: Group
    slopes: Slopes
    comm: MPI.Comm
    places: np.ndarray
    """The indices of its points among all."""
    shifts: np.ndarray
    """Measured from `lowest`, as the pole is."""
    lowest: float
    weights: np.ndarray
    """Places × shifts."""
    factors: np.ndarray
    """Members × block: the conversion to SI apart from s, and 0 for an entry that is not wanted."""
    powers_of_s: np.ndarray
    """For each member: 1 if it receives E, and else 0."""

    def forward(self, mass_change: np.ndarray, weight_change: np.ndarray) -> np.ndarray:
        """The change in the data for dM and dB, as places × members × block."""
        vectors = self.modes.vectors
        order = len(vectors)
        width = self.group.width
        projected_mass = np.zeros((order, order))  # V·dM·Vᵀ
        for rows in _pieces(len(mass_change), ROWS_AT_A_TIME):
            projected_mass += (vectors[:, rows] * mass_change[rows]) @ vectors[:, rows].T
        projected_mass = self.comm.allreduce(projected_mass)
        output_change = self._by_member(weight_change) @ vectors[:, self.slopes.places].T  # dBᵀVᵀ
        output_change = self.comm.allreduce(output_change)

        change = np.zeros((len(self.places), *self.factors.shape), complex)
        for batch in self._batches(np.arange(len(self.shifts))):
            sources = batch.solutions[:, :width]
            times_mass = _times_real(sources.reshape(-1, order), projected_mass).reshape(len(sources), width, -1)
            source_side = output_change[:width] - batch.true_shifts * times_mass
            df = batch.solutions @ source_side.swapaxes(1, 2) + output_change @ sources.swapaxes(1, 2)
            change += np.tensordot(self.weights[:, batch.indices], batch.to_si * df, 1)
        return change

    def backward(self, dual: np.ndarray, *, cut: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The transpose of `forward`: the gradients of Re Σ dual·forward by dM and by dB.

        With a `cut`, the eigenvalues below that share of the largest are dropped from the small matrix of the first.
        """
        vectors = self.modes.vectors
        width = self.group.width
        by_projected_mass = np.zeros((len(vectors), len(vectors)))
        by_outputs = np.zeros(self.modes.outputs.shape)
        needed_shifts = np.flatnonzero(self.weights[dual.any(axis=(1, 2))].any(axis=0))
        for batch in self._batches(needed_shifts):
            sources = batch.solutions[:, :width]
            by_df = batch.to_si * np.tensordot(self.weights[:, batch.indices], dual, (0, 0))
            adjoints = by_df.swapaxes(1, 2) @ batch.solutions  # for each source, the weighted sum of its receivers
            by_outputs += (by_df @ sources).real.sum(axis=0)
            by_outputs[:width] += adjoints.real.sum(axis=0)
            by_projected_mass -= np.tensordot(batch.true_shifts * adjoints, sources, ([0, 1], [0, 1])).real
        by_weights = np.einsum("ij,ji->i", self._by_member(1.0).T @ by_outputs, vectors[:, self.slopes.places])
        return _diagonal_of_expansion(vectors, by_projected_mass, cut), by_weights

    def jacobian_rows(self) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """For a term whose places each have one shift: a place, a source, its receivers, and their rows of J."""
        slopes = self.slopes
        owns_weight = self._by_member(1.0).toarray()
        for index, place in enumerate(self.places.tolist()):
            [batch] = self._batches(np.flatnonzero(self.weights[index]))
            fields = _times_real(batch.solutions[0], self.modes.vectors)
            at_dipoles = fields[:, slopes.places]
            to_data = batch.to_si[0] * self.weights[index, batch.indices]
            for source in range(self.group.width):
                receivers = np.flatnonzero(self.group.wanted[:, source])
                by_mass = fields[receivers] * (-batch.true_shifts[0, 0] * fields[source])
                by_weights = owns_weight[receivers] * at_dipoles[source] + owns_weight[source] * at_dipoles[receivers]
                by_cells = by_mass @ slopes.mass + by_weights @ slopes.weights
                rows = np.ascontiguousarray(to_data[receivers, source, None] * by_cells)
                self.comm.Allreduce(MPI.IN_PLACE, rows)
                yield place, source, receivers, rows

    def _by_member(self, values: np.ndarray | float) -> scipy.sparse.csr_matrix:
        """Members × the dipoles' weights, with each value in the row of the member whose weight it is."""
        return scipy.sparse.csr_matrix((self.group.members[:, None] == self.slopes.owners) * values)

    def _batches(self, indices: np.ndarray) -> Iterator[_Batch]:
        for piece in _pieces(len(indices), max(1, NUMBERS_AT_A_TIME // max(self.modes.outputs.size, 1))):
            own = indices[piece]
            shifts = self.shifts[own].astype(complex)
            to_si = shifts[:, None, None] ** self.powers_of_s[:, None] * self.factors
            yield _Batch(own, self.modes.solutions(shifts), to_si, (self.shifts[own] - self.lowest)[:, None, None])


def _times_real(left: np.ndarray, real: np.ndarray) -> np.ndarray:
    """left·real, without a complex copy of `real`."""
    return left.real @ real + 1j * (left.imag @ real)


def _diagonal_of_expansion(vectors: np.ndarray, matrix: np.ndarray, cut: float) -> np.ndarray:
    """The diagonal of Vᵀ·matrix·V."""
    diagonal = np.empty(vectors.shape[1])
    pieces = _pieces(len(diagonal), ROWS_AT_A_TIME)
    if not cut:
        for rows in pieces:
            diagonal[rows] = np.einsum("ij,ij->j", matrix @ vectors[:, rows], vectors[:, rows])
        return diagonal
    eigenvalues, eigenvectors = np.linalg.eigh((matrix + matrix.T) / 2)
    is_kept = np.abs(eigenvalues) > cut * np.abs(eigenvalues).max(initial=0)
    for rows in pieces:
        diagonal[rows] = eigenvalues[is_kept] @ (eigenvectors[:, is_kept].T @ vectors[:, rows]) ** 2
    return diagonal


def _pieces(count: int, step: int) -> Iterator[slice]:
    return (slice(first, first + step) for first in range(0, count, step))
