"""Work out from the start of an edge list how it is laid out: separator, title, header and columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

from blockquad.errors import InputError
from blockquad.networks.readers.counter import COUNTER, counts_edges
from blockquad.readers.cells import (
    SAMPLE_ROWS,
    TITLE_ROWS,
    Row,
    are_numbers,
    cells,
    is_default_header,
    is_fraction,
    is_word,
    plain_heading,
    usual_width,
)
from blockquad.readers.limits import check_records
from blockquad.readers.table import COMMENT, declared_separator, excerpt, split_line

_NODE = "(?:node|vertex|id|name|label|user|page)*"
_SOURCE = re.compile(f"{_NODE}(?:source|src|from|start|origin|sender){_NODE}")
_TARGET = re.compile(f"{_NODE}(?:target|tgt|trg|dst|dest|destination|to|end|receiver|recipient){_NODE}")
_EITHER = re.compile("(?:node|vertex)(?:id)?[12ab]|id[12]")
_FROM_TO = [("from", "to"), ("source", "target"), ("src", "dst")]
_NUMBERED = [("f", "t"), ("u", "v"), ("i", "j"), ("1", "2"), ("0", "1")]
_PAIRED_COLUMNS = 20  # the first so many are searched for such a pair
_TIME = re.compile("time|date|year")
_UNNAMED = re.compile(r"Unnamed: \d+")  # pandas' name for an index that it saved and read again
_WEIGHT = re.compile("(?:edge)?weights?|w|wt")
_LIKE_WEIGHT = re.compile("value|count|strength|score|conductance")
_NO_WEIGHT = re.compile(".*(?:time|timestamp|date|year|type|label|id|key|name|index)|ts|unixts")
_WORDS_THEN_NUMBERS = re.compile(r"(?:\d+\s+)?[^\s,;|]+\s+[^\s,;|]+(?:\s+[+-]?\d[\d.,eEdD+-]*)*(?:\s+[{#].*)?")
_HASHTAG = re.compile(rb"[,;\t|]\s?#\w|^#\w+ +#\w", re.MULTILINE)
_COMMENT_BUT_HASHTAG = re.compile(rb"^[ \t]*(?:%|#(?![\w\x80-\xff])).*", re.MULTILINE)
KONECT = re.compile(rb"\s*% *(?:sym|asym|bip)\b")


@dataclass(frozen=True)
class Layout:
    """Columns count from 0, and lines from 1."""

    separator: str | None
    comment: re.Pattern[bytes]
    first_line: int
    width: int
    source: int
    target: int
    weight: int | None
    header: str | None
    notes: tuple[str, ...]


def comment_pattern(start: bytes) -> re.Pattern[bytes]:
    """`#word` starts a comment, unless it is in use as a label."""
    return _COMMENT_BUT_HASHTAG if _HASHTAG.search(_COMMENT_BUT_HASHTAG.sub(b"", start)) else COMMENT


def find_layout(path: str, start: bytes, *, weighted: bool, columns: Sequence[str | int] | None) -> Layout:
    """The layout of a file whose first lines are `start`."""
    if columns is not None and len(columns) not in (2, 3):
        raise InputError(f"{path}: columns must name a source, a target and perhaps a weight, not {list(columns)}")
    comment = comment_pattern(start)
    lines, remark = _sample(path, start, comment)
    declared = declared_separator(lines[0][1]) if lines else None
    lines = lines[1:] if declared else lines
    separator = declared or _separator([line for _, line in lines])
    rows = [(number, fields) for number, line in lines if (fields := split_line(line, separator))]
    if not any(len(fields) > 1 for _, fields in rows):
        found = f"line {rows[0][0]} is {excerpt(rows[0][1][0])}" if rows else "it has only comments"
        raise InputError(f"{path}: holds no edges ({found}); each line needs two nodes, as in '1 2' or 'Ann,Bob'")

    named = [column for column in columns or () if isinstance(column, str) and not column.strip().isdecimal()]
    skipped, header = _preamble(rows, separator, named)
    numbered = header is None and _has_default_header(rows[skipped:])
    skipped += numbered
    if skipped == len(rows):
        raise InputError(f"{path}: holds no edges below its header on line {rows[-1][0]}")
    notes = [f"skipped line {number} as a title or header: {excerpt(' '.join(row))}" for number, row in rows[:skipped]]
    body = rows[skipped:]
    texts = dict(lines)
    width = max(2, usual_width(body))
    if header is not None and len(header) == width - 1 and texts[body[0][0]].startswith('"1"'):
        header = ["", *header]  # R's write.table gives its row names no heading
    names = header or _names_in_remark(remark, separator, width, named)
    width = len(names) or width
    if header is None and not numbered and separator in (",", ";") and is_default_header(body[0][1]):
        notes.append(
            f"read line {body[0][0]} as an edge between 0 and 1; if it holds pandas' default headings, delete it"
        )
    if columns is None:
        # pandas and R leave their index without a heading, and a sheet may begin with an empty column
        above = rows[skipped - 1][1] + [""] * width if numbered else names
        used = [
            at for at in range(width) if (above[at] and not _UNNAMED.fullmatch(above[at]) if above else cells(body, at))
        ]
        if _may_be_counted(names, used) and not KONECT.match(start):
            used = used[counts_edges(path, body, used, names, notes) :]
        chosen = _usual_columns(path, names, used, body, weighted)
    else:
        chosen = [_column(path, column, names, width, body[0]) for column in columns]
        if len(set(chosen)) < len(chosen):
            raise InputError(f"{path}: columns {list(columns)} name one column twice")
    chosen = chosen if weighted else chosen[:2]
    notes += _column_notes(chosen, names, width)
    weight = chosen[2] if chosen[2:] else None
    heading = texts[rows[skipped - 1][0]] if header else remark if names else None
    return Layout(separator, comment, body[0][0], width, chosen[0], chosen[1], weight, heading, tuple(notes))


def _sample(path: str, start: bytes, comment: re.Pattern[bytes]) -> tuple[list[tuple[int, str]], str]:
    """The first lines that hold something, with their numbers, and the last comment above them."""
    lines: list[tuple[int, str]] = []
    remark = ""
    for number, line in enumerate(start.split(b"\n"), 1):
        if comment.match(line):
            remark = remark if lines else line.decode(errors="replace").lstrip("#% \t")
        elif line.strip(b' \t,;"'):
            check_records(path, line, number)
            lines.append((number, line.decode().replace("\N{NO-BREAK SPACE}", " ")))
            if len(lines) == SAMPLE_ROWS:
                break
    return lines, remark


def _separator(sample: list[str]) -> str | None:
    """Judged by the later lines, as the first may be a title."""
    lines = sample[min(len(sample) // 2, TITLE_ROWS) :]
    bare = [re.sub('"[^"]*"', "x", line).strip(" ") for line in lines]
    splits = {mark: sum(len(split_line(line, mark)) > 1 for line in bare) for mark in "\t;,|"}
    best = max(splits, key=lambda mark: splits[mark])
    if 2 * splits[best] <= len(lines):
        return None
    if best != "\t":
        return None if all(map(_WORDS_THEN_NUMBERS.fullmatch, bare)) else best
    # People mix tabs with spaces between numbers; but names and headings have spaces, and cells may be empty.
    worded = [line for line in sample if "\t" in line and not are_numbers(line.split())]
    if any(re.search(r"^\t|\t *\t *\S", line) for line in lines + worded):
        return best
    if all(are_numbers(line.split()) for line in lines):
        return best if any(" " in field for line in worded for field in split_line(line, best)) else None
    uneven = len({len(split_line(line, best)) for line in lines}) > 1
    return None if uneven and len({len(line.split()) for line in lines}) == 1 else best


def _preamble(rows: list[Row], separator: str | None, named: list[str]) -> tuple[int, list[str] | None]:
    """The number of rows before the first edge, and the header if the last of them is that."""
    body = rows[min(len(rows) // 2, TITLE_ROWS) :]
    width = max(2, usual_width(body))
    for at, (_, fields) in enumerate(rows[:TITLE_ROWS]):
        if _is_known_header(fields, named) and (separator is not None or len(fields) <= width):
            return at + 1, fields
        if len(fields) > 1 and are_numbers(fields):
            break
    numeric = [at for at in range(width) if are_numbers(cells(body, at))]
    skipped = 0
    header = None
    for _, fields in rows[: min(len(rows) - 1, TITLE_ROWS)]:
        held = [fields[at] for at in numeric if at < len(fields)]
        if held and all(map(is_word, held)) and not _recurs(fields, rows):
            fits = len(fields) == width or (separator is not None and len(fields) > 2)
            header = fields if fits else None
        elif _is_title(fields, width, separator, numeric):
            header = None
        else:
            break
        skipped += 1
    return skipped, header


def _has_default_header(rows: list[Row]) -> bool:
    """Whether the first row is pandas' 0, 1, ... and can be no edge: it heads an index too, or stands above names."""
    if len(rows) < 2:
        return False
    top = rows[0][1]
    below = rows[1:]
    if not top[0]:
        return len(top) > 2 and is_default_header(top[1:]) and bool(cells(below, 0))
    return len(top) > 1 and is_default_header(top) and all(map(is_word, cells(below, 0) + cells(below, 1)))


