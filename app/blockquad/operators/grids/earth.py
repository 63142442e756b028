"""What a Maxwell operator is built from. A model keeps it for as long as it lacks its static field."""

from __future__ import annotations

from dataclasses import dataclass

from blockquad.operators.grids.grid import Grid
from blockquad.operators.grids.medium import Medium


@dataclass(frozen=True)
class Earth:
    grid: Grid
    medium: Medium
