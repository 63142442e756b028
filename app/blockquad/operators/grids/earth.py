"""What a Maxwell operator is built from. A model keeps it for as long as it lacks its static field."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from blockquad.operators.grids.grid import Grid
from blockquad.operators.grids.medium import Medium, distinct_parts


@dataclass(frozen=True)
class Earth:
    grid: Grid
    medium: Medium

    @classmethod
    def copied(cls, grid: Grid, medium: Medium) -> Earth:
        """The caller may go on to change the cells in place, as an inversion does."""
        copies = {id(part): np.array(part) for part in distinct_parts(medium)}
        parts = medium.background if isinstance(medium.background, tuple) else [medium.background]
        return cls(grid, replace(medium, background=[copies[id(part)] for part in parts]))