def _is_title(fields: list[str], width: int, separator: str | None, numeric: list[int]) -> bool:
    if are_numbers(fields):
        return False
    if separator is not None:
        return sum(map(bool, fields)) < 2
    return len(fields) != width and numeric[:2] == [0, 1] and not are_numbers(fields[:2])


def _recurs(fields: list[str], rows: list[Row]) -> bool:
    """Whether the row's first two fields are nodes of other rows too, and so no headings."""
    others = {field for _, row in rows if row is not fields for field in row[:2]}
    return any(field in others for field in fields[:2] if field)


def _is_known_header(fields: list[str], named: list[str]) -> bool:
    if named:
        return {name.strip().casefold() for name in named} <= {field.casefold() for field in fields}
    return len(node_columns(fields)) == 2


def node_columns(names: list[str]) -> list[int]:
    """The columns whose headings say that they hold the nodes, which may be fewer than two."""
    known = _matching(_SOURCE, names)[:1] + _matching(_TARGET, names)[:1] or _matching(_EITHER, names)[:2]
    if len(known) == 2:
        return known
    plain = {at: plain_heading(name) for at, name in enumerate(names[:_PAIRED_COLUMNS]) if name}
    front = list(plain)[:3]
    if len(front) < 3:
        return known
    if COUNTER.fullmatch(plain[front[0]]) and _are_pair(plain[front[1]], plain[front[2]], _FROM_TO + _NUMBERED):
        return front[1:]
    # Two other headings in front may well be the nodes, of which from_city and to_city only tell more.
    displaced = any(COUNTER.fullmatch(plain[at]) or _WEIGHT.fullmatch(plain[at]) for at in front[:2])
    pairs = (pair for pair in permutations(plain, 2) if _are_pair(plain[pair[0]], plain[pair[1]], _FROM_TO))
    return next((list(pair) for pair in pairs if displaced or min(pair) <= front[1]), known)


