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
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from blockquad.errors import InputError
from blockquad.formats import limits

_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MAIN_MEMBER = re.compile(r"(?:.*/)?(?:([^/]+)/\1\.mtx|out\.[^/]+)")  # of a SuiteSparse or KONECT download
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_PIECE = 1 << 24
_START = 1 << 18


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


def read_bytes(path: str | Path) -> bytes:
    """The whole file, unpacked but not decoded."""
    most = limits.memory_bytes() // limits.BYTES_PER_CHARACTER
    with opened(path) as stream:
        size = os.path.getsize(path)
        if size <= most and not is_packed(path):
            return stream.read()
        pieces, unpacked = [], 0
        while max(size, unpacked) <= most:
            pieces.append(stream.read(_PIECE))
            unpacked += len(pieces[-1])
            if not pieces[-1]:
                return b"".join(pieces)
    raise InputError(
        f"{path}: holds more than {most / 1e9:.1f} GB; the limit is 1/{limits.BYTES_PER_CHARACTER} of the memory"
    )


def read_text(path: str | Path) -> str:
    """The file's text, with "\\n" line ends and no byte-order mark, however it was packed and encoded."""
    return read_utf8(path)[0].decode()


def read_utf8(path: str | Path) -> tuple[bytes, bool]:
    """The same text as UTF-8, which suits large files, and whether its code page had to be guessed."""
    return _to_utf8(read_bytes(path), path)


def read_start(path: str | Path) -> bytes:
    """The first whole lines of the text, as UTF-8: about 256 kB of them."""
    head = read_head(path, _START)
    text, _ = _to_utf8(head, path, whole=len(head) < _START)
    return text if len(head) < _START else text[: text.rfind(b"\n") + 1 or None].decode(errors="ignore").encode()


def first_lines(text: bytes) -> bytes:
    """About as much of a text in memory as `read_start` gives."""
    return text[: text.find(b"\n", _START) + 1 or None]


def _to_utf8(data: bytes, name: object, *, whole: bool = True) -> tuple[bytes, bool]:
    """Recode a file's bytes, or with `whole=False` their start.

    Bytes that are not Unicode are taken for Windows-1252, which leaves digits and ASCII right in any legacy code page.
    """
    encoding, guessed = _wide_encoding(data), False
    if encoding is not None:
        try:
            data = codecs.getincrementaldecoder(encoding)().decode(data, whole).encode()
        except UnicodeError:
            raise InputError(f"{name}: is damaged {encoding.upper()} text, or not text; save it as UTF-8") from None
    if not data.isascii():
        data = data.replace(codecs.BOM_UTF8, b"")  # also in the middle, where files were joined
        try:
            codecs.getincrementaldecoder("utf-8")().decode(data, whole)
        except UnicodeDecodeError:
            data, guessed = _legacy(data).encode(), True
    if b"\0" in data:
        raise InputError(f"{name}: is not a text file (it holds zero bytes)")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a"), guessed  # the end-of-file mark of DOS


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
    even, odd = data[0:512:2], data[1:512:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 20 * low.count(0) < len(low):
            return encoding
    return None


def _legacy(data: bytes) -> str:
    """Keep what is valid UTF-8, as one stray byte should not garble a whole file."""
    return data.decode(errors="surrogateescape").translate(_WINDOWS_1252)
