"""Questions about the first rows of a table, from which its layout is told."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from blockquad.errors import InputError
from blockquad.readers.decimals import parse_number

SAMPLE_ROWS = 200
TITLE_ROWS = 10

Row = tuple[int, list[str]]  # a line's number and its fields


def usual_width(rows: list[Row]) -> int:
    widths = Counter(len(fields) for _, fields in rows)
    return max(widths, key=lambda width: (widths[width], width))


def cells(rows: list[Row], column: int) -> list[str]:
    return [fields[column] for _, fields in rows if column < len(fields) and fields[column]]


def is_word(field: str) -> bool:
    """Neither a number nor the mark of a missing one."""
    return parse_number(field) is None and field.casefold() not in ("na", "n/a", "#n/a", "null", "none", "-")


def is_fraction(field: str) -> bool:
    return 0 < (parse_number(field) or 0) % 1 < 1


def are_numbers(fields: Sequence[str]) -> bool:
    return bool(fields) and all(parse_number(field) is not None for field in fields)


def is_count(fields: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    """Whether the fields count up in ones from one of the `starts`."""
    first = parse_number(fields[0]) if fields else None
    return first in starts and all(
        parse_number(field) == number for number, field in enumerate(fields, int(first or 0))
    )


def is_default_header(fields: Sequence[str]) -> bool:
    """pandas heads columns that have no names 0, 1, 2, ..."""
    return bool(fields) and all(field == str(number) for number, field in enumerate(fields))


def refuse_totals(path: str, line: int, name: str) -> None:
    """Refuse a last row whose name shows that a spreadsheet has added it."""
    if plain_heading(name) in ("total", "totals", "grandtotal", "sum"):
        raise InputError(f"{path}, line {line}: is a row of totals, and no part of the data; delete it")


def plain_heading(heading: str) -> str:
    """In lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", heading.casefold())
