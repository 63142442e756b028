"""The ways in which people save a text file, and in which files get damaged."""

import bz2
import gzip
import lzma
from contextlib import suppress
from unittest import mock

import pytest
from hypothesis import strategies as st

from blockquad.errors import InputError
from blockquad.readers import limits

SAVINGS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "DOS end mark": lambda text: text.encode() + b"\x1a",
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzipped UTF-16": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}
RETYPINGS = {
    "no last line end": lambda text: text.rstrip("\n").encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n\n \n")).encode(),
    "blanks around lines": lambda text: ("  " + text.replace("\n", " \n  ")).encode(),
}
every_saving = pytest.mark.parametrize("save", (SAVINGS | RETYPINGS).values(), ids=(SAVINGS | RETYPINGS).keys())

_INSERTS = st.one_of(
    st.binary(max_size=3),
    st.text('0123456789 \t\n\r,;|."#%!*+-eD', max_size=4).map(str.encode),
    st.sampled_from([b"nan", b"1e999", b"9" * 12, b"9" * 5000, b"\xff\xff\xff\x7f", "²\u00a0٣".encode()]),
)


def written(folder, content, name="file"):
    """The path, as text, of a new file that has no suffix to go by."""
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return str(path)


@st.composite
def mangled(draw, originals):
    """One of the originals, with bytes overwritten, inserted or lost in a few places."""
    data = bytearray(originals[draw(st.integers(0, len(originals) - 1))])
    for _ in range(draw(st.integers(1, 4))):
        at, insert = draw(st.integers(0, len(data))), draw(_INSERTS)
        data[at : at + draw(st.sampled_from([len(insert), len(insert), 0, 1, 7, len(data)]))] = insert
    return bytes(data)


def read_or_refuse(read, path):
    """What `read` gives, or None for an InputError. The machine seems small, so that no mangled size takes long."""
    with mock.patch.object(limits, "memory_bytes", lambda: 10**7), suppress(InputError):
        return read(path)
    return None
