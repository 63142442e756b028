"""The Jacobian that users hold."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from blockquad.em.sensitivity.cells import Slopes
from blockquad.em.sensitivity.maps import Maps
from blockquad.em.sensitivity.terms import Term
from blockquad.errors import InputError
from blockquad.grids import xdmf
from blockquad.grids.grid import Grid, cell_volumes, finite
from blockquad.model import Model, record_of
from blockquad.names import entries_named, index_of
from blockquad.parallel.collective import on_root
from blockquad.quadrature.queries import Query
from blockquad.quadrature.response import Estimate, strongest, told_from_zero
from blockquad.runtime import MPI
from blockquad.storage import result
from blockquad.storage.atomic import PathLike, check_writable

CUT = 1e-7
"""The diagonal at times drops the eigenvalues below this share from each datum's small matrix."""


class Jacobian:
    """The derivatives of `data.value` by ln σ of each cell. `jacobian` makes one.

    Every method is collective, takes whole arrays, and gives all ranks the same. The derivatives carry no bound.
    """

    model: Model
    data: Estimate
    """The model at the run's points, [point, receiver, source]."""

    def __init__(
        self,
        model: Model,
        data: Estimate,
        query: Query,
        grid: Grid,
        slopes: Slopes,
        terms: Sequence[Term],
        comm: MPI.Comm,
    ) -> None:
        self.model, self.data = model, data
        self._query, self._grid, self._slopes, self._terms, self._comm = query, grid, slopes, terms, comm
        self._is_given, self._is_complex = ~np.isnan(data.value), np.iscomplexobj(data.value)

    def jvec(self, v: ArrayLike) -> np.ndarray:
        """The change in `data.value` for the change v in ln σ, which has the grid's shape and scales all axes alike."""
        if (cells := finite(v, "v")).shape != self._grid.shape:
            raise InputError(f"v must have the grid's shape {self._grid.shape}, not {cells.shape}")
        changes = self._slopes.mass @ cells.ravel(), self._slopes.weights @ cells.ravel()
        found = np.where(self._is_given, 0j, complex(np.nan, np.nan))
        for term in self._terms:
            found[_places(term)] += term.forward(*changes)[:, term.group.wanted]
        return found if self._is_complex else found.real.copy()

    def jtvec(self, w: ArrayLike) -> np.ndarray:
        """The gradient in ln σ of Re Σ conj(w)·value, in the grid's shape. w has the shape of the data."""
        return self._gradient(self._like_data(w, "w"))

    def sensitivity(self, point: int, receiver: int | str, source: int | str) -> np.ndarray:
        """The derivative of one datum by each cell's ln σ. The point is an index, and the others may be names."""
        count = len(self.data.value)
        if not isinstance(point, Integral) or not -count <= point < count:
            raise InputError(f"point must be an index below {count}, not {point!r}")
        place = (int(point), *self._row_and_column((receiver, source)))
        if not self._is_given[place]:
            names = self.model.names
            raise InputError(f"the coupling of {names[place[1]]!r} with {names[place[2]]!r} was not computed")
        unit = np.zeros(self._is_given.shape)
        unit[place] = 1
        return self._gradient(unit) + 1j * self._gradient(1j * unit) if self._is_complex else self._gradient(unit)

    def diagonal(self, weights: ArrayLike | None = None) -> np.ndarray:
        """That of JᵀWJ, in the grid's shape, with the `weights` in the shape of the data.

        Real weights count for both parts of a complex datum. Complex ones give each part its own.
        """
        return self._diagonals([np.ones(self._is_given.shape) if weights is None else weights])[0]

    def linear_operator(self) -> scipy.sparse.linalg.LinearOperator:
        """From the cells to the data that are not NaN, both flat in C order: real parts, then any imaginary ones."""
        count, parts = int(self._is_given.sum()), 1 + self._is_complex

        def matvec(v: np.ndarray) -> np.ndarray:
            found = self.jvec(v.reshape(self._grid.shape))[self._is_given]
            return np.concatenate([found.real, found.imag][:parts])

        def rmatvec(w: np.ndarray) -> np.ndarray:
            whole = np.zeros(self._is_given.shape, complex)
            whole[self._is_given] = np.array([1, 1j][:parts]) @ w.reshape(parts, count)
            return self.jtvec(whole).ravel()

        shape = (parts * count, math.prod(self._grid.shape))
        return scipy.sparse.linalg.LinearOperator(shape, matvec, rmatvec, dtype=float)

    def save(self, path: PathLike, *, entry: str | tuple[int | str, int | str] | None = None) -> None:
        """Write the model with the diagonal and one entry's sensitivities, and an XDMF file beside it for ParaView.

        entry: a receiver and a source, each by name or index, or "RECEIVER:SOURCE"; by default the strongest coupling.
        """
        for one in (path, xdmf.path_of(path)):
            on_root(self._comm, partial(check_writable, one))
        names, value = self.model.names, self.data.value
        if entry is None:
            entry = (strongest(self.data) or np.argwhere(self._is_given[0]).tolist())[0]
        row, column = self._row_and_column(entry)
        pair = (names[row], names[column])
        datum = np.array([self.sensitivity(point, row, column) for point in range(len(value))])
        counts = told_from_zero(self.data) & ~np.eye(value.shape[1], value.shape[2], dtype=bool)
        counts = counts if counts.any() else told_from_zero(self.data)
        plain, relative = self._diagonals([np.ones(value.shape), counts / np.where(counts, np.abs(value), 1) ** 2])
        coverage = np.sqrt(relative) / cell_volumes(self._grid)
        maps = Maps(self._grid, self._query.noun, self._query.points, pair, datum, plain, coverage)
        record = record_of(self.model)
        with_maps = replace(record, attachments={**record.attachments, Maps.key: maps})
        on_root(self._comm, lambda: result.write(with_maps, path))
        on_root(self._comm, lambda: maps.describe(path))

    def _row_and_column(self, entry: Any) -> tuple[int, int]:
        """A negative index counts from the last row for the receiver, and from the last port for the source."""
        names = self.model.names
        ports = self.data.value.shape[2]
        if isinstance(entry, str):
            return entries_named([entry], names, ports)[0]
        if np.shape(entry) != (2,):
            raise InputError(f"entry must be a receiver and a source, such as {(names[-1], names[0])}, not {entry!r}")
        receiver, source = entry
        return index_of(receiver, names, "receiver"), index_of(source, names[:ports], "source")

    def _like_data(self, given: Any, name: str) -> np.ndarray:
        array = np.asarray(given)
        if array.dtype.kind not in "biufc" or array.shape != self._is_given.shape:
            raise InputError(f"{name} must be numbers in the data's shape {self._is_given.shape}, not {array.shape}")
        if not np.isfinite(array[self._is_given]).all():
            raise InputError(f"{name} must be finite wherever the data are")
        return np.where(self._is_given, array, 0)

    def _gradient(self, w: np.ndarray, cut: float = 0.0) -> np.ndarray:
        dual, slopes = w.conj() if self._is_complex else w.real, self._slopes
        by_mass, by_weights = np.zeros(slopes.mass.shape[0]), np.zeros(slopes.weights.shape[0])
        for term in self._terms:
            own = np.zeros((len(term.places), *term.group.wanted.shape), complex)
            own[:, term.group.wanted] = dual[_places(term)]
            if own.any():
                mass, weights = term.backward(own, cut=cut)
                by_mass, by_weights = by_mass + mass, by_weights + weights
        found = by_mass @ slopes.mass + by_weights @ slopes.weights
        self._comm.Allreduce(MPI.IN_PLACE, found)
        return found.reshape(self._grid.shape)

    def _diagonals(self, every: Sequence[Any]) -> np.ndarray:
        weights = np.array([self._like_data(one, "weights") for one in every])
        of_imaginary = weights.imag if np.iscomplexobj(weights) else weights
        found = np.zeros((len(every), math.prod(self._grid.shape)))
        for places, rows in self._rows(weights.any(axis=0)):
            found += weights.real[(..., *places)] @ rows.real**2 + of_imaginary[(..., *places)] @ rows.imag**2
        return found.reshape(-1, *self._grid.shape)

    def _rows(self, needed: np.ndarray) -> Iterator[tuple[tuple[Any, ...], np.ndarray]]:
        """Some rows of J at a time, with their places in the data."""
        if not self._query.is_transient:
            for term in self._terms:
                members = term.group.members
                yield from (
                    ((place, members[wanted], members[column]), rows) for place, column, wanted, rows in term.rows()
                )
            return
        for place, row, column in np.argwhere(needed).tolist():
            unit = np.zeros(needed.shape)
            unit[place, row, column] = 1
            yield (place, [row], column), self._gradient(unit, CUT).reshape(1, -1)


def _places(term: Term) -> tuple[np.ndarray, ...]:
    return term.places[:, None], *term.group.entries()
