"""A Maxwell model with its ports and its points, as the survey plots need it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blockquad.em.responses.request import Request
from blockquad.em.survey.ports import moment_of
from blockquad.grids.ports import middle
from blockquad.model import Answer, Model, answers, conversion_of_model
from blockquad.quadrature.response import Estimate

MOST_CURVES = 8
_UNITS = {"magnetic": ("H", "A/m", "A·m²"), "electric": ("E", "V/m", "A·m")}


@dataclass(frozen=True)
class Layout:
    model: Model
    ports: Sequence[Any]
    receivers: Sequence[Any]
    asked: Request

    @property
    def mu(self) -> float:
        conversion = conversion_of_model(self.model)
        assert conversion is not None
        return conversion.mu

    def at_frequencies(self, frequencies: ArrayLike) -> Estimate:
        return self.model.frequency_response(frequencies, secondary=self.asked.secondary)

    def at_times(self) -> Answer:
        return answers(self.model, replace(self.asked, shifts=None, frequencies=None))[0]

    def quantity(self, receivers: Sequence[Any], source: Any, rates: int = 0) -> str:
        """The label of an axis."""
        template = ("|{}| ({})", "|d{}/dt| ({}/s)", "|d²{}/dt²| ({}/s²)")[rates]
        fields = ", ".join(template.format(*_UNITS[kind]) for kind in sorted({port.kind for port in receivers}))
        label = f"secondary {fields}" if self.asked.secondary else fields
        return f"{label} per {_UNITS[source.kind][2]}" if moment_of(source) == 1 else label


def alike(ports: Sequence[Any]) -> list[int]:
    """The places of those that have the kind and direction of the first."""
    components = [(port.kind, getattr(port, "direction", None)) for port in ports]
    return [index for index, component in enumerate(components) if component == components[0]]


def along_line(ports: Sequence[Any], origin: np.ndarray) -> np.ndarray:
    """Signed distances along the line that fits the ports best."""
    positions = np.array([middle(port) for port in ports])
    heading = np.linalg.svd(positions - positions.mean(axis=0), full_matrices=False)[2][0]
    return (positions - origin) @ heading * np.sign(heading[np.abs(heading).argmax()])
