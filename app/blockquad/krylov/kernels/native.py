"""Load the kernels' compiled passes, and describe their arguments. This module starts neither MPI nor PETSc.

Each pass is compiled for SIMD vectors of 2, 4 and 8 doubles, which is its number of "lanes". The structures here mirror
those in the C headers, which explain their fields.
"""

from __future__ import annotations

import ctypes
import functools
import math
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from blockquad.native import library as load

COUNT = ctypes.c_int64
POINTER = ctypes.c_void_p
CACHE_LINE_BYTES = 64
DOUBLE_BYTES = 8
MARGIN = 64
"""Doubles of zeros on both sides of an array, for the loads that reach past its ends."""


class Pass(ctypes.Structure):
    """`pass` in c/step.h."""

    _fields_ = [
        *[(name, COUNT) for name in ("p", "panel")],
        *[(name, POINTER) for name in ("w", "q", "scale", "mix", "back", "total", "carry", "partial", "buffers")],
        *[(name, COUNT) for name in ("mixes", "triangular", "whole")],
        ("negligible", ctypes.c_double),
        ("pending", COUNT),
    ]


class Rows(ctypes.Structure):
    """`sparse_rows` in c/slices.c."""

    _fields_ = [(name, POINTER) for name in ("starts", "columns", "values")]


class Source(ctypes.Structure):
    """`source` in c/slices.c."""

    _fields_ = [
        *[(name, COUNT) for name in ("wide", "p", "rows", "padded")],
        ("row_at", POINTER),
        ("places", POINTER),
        ("own", Rows),
        ("halo", Rows),
        ("seen", POINTER),
        ("reach", POINTER),
    ]


class Sliced(ctypes.Structure):
    """`sliced` in c/slices.h."""

    _fields_ = [("scattered", COUNT), *[(name, POINTER) for name in ("slices", "offsets", "values")]]


class Waking(ctypes.Structure):
    """`waking` in c/csr.h."""

    _fields_ = [("awake", POINTER), ("mattered", POINTER)]


class Box(ctypes.Structure):
    """`box` in c/lines.h."""

    _fields_ = [
        *[(name, COUNT) for name in ("lines", "length", "axes", "strip")],
        *[(name, POINTER) for name in ("weight", "inverse_x", "inverse_y", "dual_x", "dual_y", "inverse_z", "dual_z")],
        *[(name, POINTER) for name in ("inverse_below", "under", "over", "spans", "ends", "faces")],
    ]


_PASS = ctypes.POINTER(Pass)
_ON_LINES = [_PASS, ctypes.POINTER(Box), COUNT, COUNT, COUNT, COUNT]  # The first and the end of i, and of j.
_ARGUMENTS: dict[str, list[Any]] = {
    "careful": [_PASS, COUNT, COUNT, POINTER, COUNT],
    "read_rows": [_PASS, COUNT, COUNT, POINTER, COUNT, POINTER],
    "csr_product": [_PASS, ctypes.POINTER(Sliced), ctypes.POINTER(Waking), POINTER, COUNT],
    "csr_gather": [_PASS, POINTER, COUNT, POINTER],
    **dict.fromkeys(("renew_lines", "survey_lines", "maxwell_product", "diffusion_product"), _ON_LINES),
}


@functools.cache
def _library() -> ctypes.CDLL | None:
    library = load(Path(__file__).with_name("c") / "passes")
    if library is not None:
        library.bq_widest.restype = COUNT
    return library


def available() -> bool:
    """Whether the C kernels were built at install, and load."""
    return _library() is not None


def available_on_all_ranks(comm: Any) -> bool:
    """Whether every rank of an MPI communicator has the C kernels. Collective."""
    return comm.allreduce(available(), min)


def lane_counts() -> list[int]:
    """The numbers of lanes that this processor can run, ascending. Empty without the C kernels."""
    library = _library()
    return [] if library is None else [lanes for lanes in (2, 4, 8) if lanes <= library.bq_widest()]


def vector_width() -> str:
    """The vectors that the C kernels use on this processor, such as "AVX2, 4 doubles"."""
    if not available():
        return "none: the C kernels are not built"
    lanes = lane_counts()[-1]
    narrow = {"x86_64": "SSE2", "aarch64": "NEON", "arm64": "NEON"}.get(platform.machine(), "generic")
    names = {2: narrow, 4: "AVX2", 8: "AVX-512"}
    return f"{names[lanes]}, {lanes} doubles"


def function(name: str, lanes: int) -> Callable[..., None]:
    """One of the passes, for vectors of `lanes` doubles."""
    if lanes not in lane_counts():
        raise RuntimeError(f"no C kernels for vectors of {lanes} doubles; the widest here is {vector_width()}")
    compiled = getattr(_library(), f"bq_{name}_{lanes}")
    compiled.argtypes = _ARGUMENTS[name]
    compiled.restype = None
    return compiled


def pack(source: Source, sliced: Sliced) -> None:
    """`bq_pack` in c/slices.c."""
    library = _library()
    assert library is not None
    library.bq_pack(ctypes.byref(source), ctypes.byref(sliced))


def zeros(*shape: int) -> np.ndarray:
    """Doubles that start on a cache line and have a margin of zeros."""
    size = math.prod(shape)
    # Unlike `zeros`, `full` asks for huge pages in every NumPy.
    memory = np.full(size + 2 * MARGIN + CACHE_LINE_BYTES // DOUBLE_BYTES, 0.0)
    bytes_to_next_line = -memory.ctypes.data % CACHE_LINE_BYTES
    first = MARGIN + bytes_to_next_line // DOUBLE_BYTES
    return memory[first : first + size].reshape(shape)


def aligned(values: np.ndarray) -> np.ndarray:
    """A copy in the kind of memory that `zeros` gives."""
    copy = zeros(*values.shape)
    copy[:] = values
    return copy
