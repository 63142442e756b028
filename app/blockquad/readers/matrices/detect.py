"""Tell what a file holds from its content, never from its suffix."""

from __future__ import annotations

import os
import re
import struct
from typing import Literal

from blockquad.errors import InputError
from blockquad.readers.limits import check_records
from blockquad.readers.matrices.harwell_boeing import is_harwell_boeing
from blockquad.readers.matrices.matrix_market import BANNER
from blockquad.readers.matrices.meaning import is_clearly_matrix
from blockquad.readers.matrices.petsc_binary import index_width
from blockquad.readers.matrices.table_layout import find_table
from blockquad.readers.text import read_head, read_start

Format = Literal["matlab", "npy", "npz", "petsc", "matrix market", "harwell-boeing", "problem", "text"]

_TOML = re.compile(
    rb"^[ \t]*(?:\[\[?[ \t]*[\"']?[A-Za-z][\w.\"' -]*\]\]?[ \t]*(?:#.*)?$"  # a table
    rb"|[A-Za-z][\w.-]*[ \t]*=[ \t]*(?:[\"'\[{\d+-]|true|false))",  # a key and its value
    re.MULTILINE,
)
_OTHERS = {
    rb"\x89HDF\r\n": "an HDF5 file, but not one of MATLAB 7.3; to evaluate a result, use 'blockquad eval'",
    rb"# Created by Octave": "in Octave's text format; save it with 'save -v7'",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook or another Office file; save the sheet as CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it first",
    rb"(?i)\s*<(?:!doctype html|html)": "a web page; the download has probably failed",
    rb"\s*<(?:\?xml|graphml|gexf)": "XML; export the graph as an edge list",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the data with 'git lfs pull'",
    rb"(?i)\s*\*(?:vertices|network) ": "a Pajek network; export it as an edge list",
    rb"(?:Creator .*\s+)?graph\s+\[": "a GML graph; export it as an edge list",
    rb"(?i)(?:\*\*.*\n)*\*user element": "Abaqus's element matrices; assemble them with *MATRIX GENERATE",
    rb"(?i)(?:\*\*.*\n)*\*cload": "Abaqus's output of loads, by node; give the ports by row",
    rb"(?i)(?:\*\*.*\n)*\*matrix input.*scale": "an Abaqus matrix with a scale factor; apply it and delete that line",
}


def file_kind(spec: str) -> Literal["problem", "matrix", "graph"]:
    """What `spec`, a path or `file.mat:NAME`, holds. Plain text is a graph, unless it is clearly a matrix."""
    path, name = split_spec(spec)
    found = file_format(path, name)
    if found == "text":
        table = find_table(path)
        return "matrix" if table is not None and is_clearly_matrix(table) else "graph"
    return "problem" if found == "problem" else "matrix"


def split_spec(spec: str | os.PathLike[str]) -> tuple[str, str | None]:
    """The path and the name in `file.mat:NAME`. A file whose own name has a colon comes first."""
    spec = os.fspath(spec)
    path, _, name = spec.rpartition(":")
    if path and name and "/" not in name and not os.path.exists(spec):
        return path, name
    return spec, None


def file_format(path: str, name: str | None = None) -> Format:
    """The format of a file, which must be one with named matrices if there is a `name`."""
    found = _binary_format(path) or _text_format(path)
    if name is not None and found not in ("matlab", "npz"):
        raise InputError(f"{path}: only MATLAB and .npz files hold named matrices; leave out ':{name}'")
    return found


def _binary_format(path: str) -> Format | None:
    head = read_head(path, 512)
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI", b"\x00\x02IM", b"\x02\x00MI") or _is_matlab_4(head):
        return "matlab"
    if re.match(rb"MATLAB \d\.\d MAT-file", head):  # damaged, which its reader will say
        return "matlab"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith(b"PK\x03\x04"):
        return "npz"
    if index_width(head):
        return "petsc"
    for pattern, description in _OTHERS.items():
        if re.match(pattern, head):
            raise InputError(f"{path}: is {description}")
    return None


def _is_matlab_4(head: bytes) -> bool:
    """Version 4 has no mark: it begins with a type code, two sizes, a flag for complex, and a name with its length."""
    for order, machine in (("<", 0), (">", 1000)):
        code, _, _, imaginary, length = struct.unpack(f"{order}5i", head[:20].ljust(20, b"\xff"))
        if 0 <= code - machine <= 52 and imaginary in (0, 1) and re.fullmatch(rb"\w+\0", head[20 : 20 + length]):
            return True
    return False


def _text_format(path: str) -> Format:
    text = read_start(path)
    if not text.strip():
        check_records(path, text, 1)
        raise InputError(f"{path}: is empty")
    if BANNER.search(text):
        return "matrix market"
    if is_harwell_boeing(text):
        return "harwell-boeing"
    lines = re.findall(rb"^[ \t]*[^#\s].*", text[: 1 << 16], re.MULTILINE)[:5]
    return "problem" if 2 * sum(bool(_TOML.match(line)) for line in lines) > len(lines) or _has_table(lines) else "text"


def _has_table(lines: list[bytes]) -> bool:
    return any(line.lstrip().startswith(b"[") and _TOML.match(line) for line in lines)
