"""From the symmetric F(s) of a Maxwell problem to fields in SI.

F is for sources of unit moment. An entry's field is F times a factor for its receiver and one for its source:

    receiver    H: 1           E: −√μ·s
    source      a coil: 1      grounded: 1/√μ

The factor s depends on the point, so the queries apply it; this module applies the rest. It also adds the DC field,
which is the limit s → 0 and which no quadrature reaches.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import h5py
import numpy as np

from blockquad.em.survey.ports import moment_of
from blockquad.errors import InputError
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.group import Group

_STORED_NAMES = {
    "mu": "mu",
    "electric": "electric",
    "dc_field": "static",
    "dc_error": "static_error",
    "moments": "moments",
}


@dataclass(frozen=True)
class UnitConversion:
    """Arrays of one axis cover the ports, then the passive receivers. A result keeps this as an attachment."""

    key: ClassVar[str] = "electromagnetics"

    mu: float
    """The permeability, in H/m."""
    electric: np.ndarray
    """True for an electric port, False for a magnetic one."""
    dc_field: np.ndarray | None = None
    """The fields in SI of constant sources of unit moment, in the shape of F. None until they are computed."""
    dc_error: np.ndarray | None = None
    moments: np.ndarray | None = None
    """Of each port as a source, in A·m or A·m². None if all are 1."""
    is_reciprocal: bool = False
    """Whether the columns of F receive and its rows send."""
    wanted: np.ndarray | None = None
    """In the shape of F, if only some entries count. The others are given as zero."""

    @classmethod
    def of(cls, mu: float, ports: Sequence[Any]) -> UnitConversion:
        electric = np.array([port.kind == "electric" for port in ports])
        moments = np.array([moment_of(port) for port in ports])
        return cls(mu, electric, moments=None if (moments == 1).all() else moments)

    def receives_e(self, ports: int) -> np.ndarray:
        """Which entries of F are electric fields, and so get the factor s. It broadcasts to the shape of F."""
        return self._of_receivers(self.electric, ports)

    def factors(self, ports: int) -> np.ndarray:
        """What multiplies each entry of F for a source of unit moment, apart from s."""
        root = np.sqrt(self.mu)
        is_grounded = self._of_sources(self.electric, ports)
        return np.where(self.receives_e(ports), -root, 1.0) * np.where(is_grounded, 1 / root, 1.0)

    def field_factors(self, ports: int) -> np.ndarray:
        """What turns each column of s·(A + sM)⁻¹B into that source's E in V/m."""
        moments = 1 if self.moments is None else self.moments[:ports]
        return -np.where(self.electric[:ports], 1, np.sqrt(self.mu)) * moments

    def fields(
        self,
        response: Enclosure,
        dc_current: np.ndarray | float = 0.0,
        primary_current: np.ndarray | float = 0.0,
        primary_error: np.ndarray | float = 0.0,
    ) -> Enclosure:
        """The response in SI, plus the DC field of `dc_current`, less the primary field of `primary_current`.

        The primary field is the DC field between coils. Each current is a number, or one for each point, in multiples
        of the sources' own. `primary_error` bounds the rounding error of `primary_current`.
        """
        ports = response.centre.shape[2]
        fields = response.scaled(self.factors(ports))
        if np.any(dc_current) or np.any(primary_current):
            currents = (np.reshape(part, (-1, 1, 1)) for part in (dc_current, primary_current, primary_error))
            fields = fields.plus(self._dc_part(fields.centre.shape, *currents))
        if self.moments is not None:
            fields = fields.scaled(self._of_sources(self.moments, ports))
        return fields if self.wanted is None else fields.masked(self.wanted)

    def within(self, group: Group) -> UnitConversion:
        """For the F of a run on this group alone."""

        def wanted_part(matrix: np.ndarray | None) -> np.ndarray | None:
            if matrix is None:
                return None
            part = np.zeros(group.wanted.shape)
            part[group.wanted] = matrix[group.entries()]
            return part

        return replace(
            self,
            electric=self.electric[group.members],
            dc_field=wanted_part(self.dc_field),
            dc_error=wanted_part(self.dc_error),
            moments=None if self.moments is None else self.moments[group.members],
            is_reciprocal=group.is_reciprocal,
            wanted=group.wanted,
        )

    @property
    def format_version(self) -> int:
        return 1 if self.moments is None else 2

    def write(self, group: h5py.Group) -> None:
        for name, stored_name in _STORED_NAMES.items():
            if getattr(self, name) is not None:
                group[stored_name] = getattr(self, name)

    @classmethod
    def read(cls, group: h5py.Group) -> UnitConversion:
        return cls(**{name: group[stored][()] for name, stored in _STORED_NAMES.items() if stored in group})

    def _dc_part(
        self, shape: tuple[int, ...], dc_current: np.ndarray, primary_current: np.ndarray, primary_error: np.ndarray
    ) -> Enclosure:
        if self.dc_field is None or self.dc_error is None:
            raise InputError("that needs the static field, which this model does not have")
        ports = shape[2]
        are_coils = ~(self.receives_e(ports) | self._of_sources(self.electric, ports))
        currents = dc_current - primary_current * are_coils
        value = currents * self.dc_field
        error = np.abs(currents) * self.dc_error + primary_error * are_coils * np.abs(self.dc_field)
        return Enclosure.known(np.broadcast_to(value, shape), np.broadcast_to(error, shape))

    def _of_receivers(self, values: np.ndarray, ports: int) -> np.ndarray:
        """From a value for each port and receiver, that of each entry's receiver. It broadcasts to the shape of F."""
        return values[None, :ports] if self.is_reciprocal else values[:, None]

    def _of_sources(self, values: np.ndarray, ports: int) -> np.ndarray:
        return values[:, None] if self.is_reciprocal else values[None, :ports]


def conversion_in(attachments: Mapping[str, Any]) -> UnitConversion | None:
    """None unless they are those of a Maxwell problem with ports."""
    return attachments.get(UnitConversion.key)
