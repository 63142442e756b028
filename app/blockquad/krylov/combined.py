"""Join the bases of several poles into one Galerkin model, for the uses that need a single rational function."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing

import numpy as np

from blockquad.krylov.pole_basis import PoleBasis
from blockquad.krylov.task import Task
from blockquad.quadrature.shift_invert import CombinedProjection
from blockquad.solvers.measured import pencil_of


def combined_projection(task: Task, bases: Sequence[PoleBasis], pole: float) -> CombinedProjection:
    """VᵀGV and VᵀWV for this pole, where V has the columns that the models of all the bases use. Collective."""
    gram_columns = []
    mass_columns = []
    with closing(pencil_of(task.operator, pole, task.lower_bound.lowest)) as pencil:

        def against_all(images: np.ndarray) -> np.ndarray:
            return np.vstack([one.basis.inner(pencil, images, one.projection.order) for one in bases])

        for one in bases:
            for _, vectors in one.basis.views(0, one.projection.order):
                gram_columns.append(against_all(pencil.product(vectors).image))
                mass_columns.append(against_all(pencil.mass_times(vectors)))
    return CombinedProjection(pole, _symmetric(gram_columns), _symmetric(mass_columns))


def _symmetric(columns: list[np.ndarray]) -> np.ndarray:
    matrix = np.hstack(columns) if columns else np.zeros((0, 0))
    return (matrix + matrix.T) / 2
