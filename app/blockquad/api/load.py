"""The entry point for a saved model."""

from __future__ import annotations

import os

from blockquad.em.earth.earth import Earth
from blockquad.em.responses.conversion import UnitConversion
from blockquad.em.sensitivity.maps import Maps
from blockquad.model import Model, model_of
from blockquad.storage import result
from blockquad.storage.attachments import Readers

READERS: Readers = {UnitConversion.key: UnitConversion.read, Earth.key: Earth.read, Maps.key: Maps.read}
"""Of every kind of attachment that a result file may have."""


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model from a result or a checkpoint, of this or any earlier release. This starts neither MPI nor PETSc.

    Parameters
    ----------
    path : path-like
        A file that `Model.save` or a run has written.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If the file is missing, damaged or no result.

    Examples
    --------
    >>> import numpy as np, blockquad as bq
    >>> _ = bq.reduce(np.diag([1.0, 3.0]), np.ones(2), shifts=[1], output="model.h5")
    >>> print(bq.load("model.h5").resolvent([1]).value.round(6))
    [[[0.75]]]
    """
    return model_of(result.read(path, READERS))
