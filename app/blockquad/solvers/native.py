"""Load the solvers' compiled loops. Needs neither MPI nor PETSc."""

from __future__ import annotations

import ctypes
import functools
from contextlib import suppress
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import numpy as np

LOOPS = Path(__file__).with_name("c") / "loops"


@functools.cache
def library(stem: Path = LOOPS) -> ctypes.CDLL | None:
    """A library that the install has built, or None."""
    for suffix in EXTENSION_SUFFIXES:
        with suppress(OSError):
            return ctypes.CDLL(f"{stem}{suffix}")
    return None


def available() -> bool:
    return library() is not None


def call(name: str, *arguments: Any) -> float:
    """Call a loop with whole numbers, contiguous arrays, records and None. The result is junk if it returns none."""
    function = getattr(library(), f"bq_{name}")
    function.restype = ctypes.c_double
    return function(*map(_argument, arguments))


class Record:
    """A C struct of counts and pointers, in the order given. It keeps its arrays alive."""

    def __init__(self, *members: int | np.ndarray) -> None:
        self._members = members
        self.words = np.array([_argument(member).value or 0 for member in members], np.int64)


def _argument(value: Any) -> ctypes.c_int64 | ctypes.c_void_p:
    if isinstance(value, int | np.integer):
        return ctypes.c_int64(int(value))
    array = value.words if isinstance(value, Record) else value
    assert array is None or array.flags.c_contiguous
    return ctypes.c_void_p(None if array is None else array.ctypes.data)
