"""One basis's part of the derivatives. With X(s) = VᵀY(s), dF = −s·XᵀdM·X + dBᵀX + XᵀdB, and neither needs a solve."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from blockquad.em.sensitivity.cells import Slopes
from blockquad.quadrature.group import Group
from blockquad.runtime import MPI

ROWS_AT_A_TIME = 2048
NUMBERS_AT_A_TIME = 1 << 21


@dataclass(frozen=True)
class Modes:
    """A band's Ritz vectors, in which the solutions are outputs/(1 − nodes + nodes·s/pole)."""

    vectors: np.ndarray
    """N × the kept rows, in the units of the fields."""
    nodes: np.ndarray
    outputs: np.ndarray
    """The group's members × N."""
    pole: float

    def solutions(self, shifts: np.ndarray) -> np.ndarray:
        return self.outputs / (1 - self.nodes + (shifts / self.pole)[:, None] * self.nodes)[:, None]


@dataclass(frozen=True)
class Term:
    """The data at `places` gain Σ weights·factors·dF over the shifts, or its real part. Methods are collective."""

    modes: Modes
    group: Group
    slopes: Slopes
    comm: MPI.Comm
    places: np.ndarray
    shifts: np.ndarray
    """From `lowest`, as the pole is."""
    lowest: float
    weights: np.ndarray
    """Places × shifts."""
    factors: np.ndarray
    """Members × block, with 0 for an entry that is not wanted."""
    rates: np.ndarray
    """For each member, the power of s in its row."""

    def forward(self, mass: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Places × members × block, for these changes in the mass and in the dipoles' weights."""
        vectors, ports = self.modes.vectors, self.factors.shape[1]
        projected = np.zeros((len(vectors), len(vectors)))
        for rows in _pieces(len(mass), ROWS_AT_A_TIME):
            projected += (vectors[:, rows] * mass[rows]) @ vectors[:, rows].T
        taps = self._owned(weights) @ vectors[:, self.slopes.places].T
        projected, taps = self.comm.allreduce(projected), self.comm.allreduce(taps)
        found = np.zeros((len(self.places), *self.factors.shape), complex)
        for part, y, in_si in self._by_shifts():
            sources = y[:, :ports].reshape(-1, len(vectors))
            moved = (sources.real @ projected + 1j * (sources.imag @ projected)).reshape(len(y), ports, -1)
            moved = taps[:ports] - (self.shifts[part] - self.lowest)[:, None, None] * moved
            found += np.tensordot(
                self.weights[:, part], in_si * (y @ moved.swapaxes(1, 2) + taps @ y[:, :ports].swapaxes(1, 2)), 1
            )
        return found

    def backward(self, dual: np.ndarray, *, cut: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of Re Σ dual·forward by its two arguments. Eigenvalues below the share `cut` are dropped."""
        vectors, ports = self.modes.vectors, self.factors.shape[1]
        projected, taps = np.zeros((len(vectors), len(vectors))), np.zeros(self.modes.outputs.shape)
        for part, y, in_si in self._by_shifts(np.flatnonzero(self.weights[dual.any(axis=(1, 2))].any(axis=0))):
            sums = in_si * np.tensordot(self.weights[:, part], dual, (0, 0))
            heard = sums.swapaxes(1, 2) @ y
            taps += (sums @ y[:, :ports]).real.sum(axis=0)
            taps[:ports] += heard.real.sum(axis=0)
            projected -= np.tensordot(
                (self.shifts[part] - self.lowest)[:, None, None] * heard, y[:, :ports], ([0, 1], [0, 1])
            ).real
        if cut:
            values, directions = np.linalg.eigh((projected + projected.T) / 2)
            kept = np.abs(values) > cut * np.abs(values).max(initial=0)
        mass = np.empty(vectors.shape[1])
        for rows in _pieces(len(mass), ROWS_AT_A_TIME):
            if cut:
                mass[rows] = values[kept] @ (directions[:, kept].T @ vectors[:, rows]) ** 2
            else:
                mass[rows] = np.einsum("ij,ij->j", projected @ vectors[:, rows], vectors[:, rows])
        return mass, np.einsum("ij,ji->i", self._owned(1.0).T @ taps, vectors[:, self.slopes.places])

    def rows(self) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """If each place has one shift: a place, a column, its wanted rows, and their derivatives by the cells."""
        slopes, vectors, owned = self.slopes, self.modes.vectors, self._owned(1.0).toarray()
        for index, place in enumerate(self.places.tolist()):
            [(at, [y], [in_si])] = self._by_shifts(np.flatnonzero(self.weights[index]))
            fields, in_si = y.real @ vectors + 1j * (y.imag @ vectors), in_si * self.weights[index, at]
            near = fields[:, slopes.places]
            for column, wanted in enumerate(map(np.flatnonzero, self.group.wanted.T)):
                by_mass = fields[wanted] * ((self.lowest - self.shifts[at]) * fields[column])
                found = (
                    by_mass @ slopes.mass
                    + (owned[wanted] * near[column] + owned[column] * near[wanted]) @ slopes.weights
                )
                found = np.ascontiguousarray(in_si[wanted, column, None] * found)
                self.comm.Allreduce(MPI.IN_PLACE, found)
                yield place, column, wanted, found

    def _owned(self, values: np.ndarray | float) -> scipy.sparse.csr_matrix:
        """Members × the dipoles' weights."""
        return scipy.sparse.csr_matrix((self.group.members[:, None] == self.slopes.owners) * values)

    def _by_shifts(self, chosen: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Some shifts at a time: their places, the solutions, and what turns dF into SI."""
        chosen = np.arange(len(self.shifts)) if chosen is None else chosen
        for part in _pieces(len(chosen), max(1, NUMBERS_AT_A_TIME // max(self.modes.outputs.size, 1))):
            shifts = self.shifts[chosen[part]].astype(complex)
            yield (
                chosen[part],
                self.modes.solutions(shifts),
                shifts[:, None, None] ** self.rates[:, None] * self.factors,
            )


def _pieces(count: int, step: int) -> Iterator[slice]:
    return (slice(first, first + step) for first in range(0, count, step))
