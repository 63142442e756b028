"""The exceptions and the warning that blockquad raises on purpose."""

import difflib
import inspect
import warnings
from collections.abc import Collection


class InputError(ValueError):
    """Bad input. The message names the cause. In a collective call every rank raises it.

    Examples
    --------
    >>> import numpy as np, blockquad as bq
    >>> bq.reduce(np.eye(2), np.ones(3), shifts=[1])
    Traceback (most recent call last):
    blockquad.errors.InputError: B has 3 rows, but A has 2
    """


class OutputError(OSError):
    """A file could not be written. Whatever stood at its path before is whole.

    Examples
    --------
    >>> import blockquad as bq
    >>> issubclass(bq.OutputError, OSError)
    True
    """


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked, or than it may look.

    Attributes
    ----------
    stopped : str or None
        If a run has fallen short of its tolerance, what stopped it, as in ``info["stopped"]``.

    Examples
    --------
    >>> import warnings, numpy as np, blockquad as bq
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", bq.AccuracyWarning)
    ...     model = bq.reduce(np.diag([1.0, 2.0, 3.0]), np.ones(3), shifts=[1], max_steps=1)
    >>> caught[0].message.stopped
    'max_steps'
    """

    stopped: str | None = None


def warn(warning: str | AccuracyWarning) -> None:
    """Give an AccuracyWarning that points at the caller's own line, however deep in the library it arises."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("blockquad", "contextlib"):
        frame = frame.f_back
        level += 1
    warnings.warn(warning, AccuracyWarning, stacklevel=level)


def nearest(word: str, known: Collection[str]) -> str:
    """A clause that offers the closest of the known words, or else all of them."""
    close = difflib.get_close_matches(word.strip().lower(), known, n=1)
    return f"did you mean {close[0]}?" if close else f"use one of {', '.join(known)}"
