"""What an application stores with a result. The core carries attachments from the run to the file, and reads none."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Protocol

import h5py


class Attachment(Protocol):
    """Its key in the mapping of attachments is the name of its group in the result file."""

    @property
    def format_version(self) -> int:
        """The lowest version of the result file that can hold it."""

    def write(self, group: h5py.Group) -> None: ...


Attachments = Mapping[str, Attachment]
Readers = Mapping[str, Callable[[h5py.Group], Attachment]]
"""By key, the inverse of each kind of attachment's `write`."""
