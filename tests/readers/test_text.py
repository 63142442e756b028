import gzip
import io
import os
import tarfile

import pytest
from hypothesis import given, settings

from blockquad.errors import InputError
from blockquad.readers import limits, text
from blockquad.readers.text import read_pieces, read_text
from saved_files import SAVINGS, mangled, read_or_refuse, written

TEXT = "# Müller’s café, 5 €\n1 2\n\n3 4\n"


def tarred(members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
@pytest.mark.parametrize("piece_bytes", [1, 7, 1 << 18])
def test_any_saving_gives_the_same_text(tmp_path, monkeypatch, save, piece_bytes):
    monkeypatch.setattr(text, "PIECE_BYTES", piece_bytes)
    path = written(tmp_path, save(TEXT))
    assert read_text(path) == TEXT
    assert all(piece.endswith(b"\n") for piece in list(read_pieces(path))[:-1])


def test_a_stray_byte_leaves_the_rest_alone(tmp_path):
    assert read_text(written(tmp_path, "José ".encode() + b"caf\xe9")) == "José café"


@pytest.mark.parametrize("main", ["bus/bus.mtx", "lesmis/out.lesmis"])
def test_a_download_is_read_without_unpacking(tmp_path, main):
    assert read_text(written(tmp_path, tarred({"bus/bus_b.mtx": b"b", main: b"A", "README": b"c"}))) == "A"


@pytest.mark.parametrize(
    "content, cause",
    [
        (gzip.compress(TEXT.encode())[:-9], "damaged or cut short"),
        (TEXT.encode("utf-16")[:-1], "damaged UTF-16"),
        (bytes(range(256)), "not a text file"),
        (tarred({"one": b"1", "two": b"2"}), "tar archive of one, two"),
    ],
    ids=["gzip", "UTF-16", "binary", "tar"],
)
def test_damage_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read_text(written(tmp_path, content))


def test_what_is_no_file_is_named(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in {"absent": "no such file", ".": "folder", "pipe": "pipe", "x" * 300: "cannot be read"}.items():
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)


def test_a_text_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 1 << 20)
    with pytest.raises(InputError, match="over 1 MB"):
        read_text(written(tmp_path, gzip.compress(b"1 2\n" * 2**19)))


@settings(max_examples=200)
@given(mangled([save(TEXT) for save in SAVINGS.values()] + [gzip.decompress(tarred({"a": b"1 2"}))[:1536]]))
def test_mangled_input_raises_only_our_error(tmp_path, content):
    assert "\r" not in (read_or_refuse(read_text, written(tmp_path, content)) or "")
