"""Split lines of UTF-8 text into fields, a block at a time, with no Python loop over ordinary lines."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from blockquad.errors import InputError
from blockquad.readers import limits
from blockquad.wording import counted

COMMENT = re.compile(rb"^[ \t]*[#%].*|^\"[#%] .*", re.MULTILINE)

_TRAILING_COMMENT = re.compile(rb"[ \t][#%](?:[ \t].*)?$", re.MULTILINE)
_BLANKS_AFTER_QUOTE = re.compile(r'(?<=[^",;|])" +(?=[,;|]|$)')
_PIECES_IN_A_QUOTE = 8  # a block grows by at most this many while it ends inside a quoted field
_MARGIN = b" " * 32  # lets a fixed window be read around any field
_LAST_BYTES = np.array([2**64 - 2 ** (64 - 8 * count) for count in range(9)], dtype=np.uint64)
_EIGHT_BLANKS = np.uint64(0x2020202020202020)
_LEAST_OF_LENGTH = np.array([0, 0, *(10**power for power in range(1, 18))])
_NEWLINE, _SPACE, _QUOTE = b'\n "'


@dataclass(frozen=True)
class Column:
    """One field from each of several rows: `text[starts[i]:ends[i]]` stands on line `lines[i]` of the file `name`."""

    name: str
    text: bytes
    starts: np.ndarray
    ends: np.ndarray
    lines: np.ndarray

    @classmethod
    def of(cls, name: str, fields: Sequence[bytes], lines: Sequence[int]) -> Column:
        lengths = np.fromiter(map(len, fields), np.int64, len(fields))
        ends = len(_MARGIN) + np.cumsum(lengths)
        return cls(name, b"".join((_MARGIN, *fields, _MARGIN)), ends - lengths, ends, np.array(lines, np.int64))

    def where(self, chosen: np.ndarray) -> Column:
        return Column(self.name, self.text, self.starts[chosen], self.ends[chosen], self.lines[chosen])

    def fields(self) -> list[bytes]:
        text = self.text
        return [text[start:end] for start, end in zip(self.starts.tolist(), self.ends.tolist(), strict=True)]

    def joined(self) -> bytes:
        """The fields with blanks between them."""
        lengths = self.ends - self.starts
        longest = int(lengths.max())
        if longest >= len(_MARGIN):
            return b" ".join(self.fields())
        padded = np.empty((len(lengths), longest // 8 + 1), "<u8")
        for group, done in enumerate(range(0, longest + 1, 8), 1):
            inside = _LAST_BYTES.take(lengths - done, mode="clip")
            padded[:, -group] = (self._words_before(self.ends - done) & inside) | (_EIGHT_BLANKS & ~inside)
        return padded.tobytes()

    def integers(self) -> np.ndarray | None:
        """The fields as int64, if each is 1 to 18 digits with no sign and no leading zero."""
        lengths = self.ends - self.starts
        longest = int(lengths.max())
        if lengths.min() < 1 or longest > 18 or not self.text[self.starts[0] : self.ends[0]].isdigit():
            return None
        values = _eight_digits(self._words_before(self.ends), lengths)
        for done in range(8, longest, 8):
            higher = _eight_digits(self._words_before(self.ends - done), lengths - done)
            values = None if values is None or higher is None else values + higher * 10**done
        return None if values is None or (values < _LEAST_OF_LENGTH.take(lengths)).any() else values

    def error(self, row: int, complaint: str) -> InputError:
        field = self.text[self.starts[row] : self.ends[row]].decode()
        return InputError(f"{self.name}, line {self.lines[row]}: {excerpt(field)} {complaint}")

    def _words_before(self, positions: np.ndarray) -> np.ndarray:
        """The eight bytes before each position, as one little-endian integer."""
        return np.ndarray(len(self.text) - 7, "<u8", self.text, strides=(1,))[positions - 8]


@dataclass(frozen=True)
class Rows:
    """Rows that are neither empty nor comments. Row i has `counts[i]` fields, from number `first[i]` on."""

    name: str
    text: bytes
    starts: np.ndarray
    ends: np.ndarray
    first: np.ndarray
    counts: np.ndarray
    lines: np.ndarray

    def column(self, index: int) -> Column:
        """Every row must have more than `index` fields."""
        chosen = self.first + index
        return Column(self.name, self.text, self.starts.take(chosen), self.ends.take(chosen), self.lines)

    def all_fields(self) -> Column:
        """The fields of all rows, in reading order."""
        chosen = np.arange(self.counts.sum()) + np.repeat(
            self.first - np.cumsum(self.counts) + self.counts, self.counts
        )
        return Column(self.name, self.text, self.starts[chosen], self.ends[chosen], np.repeat(self.lines, self.counts))

    def row(self, index: int) -> list[str]:
        chosen = range(self.first[index], self.first[index] + self.counts[index])
        return [self.text[self.starts[field] : self.ends[field]].decode() for field in chosen]

    def require(self, least: int, most: int | None, expected: str) -> None:
        """Refuse the first row with too few or too many fields."""
        wrong = self.counts < least if most is None else (self.counts < least) | (self.counts > most)
        if wrong.any():
            index = int(wrong.argmax())
            found = counted(int(self.counts[index]), "field")
            shown = ", ".join(map(excerpt, self.row(index)[:6]))
            raise InputError(f"{self.name}, line {self.lines[index]}: has {found} ({shown}); expected {expected}")


def split_rows(
    name: str,
    pieces: Iterable[bytes],
    *,
    separator: str | None = None,
    first_line: int = 1,
    comment: re.Pattern[bytes] = COMMENT,
    wide: bool = False,
) -> Iterator[Rows]:
    """The rows in pieces of whole lines, in blocks of at least one row. A `separator` of None means runs of blanks.

    Fields lose their quotes and the blanks around them, and rows lose the empty fields at their end. A line too long
    for a record is refused, unless rows may be `wide`: then it comes as several rows with one line number.
    """
    pieces = iter(pieces)
    line = 1
    for piece in pieces:
        if line < first_line:
            *skipped, piece = piece.split(b"\n", first_line - line)
            line += len(skipped)
            if line < first_line:
                continue
        block = _without_comments(piece, separator, comment)
        for _ in range(_PIECES_IN_A_QUOTE):
            if b'"' not in block or block.count(b'"') % 2 == 0:
                break
            block += _without_comments(next(pieces, b""), separator, comment)
        for part in _parts(block, separator) if wide else [block]:
            limits.check_records(name, part, line)
            rows = _split_plain(name, part, separator, line) or _split_quoted(name, part, separator, line)
            if len(rows.lines):
                yield rows
            line += int(np.count_nonzero(np.frombuffer(part, np.uint8) == _NEWLINE))


def split_line(line: str, separator: str | None) -> list[str]:
    """The fields of one line, as `split_rows` gives them, but forgiving a quote that is left open."""
    if separator is None:
        line = _TRAILING_COMMENT.sub(b"", line.encode()).decode()
    try:
        return _trimmed(next(_reader([line], separator, strict=False), []))
    except csv.Error:
        return [line]


def declared_separator(line: str) -> str | None:
    """What Excel's first line `sep=;` declares."""
    found = re.fullmatch(r'"?sep=([,;|\t])"?', line.strip(" "))
    return found[1] if found else None