def _are_pair(one: str, other: str, marks: list[tuple[str, str]]) -> bool:
    """Whether two headings differ only by a pair of the marks, as from_bus and to_bus or bus1 and bus2 do."""
    for first, second in marks:
        for strip in (str.removeprefix, str.removesuffix):
            stem = strip(one, first)
            if stem != one and stem == strip(other, second) != other and not _TIME.search(stem):
                return True
    return False


def _may_be_counted(names: list[str], used: list[int]) -> bool:
    """Whether the headings, if there are any, leave open that the nodes follow a first column of other numbers."""
    if len(used) < 3 or len(node_columns(names)) == 2 or (names and used[0] > 0):
        return False
    third = names[used[2] :][:1]
    return not (_matching(_WEIGHT, third) or _matching(_LIKE_WEIGHT, third) or _TIME.search("".join(third).lower()))


def _matching(pattern: re.Pattern[str], names: list[str]) -> list[int]:
    return [at for at, name in enumerate(names) if pattern.fullmatch(plain_heading(name))]


def _names_in_remark(remark: str, separator: str | None, width: int, named: list[str]) -> list[str]:
    """SNAP and numpy.savetxt write the header as a comment."""
    names = split_line(remark, separator)
    return names if len(names) == width and _is_known_header(names, named) else []


def _usual_columns(path: str, names: list[str], used: list[int], body: list[Row], weighted: bool) -> list[int]:
    """The columns that the headings name, else the first of those `used`."""
    nodes = node_columns(names)
    if len(nodes) < 2:
        nodes = used[:2] if len(used) > 1 else [0, 1]
        fractions = [next(filter(is_fraction, cells(body, at)), None) for at in nodes]
        if fractions.count(None) == 1:
            raise InputError(
                f"{path}: one of the first two columns holds {fractions[0] or fractions[1]}, which looks like a weight "
                "and not a node; say which columns hold the source and the target in 'columns' (--columns)"
            )
    others = [at for at in used if at not in nodes]
    if not names or not weighted:
        return nodes + others[:1]
    if headed := [at for at in _matching(_WEIGHT, names) + _matching(_LIKE_WEIGHT, names) if at in others]:
        return nodes + headed[:1]
    others = sorted(set(others) - set(_matching(_NO_WEIGHT, names)))
    if others and others[0] < min(nodes) and COUNTER.fullmatch(plain_heading(names[others[0]])):
        del others[0]
    numeric = [at for at in others if 2 * sum(map(is_word, cells(body, at))) < len(cells(body, at))]
    if len(numeric) > 1:
        raise InputError(
            f"{path}: any of the columns {', '.join(excerpt(names[at]) for at in numeric[:10])} may hold the weights; "
            "name the source, the target and the weight in 'columns' (--columns), or set weighted = false"
        )
    return nodes + [at for at in numeric if at > min(nodes)]


def _column(path: str, column: str | int, names: list[str], width: int, first: Row) -> int:
    text = str(column).strip()
    for spellings, wanted in ((names, text), ([name.casefold() for name in names], text.casefold())):
        if isinstance(column, str) and wanted in spellings[:width]:
            return spellings.index(wanted)
    if re.fullmatch("[0-9]{1,9}", text) and 1 <= int(text) <= width:
        return int(text) - 1
    known = f"{'its header' if names else f'line {first[0]}'} has {', '.join(map(excerpt, (names or first[1])[:30]))}"
    raise InputError(f"{path}: has no column {column!r}; {known}, and columns are numbered from 1 to {width}")


def _column_notes(chosen: list[int], names: list[str], width: int) -> list[str]:
    def shown(at: int) -> str:
        return excerpt(names[at]) if at < len(names) and names[at] else str(at + 1)

    notes = [f"took the weights from column {shown(at)}" for at in chosen[2:]]
    if unused := [shown(at) for at in range(width) if at not in chosen]:
        notes.append(f"ignored {'columns' if len(unused) > 1 else 'column'} {', '.join(unused[:10])}")
    return notes
