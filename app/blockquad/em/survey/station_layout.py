"""Where things stand in a table of stations."""

from __future__ import annotations

import re
from dataclasses import dataclass

COMMENT = re.compile(rb'^[ \t]*"?[#%/!].*', re.MULTILINE)


@dataclass(frozen=True)
class StationLayout:
    """Columns count from 0, and lines from 1."""

    separator: str | None
    first_line: int
    """The one after the headings, if there are any."""
    columns: dict[str, int]
    """Of x, y, and perhaps z and name."""
    headings: list[str]
    width: int

    @property
    def axes(self) -> list[int]:
        """The columns of the coordinates."""
        return [self.columns[axis] for axis in "xyz" if axis in self.columns]
