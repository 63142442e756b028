"""The lines of NetworkX's `write_edgelist`: two labels as Python prints them, and then a dictionary of attributes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from blockquad.errors import InputError
from blockquad.readers.cells import SAMPLE_ROWS, TITLE_ROWS
from blockquad.readers.limits import check_records
from blockquad.readers.table import Column, excerpt
from blockquad.readers.text import numbered_lines
from blockquad.wording import counted

_DICTIONARY = re.compile(rb"[ \t,;|]\{(?=['\"}\d])")
_TUPLES = re.compile(rb"\([^\t]*?\)([ \t,;|]) *\(")
_ONLY_WEIGHT = re.compile(rb"\{'weight': ([-+.\w]+)\}")
_TOKEN = re.compile(rb"""'[^'\\]*(?:\\.[^'\\]*)*'|"[^"\\]*(?:\\.[^"\\]*)*"|[][(){},:]""")
_WRAPPED = re.compile(rb"(?:(?:np|numpy)\.\w+|Decimal|array)\((.*)\)")
_LABEL_MARK = re.compile(rb'"[^"]*"|[() \t,;|]')
_EDGES_AT_ONCE = 1 << 14

_Edge = tuple[list[bytes], bytes | None]  # the fields before the dictionary, and that


def is_networkx(start: bytes, comment: re.Pattern[bytes]) -> bool:
    """Whether most of the first lines hold two labels and a dictionary, or two tuples."""
    if b"{" not in start and b"(" not in start:
        return False
    lines = [line.strip() for _, line in islice(_uncommented([start], comment), SAMPLE_ROWS)]
    edges = [_split(line) for line in lines if _is_marked(line)]
    fitting = sum(len(fields) == 2 or (len(fields) == 3 and data is None) for fields, data in edges)
    return 2 * fitting > len(edges) and 2 * len(edges) >= len(lines) - TITLE_ROWS


class NetworkxEdges:
    """Reads the edges of one file. The third of `columns` may name the attribute that holds the weights."""

    def __init__(self, path: str, *, weighted: bool, columns: Sequence[str | int] | None) -> None:
        chosen = [str(column).strip() for column in columns or (1, 2, 3)]
        if len(chosen) not in (2, 3) or sorted(chosen[:2]) != ["1", "2"]:
            raise InputError(
                f"{path}: is an edge list of NetworkX, so its columns are 1,2 and perhaps the name of the attribute "
                f"that holds the weights, not {','.join(chosen)}"
            )
        self._path = path
        self._key = None if not weighted or len(chosen) == 2 else chosen[2]
        self._named = self._key not in (None, "3")
        self._key = "weight" if self._key == "3" else self._key
        self._titles: list[str] = []
        self._others: dict[bytes, None] = {}
        self._seen = Counter[str]()

    def blocks(self, pieces: Iterable[bytes], comment: re.Pattern[bytes]) -> Iterator[list[Column]]:
        """Columns of the sources, the targets and, if they are wanted, the weights."""
        edges = self._edges(_uncommented(pieces, comment))
        while batch := list(islice(edges, _EDGES_AT_ONCE)):
            lines, *parts = zip(*batch, strict=True)
            yield [Column.of(self._path, part, lines) for part in parts[: 3 if self._key else 2]]
        if self._named and not self.weighted:
            known = f"; they have {self._listed()}" if self._others else ""
            raise InputError(f"{self._path}: no edge has the attribute {self._key!r}{known}")

    @property
    def weighted(self) -> bool:
        return self._seen["weighted"] > 0

    def notes(self) -> list[str]:
        notes = list(self._titles)
        if self.weighted:
            notes.append(f"took the weights from {repr(self._key) if self._seen['keyed'] else 'column 3'}")
            if bare := self._seen["bare"]:
                notes.append(f"gave the weight 1 to {counted(bare, 'edge')} without one, as NetworkX does")
        if self._others:
            hint = "" if self.weighted else "; to weigh the edges by one, give --columns 1,2,NAME"
            noun = "attributes" if len(self._others) > 1 else "attribute"
            notes.append(f"ignored the {noun} {self._listed()}{hint}")
        return notes

    def _edges(self, lines: Iterator[tuple[int, bytes]]) -> Iterator[tuple[int, bytes, bytes, bytes]]:
        begun = False
        for number, line in lines:
            check_records(self._path, line, number)
            fields, data = _split(line := line.strip())
            begun = begun or _is_marked(line) or len(self._titles) == TITLE_ROWS or all(map(bytes.isdigit, fields[:2]))
            if not begun:
                self._titles.append(f"skipped line {number} as a title or header: {excerpt(line.decode())}")
                continue
            if len(fields) != 2 and (data is not None or len(fields) != 3):
                raise InputError(
                    f"{self._path}, line {number}: expected two nodes and their attributes, but found "
                    f"{excerpt(line.decode())}; if labels hold blanks, write the list with delimiter='\\t'"
                )
            if data is not None and not data.endswith(b"}"):
                raise InputError(f"{self._path}, line {number}: the attributes {excerpt(data.decode())} are cut short")
            weight = fields[2] if fields[2:] else self._weight(data) if data and data != b"{}" else None
            self._seen["bare" if weight is None or not self._key else "weighted"] += 1
            yield number, fields[0], fields[1], b"1" if weight is None else weight

    def _weight(self, data: bytes) -> bytes | None:
        if self._key is None:
            return None
        simple = _ONLY_WEIGHT.fullmatch(data)
        attributes = {b"weight": simple[1]} if simple else _attributes(data)
        value = attributes.pop(self._key.encode(), None)
        if attributes and len(self._others) < 10:
            self._others |= dict.fromkeys(attributes)
        if value is None:
            return None
        self._seen["keyed"] = 1
        wrapped = _WRAPPED.fullmatch(value)
        return (wrapped[1] if wrapped else value).strip(b"'\"")

    def _listed(self) -> str:
        return ", ".join(excerpt(name.decode()) for name in islice(self._others, 10))


def _uncommented(pieces: Iterable[bytes], comment: re.Pattern[bytes]) -> Iterator[tuple[int, bytes]]:
    lines = numbered_lines(piece.replace("\N{NO-BREAK SPACE}".encode(), b" ") for piece in pieces)
    return (line for line in lines if not comment.match(line[1]))


def _is_marked(line: bytes) -> bool:
    return (line.endswith(b"}") and _DICTIONARY.search(line) is not None) or _TUPLES.match(line) is not None


def _split(line: bytes) -> _Edge:
    found = _DICTIONARY.search(line)
    front, data = (line[: found.start() + 1].rstrip(b" "), line[found.start() + 1 :]) if found else (line, None)
    if found:
        separator = front[-1:] if front[-1:] in b"\t,;|" else b" "
    else:
        separator = tuples[1] if (tuples := _TUPLES.match(line)) else b"\t" if b"\t" in line else b" "
    if b"(" in front or b'"' in front:
        fields = _outside_brackets(front, separator)
    else:
        fields = front.split(None if separator == b" " else separator)
    fields = [field for field in map(bytes.strip, fields) if field]
    if len(fields) == 1 and separator == b"\t":  # a tab before the dictionary only
        fields = [field for field in _outside_brackets(fields[0], b" ") if field]
    return [field[1:-1] if field[0] == field[-1] == ord('"') else field for field in fields], data


def _outside_brackets(text: bytes, separator: bytes) -> list[bytes]:
    """Split at the separators outside tuples and double quotes, or at all of them if a bracket stays open."""
    fields = []
    depth = 0
    start = 0
    separators = (b" ", b"\t") if separator == b" " else (separator,)
    for mark in _LABEL_MARK.finditer(text):
        depth += (mark[0] == b"(") - (mark[0] == b")")
        if depth == 0 and mark[0] in separators:
            fields.append(text[start : mark.start()])
            start = mark.end()
    return text.split(separator) if depth else [*fields, text[start:]]


def _attributes(data: bytes) -> dict[bytes, bytes]:
    """The text of each value of a printed dictionary. Nothing is evaluated, as values may be any object."""
    attributes = {}
    depth = 0
    start = 1
    key = None
    for token in _TOKEN.finditer(data):
        mark = token[0]
        if depth == 1 and mark == b":" and key is None:
            key = data[start : token.start()].strip(b" '\"")
            start = token.end()
        elif depth == 1 and mark in (b",", b"}"):
            if key is not None:
                attributes[key] = data[start : token.start()].strip()
            key = None
            start = token.end()
        depth += (mark in (b"(", b"[", b"{")) - (mark in (b")", b"]", b"}"))
    return attributes