def excerpt(text: str) -> str:
    """A user's text, quoted and short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _parts(block: bytes, separator: str | None) -> Iterator[bytes]:
    """A long block, cut at separators that follow a field and stand outside quotes."""
    step = limits.MAX_RECORD_BYTES // 2
    at = 0
    mark = re.escape(separator.encode()) if separator else rb" \t"
    after_field = re.compile(rb"[^\s%s] ?[%s]" % (mark, mark) if separator else rb"[ \t]")
    while len(block) - at > 2 * step:
        cuts = (found.end() for found in islice(after_field.finditer(block, at + step, at + 2 * step), 4))
        cut = next((cut for cut in cuts if block.count(b'"', at, cut) % 2 == 0), None)
        if cut is None:
            break
        yield block[at:cut]
        at = cut
    yield block[at:]


def _without_comments(block: bytes, separator: str | None, comment: re.Pattern[bytes]) -> bytes:
    if b"#" in block or b"%" in block:
        block = comment.sub(b"", block)
        if separator is None and b'"' not in block:
            block = _TRAILING_COMMENT.sub(b"", block)
    if separator is None and not block.isascii():
        block = block.replace("\N{NO-BREAK SPACE}".encode(), b" ")
    return block


def _split_plain(name: str, block: bytes, separator: str | None, line: int) -> Rows | None:
    """None if a quote does more than enclose a field without separators."""
    text = b"".join((_MARGIN, block, b"" if block.endswith(b"\n") else b"\n", _MARGIN))
    codes = np.frombuffer(text, np.uint8)
    body = codes[len(_MARGIN) : -len(_MARGIN)]
    ends = np.flatnonzero(body <= _SPACE if separator is None else (body == ord(separator)) | (body == _NEWLINE))
    ends += len(_MARGIN)
    starts = np.concatenate(([len(_MARGIN)], ends[:-1] + 1))
    stops = np.flatnonzero(codes.take(ends) == _NEWLINE) + 1  # of each line, in fields
    if separator is not None and (b" " in block or (separator != "\t" and b"\t" in block)):
        _strip_blanks(codes, starts, ends)
    if separator is None and not (filled := ends > starts).all():
        starts = starts[filled]
        ends = ends[filled]
        stops = np.concatenate(([0], np.cumsum(filled)))[stops]
    if b'"' in block:
        quoted = (codes[starts] == _QUOTE) & (codes[ends - 1] == _QUOTE) & (ends - starts > 1)
        if 2 * np.count_nonzero(quoted) != block.count(b'"'):
            return None
        starts = starts + quoted
        ends = ends - quoted
        _strip_blanks(codes, starts, ends)
    first = np.concatenate(([0], stops[:-1]))
    if not (filled := ends > starts).all():
        after_last_filled = np.maximum.accumulate(np.where(filled, np.arange(1, len(filled) + 1), 0))
        stops = np.concatenate(([0], after_last_filled))[stops]
    counts = stops - first
    kept = np.flatnonzero(counts > 0)
    return Rows(name, text, starts, ends, first[kept], counts[kept], line + kept)


def _strip_blanks(codes: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> None:
    for moved, step, offset in ((starts, 1, 0), (ends, -1, -1)):
        blank = np.flatnonzero(codes[moved + offset] <= _SPACE)
        for _ in range(len(_MARGIN)):
            if not len(blank := blank[(starts[blank] < ends[blank]) & (codes[moved[blank] + offset] <= _SPACE)]):
                break
            moved[blank] += step
        for field in blank.tolist():  # long runs of blanks, each in one step
            filled = np.append(codes[starts[field] : ends[field]][::step] > _SPACE, True)
            moved[field] += step * filled.argmax()


def _split_quoted(name: str, block: bytes, separator: str | None, line: int) -> Rows:
    reader = _reader(block.decode().split("\n"), separator, strict=True)
    fields: list[bytes] = []
    counts = []
    lines = []
    done = 0
    try:
        for row in map(_trimmed, reader):
            if row:
                fields.extend(map(str.encode, row))
                counts.append(len(row))
                lines.append(line + done)
            done = reader.line_num
    except csv.Error as error:
        raise InputError(
            f'{name}, line {line + done}: a quoted field is not closed properly ({error}); write a quote in it as ""'
        ) from None
    cells = Column.of(name, fields, lines)
    widths = np.array(counts, np.int64)
    return Rows(name, cells.text, cells.starts, cells.ends, np.cumsum(widths) - widths, widths, cells.lines)


def _reader(lines: list[str], separator: str | None, *, strict: bool) -> Any:
    if separator is None:
        lines = [line.replace("\t", " ").strip() for line in lines]
    elif separator != "\t":
        lines = [_BLANKS_AFTER_QUOTE.sub('"', line) if '" ' in line else line for line in lines]
    spaced = (line + "\n" for line in lines)
    return csv.reader(spaced, delimiter=separator or " ", skipinitialspace=True, strict=strict)


def _trimmed(row: list[str]) -> list[str]:
    row = [field.strip() for field in row]
    while row and not row[-1]:
        row.pop()
    return row


def _eight_digits(words: np.ndarray, lengths: np.ndarray) -> np.ndarray | None:
    """The numbers spelled by the last `lengths` bytes of words, which are overwritten; None if one is no digit."""
    words ^= np.uint64(0x3030303030303030)
    words &= _LAST_BYTES.take(lengths, mode="clip")
    if words.view(np.uint8).max() > 9:
        return None
    for bits, mask in ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0xFFFFFFFF)):
        # One product joins all neighbours: digits into pairs, then pairs into fours, then fours into eight.
        words *= np.uint64(10 ** (bits // 8) << bits | 1)
        words >>= np.uint64(bits)
        words &= np.uint64(mask)
    return words.view(np.int64)
