"""The exceptions and the warning that blockquad raises on purpose."""


class InputError(ValueError):
    """Bad input. The message names the cause; in a collective call every rank raises it."""


class OutputError(OSError):
    """A file could not be written. Whatever stood at its path before is whole."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked, or than it may look."""

    stopped: str | None = None
    """If a run has fallen short of its tolerance, what stopped it."""
