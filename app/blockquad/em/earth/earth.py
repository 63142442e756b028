"""What a Maxwell operator is built from. A model keeps it for as long as it lacks its static field."""

from __future__ import annotations

from dataclasses import dataclass, replace

from blockquad.grids.grid import Grid
from blockquad.grids.medium import Medium


@dataclass(frozen=True)
class Earth:
    grid: Grid
    medium: Medium
    """Its background is a list, with one item for all axes or one for each."""

    @classmethod
    def of(cls, grid: Grid, medium: Medium) -> Earth:
        """From an operator's grid and medium."""
        parts = medium.background if isinstance(medium.background, tuple) else [medium.background]
        return cls(grid, replace(medium, background=list(parts)))
