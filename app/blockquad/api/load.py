"""The entry point for a saved model."""

from __future__ import annotations

import os

from blockquad.model import Model
from blockquad.problem.dc_field import static_field
from blockquad.storage import result


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` or a run wrote. This starts neither MPI nor PETSc."""
    record = result.read(path)
    return Model(record.reduction, record.names, record.info, record.earth, static_field, record.maps)
