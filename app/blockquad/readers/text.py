"""Open a user's file: the one place that knows about compression, encodings and line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import os
import re
import stat
import tarfile
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import IO, Any

from blockquad.errors import InputError
from blockquad.readers import limits

PIECE_BYTES = 1 << 18  # the arrays made from one piece stay in the cache

_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
}
_MAIN_MEMBER = re.compile(r"(?:.*/)?(?:([^/]+)/\1\.mtx|out\.[^/]+)")  # of a SuiteSparse or KONECT download
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_LONGEST_LINE = 1 << 26


@contextmanager
def opened(path: str | Path) -> Iterator[IO[bytes]]:
    """The file's bytes as a stream, unpacked from gzip, bzip2, xz or tar. A failure to read is an InputError."""
    try:
        _check_regular(path)
        with open(path, "rb") as file, ExitStack() as stack:
            stream: IO[bytes] = file
            if unpack := _unpacker(stream):
                stream = stack.enter_context(unpack(stream))
            if _is_tar(stream):
                stream = _main_member(path, stack.enter_context(tarfile.open(fileobj=stream, mode="r:")))
            yield stream
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, tarfile.TarError) as error:
        raise InputError(f"{path}: the compressed data is damaged or cut short ({error}); fetch it again") from None
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def is_packed(path: str | Path) -> bool:
    """Whether `opened` unpacks this file."""
    with opened(path), open(path, "rb") as file:
        return _unpacker(file) is not None or _is_tar(file)


def read_head(path: str | Path, size: int) -> bytes:
    """At most `size` bytes from the start of the file, unpacked but not decoded."""
    with opened(path) as stream:
        return stream.read(size)


def read_text(path: str | Path) -> str:
    """The file's text, with "\\n" line ends and no byte-order mark, however it was packed and encoded."""
    pieces = []
    size = 0
    for piece in read_pieces(path):
        pieces.append(piece.decode())
        limits.check_text(path, size := size + len(piece))
    return "".join(pieces)


def read_start(path: str | Path) -> bytes:
    """The first of `read_pieces`, in which a line that is too long for a record is cut to one byte too long."""
    with closing(read_pieces(path)) as pieces:
        piece = next(pieces, b"")
    if len(piece) <= limits.MAX_RECORD_BYTES:
        return piece
    return b"\n".join(line[: limits.MAX_RECORD_BYTES + 1] for line in piece.split(b"\n"))


def numbered_lines(pieces: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
    """Each line that is not blank, without its end, and its number from 1."""
    lines = (line for piece in pieces for line in piece.removesuffix(b"\n").split(b"\n"))
    return ((number, line) for number, line in enumerate(lines, 1) if line and not line.isspace())


def read_pieces(path: str | Path, *, on_guess: Callable[[], None] | None = None) -> Generator[bytes, None, None]:
    """The same text as `read_text` in little memory: as UTF-8, about PIECE_BYTES of whole lines at a time.

    Bytes that are not Unicode are taken for Windows-1252, which leaves ASCII right in any legacy code page, and
    `on_guess` is called.
    """
    for piece in _whole_lines(path, _narrow_bytes(path)):
        if b"\0" in piece:
            raise InputError(f"{path}: is not a text file (it holds zero bytes)")
        if not piece.isascii():
            piece = piece.replace(codecs.BOM_UTF8, b"")  # also in the middle, where files were joined
            try:
                piece.decode()
            except UnicodeDecodeError:  # keep what is UTF-8, so that one stray byte does not garble the rest
                piece = piece.decode(errors="surrogateescape").translate(_WINDOWS_1252).encode()
                if on_guess is not None:
                    on_guess()
        if b"\r" in piece:
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield piece.removesuffix(b"\x1a")  # the end-of-file mark of DOS


def _narrow_bytes(path: str | Path) -> Iterator[bytes]:
    """The file's bytes, with UTF-16 and UTF-32 recoded as UTF-8."""
    with opened(path) as stream:
        encoding = _wide_encoding(stream.read(512))
        stream.seek(0)
        reads = iter(lambda: stream.read(PIECE_BYTES), b"")
        try:
            yield from reads if encoding is None else map(str.encode, codecs.iterdecode(reads, encoding))
        except UnicodeError:
            raise InputError(f"{path}: is damaged {encoding} text, or not text; save it as UTF-8") from None


def _whole_lines(path: str | Path, reads: Iterator[bytes]) -> Iterator[bytes]:
    held = bytearray()
    searched = 0
    for data in reads:
        if len(held) >= PIECE_BYTES // 8:
            if cut := max(held.rfind(b"\n", searched), held.rfind(b"\r", searched, -1)) + 1:
                yield bytes(memoryview(held)[:cut])
                del held[:cut]
            searched = max(len(held) - 1, 0)
        held += data
        if len(held) > _LONGEST_LINE:
            raise InputError(f"{path}: is not text, or has a line of over {_LONGEST_LINE >> 20} MB, which is the limit")
    if held:
        yield bytes(held)


def _check_regular(path: str | Path) -> None:
    if "\0" in str(path):
        raise FileNotFoundError
    mode = os.stat(path).st_mode
    if stat.S_ISDIR(mode):
        raise InputError(f"{path}: is a folder; name a file")
    if not stat.S_ISREG(mode):
        raise InputError(f"{path}: is a pipe or a device, which cannot be read twice; save its content to a file")


def _unpacker(file: IO[bytes]) -> Callable[[Any], Any] | None:
    start = file.read(10)
    file.seek(0)
    return next((unpack for magic, unpack in _COMPRESSIONS.items() if start.startswith(magic)), None)


def _is_tar(stream: IO[bytes]) -> bool:
    mark = stream.read(265)[257:]
    stream.seek(0)
    return mark in (b"ustar\x0000", b"ustar  \x00")


def _main_member(path: str | Path, archive: tarfile.TarFile) -> IO[bytes]:
    files = []
    for member in archive:
        if member.isfile():
            files.append(member)
            if _MAIN_MEMBER.fullmatch(member.name):
                files = [member]
                break
    stream = archive.extractfile(files[0]) if len(files) == 1 else None
    if stream is None:
        names = ", ".join(member.name for member in files[:10]) or "no files"
        raise InputError(f"{path}: is a tar archive of {names}; unpack it, and name one file")
    return stream


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or else by the zero in every second byte of ASCII."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even = data[0:512:2]
    odd = data[1:512:2]
    for high, low, encoding in ((odd, even, "UTF-16-LE"), (even, odd, "UTF-16-BE")):
        if 2 * high.count(0) > len(high) and 20 * low.count(0) < len(low):
            return encoding
    return None
