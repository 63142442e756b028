"""Work out from the start of an edge list how it is laid out: separator, title, header and columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from blockquad.errors import InputError
from blockquad.readers.decimals import parse_number
from blockquad.readers.table import COMMENT, excerpt, split_line

_SAMPLE_ROWS = 200
_TITLE_ROWS = 10
_NODE = "(?:node|vertex|id|name|label|user|page)*"
_SOURCE = re.compile(f"{_NODE}(?:source|src|from|start|origin|sender){_NODE}")
_TARGET = re.compile(f"{_NODE}(?:target|tgt|trg|dst|dest|destination|to|end|receiver|recipient){_NODE}")
_EITHER = re.compile("(?:node|vertex)(?:id)?[12ab]|id[12]")
_WEIGHT = re.compile("(?:edge)?weights?|w|wt")
_LIKE_WEIGHT = re.compile("value|count|strength|score|conductance")
_NO_WEIGHT = re.compile(".*(?:time|timestamp|date|year|type|label|id|key|name|index)|ts|unixts")
_WORDS_THEN_NUMBERS = re.compile(r"(?:\d+\s+)?[^\s,;|]+\s+[^\s,;|]+(?:\s+[+-]?\d[\d.,eEdD+-]*)*(?:\s+[{#].*)?")
_HASHTAG = re.compile(rb"[,;\t|]\s?#\w|^#\w+ +#\w", re.MULTILINE)
_COMMENT_BUT_HASHTAG = re.compile(rb"^[ \t]*(?:%|#(?![\w\x80-\xff])).*", re.MULTILINE)

Row = tuple[int, list[str]]  # a line's number and its fields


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


def find_layout(path: str, start: bytes, *, weighted: bool, columns: Sequence[str | int] | None) -> Layout:
    """The layout of a file whose first lines are `start`."""
    if columns is not None and len(columns) not in (2, 3):
        raise InputError(f"{path}: columns must name a source, a target and perhaps a weight, not {list(columns)}")
    comment = _COMMENT_BUT_HASHTAG if _HASHTAG.search(_COMMENT_BUT_HASHTAG.sub(b"", start)) else COMMENT
    lines, remark = _sample(start, comment)
    declared = re.fullmatch(r'"?sep=([,;|\t])"?', lines[0][1].strip(" ")) if lines else None  # Excel's first line
    lines = lines[1:] if declared else lines
    separator = declared[1] if declared else _separator([line for _, line in lines])
    rows = [(number, fields) for number, line in lines if (fields := split_line(line, separator))]
    if not any(len(fields) > 1 for _, fields in rows):
        found = f"line {rows[0][0]} is {excerpt(rows[0][1][0])}" if rows else "it has only comments"
        raise InputError(f"{path}: holds no edges ({found}); each line needs two nodes, as in '1 2' or 'Ann,Bob'")

    named = [column for column in columns or () if isinstance(column, str) and not column.strip().isdecimal()]
    skipped, header = _preamble(rows, separator, named)
    if skipped == len(rows):
        raise InputError(f"{path}: holds no edges below its header on line {rows[-1][0]}")
    notes = [f"skipped line {number} as a title or header: {excerpt(' '.join(row))}" for number, row in rows[:skipped]]
    body, texts = rows[skipped:], dict(lines)
    width = _usual_width(body)
    if header is not None and len(header) == width - 1 and texts[body[0][0]].startswith('"1"'):
        header = ["", *header]  # R's write.table gives its row names no heading
    names = header or _names_in_remark(remark, separator, width, named)
    width = len(names) or width
    if columns is None:
        chosen = _usual_columns(path, names, width, body, weighted)
    else:
        chosen = [_column(path, column, names, width, body[0]) for column in columns]
        if len(set(chosen)) < len(chosen):
            raise InputError(f"{path}: columns {list(columns)} name one column twice")
    chosen = chosen if weighted else chosen[:2]
    notes += _column_notes(chosen, names, width)
    weight = chosen[2] if chosen[2:] else None
    heading = texts[rows[skipped - 1][0]] if header else remark if names else None
    return Layout(separator, comment, body[0][0], width, chosen[0], chosen[1], weight, heading, tuple(notes))


def _sample(start: bytes, comment: re.Pattern[bytes]) -> tuple[list[tuple[int, str]], str]:
    """The first lines that hold something, with their numbers, and the last comment above them."""
    lines: list[tuple[int, str]] = []
    remark = ""
    for number, line in enumerate(start.split(b"\n"), 1):
        if comment.match(line):
            remark = remark if lines else line.decode().lstrip("#% \t")
        elif line.strip(b' \t,;"'):
            lines.append((number, line.decode().replace("\N{NO-BREAK SPACE}", " ")))
            if len(lines) == _SAMPLE_ROWS:
                break
    return lines, remark


def _separator(sample: list[str]) -> str | None:
    """Judged by the later lines, as the first may be a title."""
    lines = sample[min(len(sample) // 2, _TITLE_ROWS) :]
    bare = [re.sub('"[^"]*"', "x", line).strip(" ") for line in lines]
    splits = {mark: sum(len(split_line(line, mark)) > 1 for line in bare) for mark in "\t;,|"}
    best = max(splits, key=lambda mark: splits[mark])
    if 2 * splits[best] <= len(lines):
        return None
    if best != "\t":
        return None if all(map(_WORDS_THEN_NUMBERS.fullmatch, bare)) else best
    # People mix tabs with spaces between numbers; but names and headings have spaces, and cells may be empty.
    worded = [line for line in sample if "\t" in line and not _are_numbers(line.split())]
    if any(re.search(r"^\t|\t *\t *\S", line) for line in lines + worded):
        return best
    if all(_are_numbers(line.split()) for line in lines):
        return best if any(" " in field for line in worded for field in split_line(line, best)) else None
    uneven = len({len(split_line(line, best)) for line in lines}) > 1
    return None if uneven and len({len(line.split()) for line in lines}) == 1 else best


def _preamble(rows: list[Row], separator: str | None, named: list[str]) -> tuple[int, list[str] | None]:
    """The number of rows before the first edge, and the header if the last of them is that."""
    body = rows[min(len(rows) // 2, _TITLE_ROWS) :]
    width = _usual_width(body)
    for at, (_, fields) in enumerate(rows[:_TITLE_ROWS]):
        if _is_known_header(fields, named) and (separator is not None or len(fields) <= width):
            return at + 1, fields
        if len(fields) > 1 and _are_numbers(fields):
            break
    numeric = [at for at in range(width) if _are_numbers(_cells(body, at))]
    skipped, header = 0, None
    for _, fields in rows[: min(len(rows) - 1, _TITLE_ROWS)]:
        held = [fields[at] for at in numeric if at < len(fields)]
        if held and all(map(_is_word, held)) and not _recurs(fields, rows):
            fits = len(fields) == width or (separator is not None and len(fields) > 2)
            header = fields if fits else None
        elif _is_title(fields, width, separator, numeric):
            header = None
        else:
            break
        skipped += 1
    return skipped, header


def _is_title(fields: list[str], width: int, separator: str | None, numeric: list[int]) -> bool:
    if _are_numbers(fields):
        return False
    if separator is not None:
        return sum(map(bool, fields)) < 2
    return len(fields) != width and numeric[:2] == [0, 1] and not _are_numbers(fields[:2])


def _recurs(fields: list[str], rows: list[Row]) -> bool:
    """Whether the row's first two fields are nodes of other rows too, and so no headings."""
    others = {field for _, row in rows if row is not fields for field in row[:2]}
    return any(field in others for field in fields[:2] if field)


