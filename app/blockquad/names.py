"""The names of ports, receivers and nodes, and how a user points to one."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from blockquad.errors import InputError, nearest, warn


def distinct_names(names: Sequence[str | None]) -> tuple[str, ...]:
    """A name of its own for each column. One with no name gets its number; a repeated name gets a count."""
    taken = {name for name in names if name}
    seen: set[str] = set()
    result = []
    renamed = []
    for index, name in enumerate(names):
        if name and name not in seen:
            seen.add(name)
            result.append(name)
            continue
        substitute = next(candidate for candidate in _substitutes(name, index) if candidate not in taken)
        taken.add(substitute)
        result.append(substitute)
        if name:
            renamed.append((name, substitute))
    if renamed:
        old, new = renamed[0]
        others = f", and {len(renamed) - 1:,} more likewise" if len(renamed) > 1 else ""
        warn(
            f"several ports or receivers have the name {old!r}, so the second is called {new!r}{others}; "
            "give each its own name"
        )
    return tuple(result)


def _substitutes(name: str | None, index: int) -> Iterator[str]:
    stem = name or f"column {index}"
    if not name:
        yield str(index)
        yield stem
    for count in itertools.count(2):
        yield f"{stem} ({count})"


def integer_label(label: str) -> str:
    """`12` for `12.0` or `1.20e+01`, as programs that hold nodes in floats write them; any other label as it is."""
    if re.fullmatch(r"(0|[1-9][0-9]{0,14})\.0+|[0-9]\.[0-9]+e\+(0[0-9]|1[0-4])", label) and float(label).is_integer():
        return str(int(float(label)))
    return label


def index_of(given: int | str, names: Sequence[str], role: str) -> int:
    """The place among `names` of a name, or of an index that may be negative. `role` is for the message."""
    if isinstance(given, Integral) and -len(names) <= given < len(names):
        return int(given) % len(names)
    if given not in names:
        raise InputError(f"there is no {role} {given!r}; {nearest(str(given), names)}")
    return names.index(given)


def entries_named(items: Sequence[Any], names: Sequence[str], ports: int) -> list[tuple[int, int]]:
    """The row and column of each item: a receiver's and a source's name, as a pair or as "RECEIVER:SOURCE"."""
    return [_entry_named(item, names, names[:ports]) for item in items]


def _entry_named(item: Any, receivers: Sequence[str], sources: Sequence[str]) -> tuple[int, int]:
    readings: list[Any] = [item]
    if isinstance(item, str):  # A name may itself hold colons.
        colons = [place for place, letter in enumerate(item) if letter == ":"]
        readings = [(item[:place].strip(), item[place + 1 :].strip()) for place in colons]
    if not readings or np.shape(readings[0]) != (2,):
        raise InputError(f"entries are RECEIVER:SOURCE pairs such as {receivers[-1]}:{receivers[0]}, not {item!r}")
    valid = [pair for pair in readings if pair[0] in receivers and pair[1] in sources]
    receiver, source = (valid or readings)[0]
    return index_of(str(receiver), receivers, "receiver"), index_of(str(source), sources, "source")
