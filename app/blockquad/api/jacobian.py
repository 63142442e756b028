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

NEGLIGIBLE_EIGENVALUE = 1e-7
"""For the diagonal at times, each datum's small matrix loses the eigenvalues below this share of its largest."""


class Jacobian:
    """The derivatives J of the data by ln σ of each cell. `jacobian` makes one.

    Every method is collective, takes whole arrays, and gives all ranks the same. The derivatives carry no bound.

    Attributes
    ----------
    model : Model
        Of the same run.
    data : Estimate
        The model at the run's k points. Its `value` has the shape (k, p + q, p), for p sources and q receivers.

    Examples
    --------
    >>> import numpy as np, blockquad as bq
    >>> operator = bq.Diffusion2D(bq.Grid.padded([20, 20], 1.0, 4), 1.0)
    >>> J = bq.jacobian(operator, [bq.Point([-2, 0])], receivers=[bq.Point([2, 0])], shifts=[0.1])
    >>> v, w = np.ones((20, 20)), np.ones(J.data.value.shape)
    >>> print(np.isclose(np.sum(w * J.jvec(v)), np.sum(v * J.jtvec(w))))
    True
    """

    model: Model
    data: Estimate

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
        self.model = model
        self.data = data
        self._query = query
        self._grid = grid
        self._slopes = slopes
        self._terms = terms
        self._comm = comm
        self._is_computed = ~np.isnan(data.value)
        self._is_complex = np.iscomplexobj(data.value)

    def jvec(self, v: ArrayLike) -> np.ndarray:
        """Compute J·v, the change in the data for a change in ln σ.

        Parameters
        ----------
        v : array_like, in the grid's shape
            The change in ln σ of each cell. It scales all axes of an anisotropic cell alike.

        Returns
        -------
        ndarray
            In the shape and units of `data.value`, and NaN where that is.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> J = bq.jacobian(bq.Diffusion2D(bq.Grid.padded([20, 20], 1.0, 4), 1.0), [bq.Point([0, 0])], shifts=[0.1])
        >>> print(J.jvec(np.ones((20, 20))).round(2))  # −1/4π, for a point in a plane
        [[[-0.08]]]
        """
        cells = finite(v, "v")
        if cells.shape != self._grid.shape:
            raise InputError(f"v must have the grid's shape {self._grid.shape}, not {cells.shape}")
        mass_change = self._slopes.mass @ cells.ravel()
        weight_change = self._slopes.weights @ cells.ravel()
        change = np.where(self._is_computed, 0j, complex(np.nan, np.nan))
        for term in self._terms:
            change[_data_of(term)] += term.forward(mass_change, weight_change)[:, term.group.wanted]
        return change if self._is_complex else change.real.copy()

    def jtvec(self, w: ArrayLike) -> np.ndarray:
        """Compute Jᵀ·w, the gradient by ln σ of Re Σ conj(w)·value.

        Parameters
        ----------
        w : array_like, in the shape of `data.value`
            Such as weighted residuals. Entries whose datum is NaN are ignored.

        Returns
        -------
        ndarray
            Real, in the grid's shape.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> J = bq.jacobian(bq.Diffusion2D(bq.Grid.padded([20, 20], 1.0, 4), 1.0), [bq.Point([0, 0])], shifts=[0.1])
        >>> J.jtvec(J.data.value - 0.4).shape
        (20, 20)
        """
        return self._gradient(self._like_data(w, "w"))

    def sensitivity(self, point: int, receiver: int | str, source: int | str) -> np.ndarray:
        """Compute one row of J: the derivative of one datum by each cell's ln σ.

        Parameters
        ----------
        point : int
            The index of a shift, frequency or time.
        receiver, source : int or str
            Each by its name, or by its index in `model.names`.

        Returns
        -------
        ndarray
            In the grid's shape, and complex if the data are.

        Examples
        --------
        >>> import blockquad as bq
        >>> ports = [bq.Point([-2, 0], name="a"), bq.Point([2, 0], name="b")]
        >>> J = bq.jacobian(bq.Diffusion2D(bq.Grid.padded([20, 20], 1.0, 4), 1.0), ports, shifts=[0.1])
        >>> print(J.sensitivity(0, "b", "a")[10, 10] < 0)  # More σ between them damps the coupling.
        True
        """
        count = len(self.data.value)
        if not isinstance(point, Integral) or not -count <= point < count:
            raise InputError(f"point must be an index below {count}, not {point!r}")
        row, column = self._row_and_column((receiver, source))
        if not self._is_computed[point, row, column]:
            names = self.model.names
            raise InputError(f"the coupling of {names[row]!r} with {names[column]!r} was not computed")
        unit = np.zeros(self._is_computed.shape)
        unit[point, row, column] = 1
        if self._is_complex:
            return self._gradient(unit) + 1j * self._gradient(1j * unit)
        return self._gradient(unit)

    def diagonal(self, weights: ArrayLike | None = None) -> np.ndarray:
        """Compute the diagonal of JᵀWJ, as for a preconditioner or for sensitivity weights.

        Parameters
        ----------
        weights : array_like, in the shape of `data.value`, optional
            The diagonal of W; by default ones. A real weight counts for both parts of a complex datum, and a complex
            one gives each part its own.

        Returns
        -------
        ndarray
            In the grid's shape.

        Examples
        --------
        >>> import numpy as np, blockquad as bq
        >>> J = bq.jacobian(bq.Diffusion2D(bq.Grid.padded([20, 20], 1.0, 4), 1.0), [bq.Point([0, 0])], shifts=[0.1])
        >>> np.allclose(J.diagonal(), J.sensitivity(0, 0, 0) ** 2)
        True
        """
        return self._diagonals([np.ones(self._is_computed.shape) if weights is None else weights])[0]

    def linear_operator(self) -> scipy.sparse.linalg.LinearOperator:
        """Give J as a real operator, for SciPy's solvers.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            From the cells to the data that are not NaN. Both are flat in C order. Complex data give all their real
            parts, and then all their imaginary parts.

        Examples
        --------
        >>> import blockquad as bq
        >>> J = bq.jacobian(bq.Diffusion2D(bq.Grid.padded([20, 20], 1.0, 4), 1.0), [bq.Point([0, 0])], shifts=[0.1j])
        >>> J.linear_operator().shape
        (2, 400)
        """
        count = int(self._is_computed.sum())

        def matvec(v: np.ndarray) -> np.ndarray:
            change = self.jvec(v.reshape(self._grid.shape))[self._is_computed]
            return np.concatenate([change.real, change.imag]) if self._is_complex else change

        def rmatvec(w: np.ndarray) -> np.ndarray:
            flat = w.ravel()
            whole = np.zeros(self._is_computed.shape, complex)
            whole[self._is_computed] = flat[:count] + 1j * flat[count:] if self._is_complex else flat
            return self.jtvec(whole).ravel()

        shape = (2 * count if self._is_complex else count, math.prod(self._grid.shape))
        return scipy.sparse.linalg.LinearOperator(shape, matvec, rmatvec, dtype=float)

    def save(self, path: PathLike, *, entry: str | tuple[int | str, int | str] | None = None) -> None:
        """Write the model with maps of the sensitivities, and an XDMF file beside it for ParaView.

        The maps are the diagonal of JᵀJ, the coverage, and one entry's sensitivity at each point.

        Parameters
        ----------
        path : path-like
            Of the HDF5 file, which `load` and `plot` read.
        entry : pair or str, optional
            A receiver and a source, each by name or index, or "RECEIVER:SOURCE". By default the strongest coupling.

        Examples
        --------
        >>> import blockquad as bq
        >>> J = bq.jacobian(bq.Diffusion2D(bq.Grid.padded([20, 20], 1.0, 4), 1.0), [bq.Point([0, 0])], shifts=[0.1])
        >>> J.save("maps.h5")
        """
        for file in (path, xdmf.path_of(path)):
            on_root(self._comm, partial(check_writable, file))
        maps = self._maps(*self._row_and_column(self._usual_entry() if entry is None else entry))
        record = record_of(self.model)
        with_maps = replace(record, attachments={**record.attachments, Maps.key: maps})
        on_root(self._comm, lambda: result.write(with_maps, path))
        on_root(self._comm, lambda: maps.describe(path))

    def _usual_entry(self) -> Any:
        candidates = strongest(self.data) or np.argwhere(self._is_computed[0]).tolist()
        return candidates[0]

    def _maps(self, row: int, column: int) -> Maps:
        value = self.data.value
        points, rows, columns = value.shape
        datum = np.array([self.sensitivity(point, row, column) for point in range(points)])

        # The coverage weighs each coupling by its size. A port's response to itself counts only if there is no other.
        counts = told_from_zero(self.data) & ~np.eye(rows, columns, dtype=bool)
        if not counts.any():
            counts = told_from_zero(self.data)
        relative_weights = counts / np.where(counts, np.abs(value), 1) ** 2
        diagonal, relative_diagonal = self._diagonals([np.ones(value.shape), relative_weights])
        coverage = np.sqrt(relative_diagonal) / cell_volumes(self._grid)
        names = (self.model.names[row], self.model.names[column])
        return Maps(self._grid, self._query.noun, self._query.points, names, datum, diagonal, coverage)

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
        if array.dtype.kind not in "biufc" or array.shape != self._is_computed.shape:
            raise InputError(f"{name} must be numbers in the data's shape {self._is_computed.shape}, not {array.shape}")
        if not np.isfinite(array[self._is_computed]).all():
            raise InputError(f"{name} must be finite wherever the data are")
        return np.where(self._is_computed, array, 0)

    def _gradient(self, w: np.ndarray, cut: float = 0.0) -> np.ndarray:
        dual = w.conj() if self._is_complex else w.real
        slopes = self._slopes
        by_mass = np.zeros(slopes.mass.shape[0])
        by_weights = np.zeros(slopes.weights.shape[0])
        for term in self._terms:
            term_dual = np.zeros((len(term.places), *term.group.wanted.shape), complex)
            term_dual[:, term.group.wanted] = dual[_data_of(term)]
            if term_dual.any():
                term_by_mass, term_by_weights = term.backward(term_dual, cut=cut)
                by_mass += term_by_mass
                by_weights += term_by_weights
        gradient = by_mass @ slopes.mass + by_weights @ slopes.weights
        self._comm.Allreduce(MPI.IN_PLACE, gradient)
        return gradient.reshape(self._grid.shape)

    def _diagonals(self, weightings: Sequence[Any]) -> np.ndarray:
        """For several sets of weights at once, since the rows of J are the cost."""
        weights = np.array([self._like_data(one, "weights") for one in weightings])
        for_real = weights.real
        for_imaginary = weights.imag if np.iscomplexobj(weights) else weights
        diagonals = np.zeros((len(weightings), math.prod(self._grid.shape)))
        for point, receivers, source, rows in self._rows(weights.any(axis=0)):
            own = (slice(None), point, receivers, source)
            diagonals += for_real[own] @ rows.real**2 + for_imaginary[own] @ rows.imag**2
        return diagonals.reshape(-1, *self._grid.shape)

    def _rows(self, is_needed: np.ndarray) -> Iterator[tuple[int, Any, int, np.ndarray]]:
        """Some rows of J at a time: a point, some receivers, a source, and their rows."""
        if self._query.is_transient:
            for point, receiver, source in np.argwhere(is_needed).tolist():
                unit = np.zeros(is_needed.shape)
                unit[point, receiver, source] = 1
                yield point, [receiver], source, self._gradient(unit, NEGLIGIBLE_EIGENVALUE).reshape(1, -1)
            return
        for term in self._terms:
            members = term.group.members
            for point, source, receivers, rows in term.jacobian_rows():
                yield point, members[receivers], members[source], rows


def _data_of(term: Term) -> tuple[np.ndarray, ...]:
    """The index of a term's data among all."""
    return term.places[:, None], *term.group.entries()