def _is_known_header(fields: list[str], named: list[str]) -> bool:
    if named:
        return {name.strip().casefold() for name in named} <= {field.casefold() for field in fields}
    return len(_node_columns(fields)) == 2


def _node_columns(names: list[str]) -> list[int]:
    return _matching(_SOURCE, names)[:1] + _matching(_TARGET, names)[:1] or _matching(_EITHER, names)[:2]


def _matching(pattern: re.Pattern[str], names: list[str]) -> list[int]:
    return [at for at, name in enumerate(names) if pattern.fullmatch(re.sub(r"[\W_]", "", name.casefold()))]


def _names_in_remark(remark: str, separator: str | None, width: int, named: list[str]) -> list[str]:
    """SNAP and numpy.savetxt write the header as a comment."""
    names = split_line(remark, separator)
    return names if len(names) == width and _is_known_header(names, named) else []


def _usual_columns(path: str, names: list[str], width: int, body: list[Row], weighted: bool) -> list[int]:
    """The columns that the headings name, else the first ones."""
    # pandas and R leave their index without a heading, and a sheet may begin with an empty column
    used = [at for at in range(width) if (names[at] if names else _cells(body, at))]
    nodes = _node_columns(names)
    if len(nodes) < 2:
        nodes = used[:2] if len(used) > 1 else [0, 1]
        fractions = [next(filter(_is_fraction, _cells(body, at)), None) for at in nodes]
        if fractions.count(None) == 1:
            raise InputError(
                f"{path}: one of the first two columns holds {fractions[0] or fractions[1]}, which looks like a weight "
                "and not a node; say which columns hold the source and the target in 'columns'"
            )
    others = [at for at in used if at not in nodes]
    if not names or not weighted:
        return nodes + others[:1]
    if headed := [at for at in _matching(_WEIGHT, names) + _matching(_LIKE_WEIGHT, names) if at in others]:
        return nodes + headed[:1]
    others = [at for at in others if at not in _matching(_NO_WEIGHT, names)]
    numeric = [at for at in others if 2 * sum(map(_is_word, _cells(body, at))) < len(_cells(body, at))]
    if len(numeric) > 1:
        raise InputError(
            f"{path}: any of the columns {', '.join(excerpt(names[at]) for at in numeric)} may hold the weights; "
            "name the source, the target and the weight in 'columns', or set weighted = false"
        )
    return nodes + [at for at in numeric if at > min(nodes)]


