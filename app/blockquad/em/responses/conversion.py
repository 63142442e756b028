"""From the F of a Maxwell problem to fields in SI."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from blockquad.errors import InputError
from blockquad.quadrature.enclosure import Enclosure


@dataclass(frozen=True)
class UnitConversion:
    """The facts that the conversion needs. Arrays cover the ports, then the passive receivers."""

    mu: float
    electric: np.ndarray
    """True for an electric port, False for a magnetic one."""
    static: np.ndarray | None = None
    """The fields in SI of steady sources of unit moment, in the shape of F."""
    static_error: np.ndarray | None = None
    moments: np.ndarray | None = None
    """Of each as a source, unless all are 1."""
    is_reciprocal: bool = False
    """Whether the columns of F are the ones that receive, and its rows send."""
    wanted: np.ndarray | None = None
    """In the shape of F, if only some entries count. The others are given as zero."""

    def receives_e(self, ports: int) -> np.ndarray:
        """Which entries of F are electric fields, and so get a factor s. It broadcasts to F's shape."""
        return self._sides(self.electric, ports)[0]

    def factors(self, ports: int) -> np.ndarray:
        """What multiplies each entry of F for a source of unit moment, apart from that s."""
        root, (receives_e, is_grounded) = np.sqrt(self.mu), self._sides(self.electric, ports)
        return np.where(receives_e, -root, 1.0) * np.where(is_grounded, 1 / root, 1.0)

    def fields(
        self,
        found: Enclosure,
        steady: np.ndarray | float = 0.0,
        primary: np.ndarray | float = 0.0,
        slip: np.ndarray | float = 0.0,
    ) -> Enclosure:
        """F in SI, plus `steady` times the static field, less `primary` times that between magnetic ports.

        Those are numbers, or one for each point; `slip` bounds the rounding in `primary`.
        """
        ports = found.centre.shape[2]
        found = found.scaled(self.factors(ports))
        if np.any(steady) or np.any(primary):
            if self.static is None or self.static_error is None:
                raise InputError("that needs the static field, which this model does not have")
            receives_e, is_grounded = self._sides(self.electric, ports)
            steady, primary, slip = (np.reshape(part, (-1, 1, 1)) for part in (steady, primary, slip))
            are_coils = ~(receives_e | is_grounded)
            shares = steady - primary * are_coils
            error = np.abs(shares) * self.static_error + slip * are_coils * np.abs(self.static)
            found = found.plus(
                Enclosure.known(*(np.broadcast_to(x, found.centre.shape) for x in (shares * self.static, error)))
            )
        if self.moments is not None:
            found = found.scaled(self._sides(self.moments, ports)[1])
        return found if self.wanted is None else found.masked(self.wanted)

    def among(self, members: np.ndarray, wanted: np.ndarray, is_reciprocal: bool) -> UnitConversion:
        """For an F whose rows are these of ours, and whose columns are the first of them."""

        def taken(matrix: np.ndarray | None) -> np.ndarray | None:
            if matrix is None:
                return None
            rows, columns = np.nonzero(wanted)
            part = np.zeros(wanted.shape)
            part[rows, columns] = matrix[(members[rows], members[columns])[:: -1 if is_reciprocal else 1]]
            return part

        return replace(
            self,
            electric=self.electric[members],
            static=taken(self.static),
            static_error=taken(self.static_error),
            moments=None if self.moments is None else self.moments[members],
            is_reciprocal=is_reciprocal,
            wanted=wanted,
        )

    def _sides(self, values: np.ndarray, ports: int) -> tuple[np.ndarray, np.ndarray]:
        """One value for each port and receiver, as that of each entry's receiver and that of its source."""
        rows, columns = values[:, None], values[None, :ports]
        return (columns, rows) if self.is_reciprocal else (rows, columns)
