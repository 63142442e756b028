"""One BLAS thread a rank, unless the user asked otherwise: the ranks already fill the cores."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController

_VARIABLES = {"openblas": "OPENBLAS_NUM_THREADS", "mkl": "MKL_NUM_THREADS", "blis": "BLIS_NUM_THREADS"}


def requested_by(library: str) -> str | None:
    """The variable with which the user chose the threads of `library` (a name of threadpoolctl's), if any."""
    return next((name for name in (_VARIABLES.get(library), "OMP_NUM_THREADS") if name and os.environ.get(name)), None)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Leave every BLAS that is loaded before or in the block on one thread for good, but for the user's choices."""
    # A BLAS starts its threads as it loads, and ranks × cores of them can pass the limit on a user's processes.
    ours = [name for library, name in _VARIABLES.items() if requested_by(library) is None]
    os.environ.update(dict.fromkeys(ours, "1"))
    try:
        yield
    finally:
        for name in ours:
            del os.environ[name]
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        if requested_by(library.internal_api) is None:
            library.set_num_threads(1)