def _column(path: str, column: str | int, names: list[str], width: int, first: Row) -> int:
    text = str(column).strip()
    for spellings, wanted in ((names, text), ([name.casefold() for name in names], text.casefold())):
        if isinstance(column, str) and wanted in spellings[:width]:
            return spellings.index(wanted)
    if re.fullmatch("[0-9]{1,9}", text) and 1 <= int(text) <= width:
        return int(text) - 1
    known = f"{'its header' if names else f'line {first[0]}'} has {', '.join(map(excerpt, names or first[1]))}"
    raise InputError(f"{path}: has no column {column!r}; {known}, and columns are numbered from 1 to {width}")


def _column_notes(chosen: list[int], names: list[str], width: int) -> list[str]:
    def shown(at: int) -> str:
        return excerpt(names[at]) if at < len(names) and names[at] else str(at + 1)

    notes = [f"took the weights from column {shown(at)}" for at in chosen[2:]]
    if unused := [shown(at) for at in range(width) if at not in chosen]:
        notes.append(f"ignored column{'s' * (len(unused) > 1)} {', '.join(unused[:10])}")
    return notes


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(fields) for _, fields in rows)
    return max(2, max(widths, key=lambda width: (widths[width], width)))


def _cells(rows: list[Row], column: int) -> list[str]:
    return [fields[column] for _, fields in rows if column < len(fields) and fields[column]]


def _is_word(field: str) -> bool:
    """Neither a number nor the mark of a missing one."""
    return parse_number(field) is None and field.casefold() not in ("na", "n/a", "#n/a", "null", "none", "-")


def _is_fraction(field: str) -> bool:
    return 0 < (parse_number(field) or 0) % 1 < 1


def _are_numbers(fields: list[str]) -> bool:
    return bool(fields) and all(parse_number(field) is not None for field in fields)
