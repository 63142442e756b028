"""Tell whether a table's first column numbers the edges, or holds nodes that happen to count, as those of a path do."""

from __future__ import annotations

import re

from blockquad.errors import InputError
from blockquad.names import integer_label
from blockquad.readers.cells import Row, are_numbers, is_count, is_fraction, plain_heading

COUNTER = re.compile("(?:edge|link|branch|line|row)?(?:id|index|idx|key|no|nr|num|number|n)?")


def counts_edges(path: str, body: list[Row], used: list[int], names: list[str], notes: list[str]) -> bool:
    """Whether the nodes are in the second and third of the `used` columns. Where it might be either, adds a note."""
    rows = [[integer_label(fields[at]) if at < len(fields) else "" for at in used[:4]] for _, fields in body]
    rows = [row for row in rows if all(row[1:3])]
    if len(used) < 3 or not rows:
        return False
    first, second, third, *rest = map(list, zip(*rows, strict=True))
    headed = bool(names) and COUNTER.fullmatch(plain_heading(names[used[0]])) is not None
    if not (len(set(first)) == len(first) if headed else len(rows) > 2 and is_count(first)):
        return False
    if any(map(is_fraction, third)) or are_numbers(second) != are_numbers(third):
        return False
    shared = set(second) & set(third)
    odd_as_nodes = any(map(str.__eq__, first, second)) or "0" in third  # self-loops, or weights of 0
    odd_as_counter = any(map(str.__eq__, second, third)) or not shared
    if not are_numbers(third):
        taken = bool(shared) or not set(first) & set(second)
    elif len(rows) < 4 and not rest and not headed:
        taken = False
    elif odd_as_counter:
        taken = False
        if odd_as_nodes and not _is_path(first, second) and len(set(third)) > 1:
            raise InputError(
                f"{path}: column {used[0] + 1} may number the edges or hold nodes; give --columns "
                f"{_spelled(used[1:4])} or --columns {_spelled(used[:3])}"
            )
    else:
        weights_follow = bool(rest) and any(map(is_fraction, rest[0])) and len(set(third)) > 1
        unrelated = not set(first) & set(second)
        lettered = headed and len(names[used[1]]) == len(names[used[2]]) == 1  # id,a,b but not id,parent,length
        alike = len(shared) >= 10 and 3 * len(shared) > 2 * len({*second, *third}) and not _is_path(first, second)
        taken = odd_as_nodes or weights_follow or unrelated or lettered or alike or _is_sorted(first, second, third)
    if taken:
        notes.append(
            f"took column {used[0] + 1} to number the edges; if it holds nodes, give --columns {_spelled(used[:3])}"
        )
    else:
        notes.append(
            f"took column {used[0] + 1} for nodes; if it numbers the edges, give --columns {_spelled(used[1:4])}"
        )
    return taken


def _is_path(first: list[str], second: list[str]) -> bool:
    return first[1:] == second[:-1] or first[:-1] == second[1:]


def _is_sorted(first: list[str], second: list[str], third: list[str]) -> bool:
    """Whether many rows are in the order of the second and third columns, which weights would not keep to."""
    pairs = [(len(one), one, len(other), other) for one, other in zip(second, third, strict=True)]
    rising = all(pair[:2] < pair[2:] for pair in pairs)
    return len(pairs) >= (5 if rising else 8) and not _is_path(first, second) and pairs == sorted(set(pairs))


def _spelled(columns: list[int]) -> str:
    return ",".join(str(at + 1) for at in columns)
