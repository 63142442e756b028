"""Load the compiled loops, and call them. This module starts neither MPI nor PETSc.

The library `loops` is built from the folders `c/` of several layers, which setup.py lists. Building it is optional.
"""

from __future__ import annotations

import ctypes
import functools
import operator
from collections.abc import Callable
from contextlib import suppress
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import numpy as np

LOOPS = Path(__file__).with_name("c") / "loops"


@functools.cache
def library(stem: Path = LOOPS) -> ctypes.CDLL | None:
    """The shared library with this path, less its suffix. None if the install has not built it."""
    for suffix in EXTENSION_SUFFIXES:
        with suppress(OSError):
            return ctypes.CDLL(f"{stem}{suffix}")
    return None


def available() -> bool:
    """Whether this process has the loops."""
    return library() is not None


def available_on_all_ranks(comm: Any) -> bool:
    """Whether every rank of an MPI communicator has the loops. Collective."""
    return comm.allreduce(available(), min)


def call(name: str, *arguments: Any) -> float:
    """Call the C function `bq_<name>` with integers, contiguous arrays, records, and None for a null pointer.

    Returns the double that the function returns. If the function is void, the result means nothing.
    """
    return _function(name)(*map(_as_c_argument, arguments))


def prepared(name: str, *arguments: Any) -> Callable[[], float]:
    """A `call` that can be repeated at little cost. The caller must keep the arrays and records alive."""
    return functools.partial(_function(name), *map(_as_c_argument, arguments))


class Record:
    """A C struct of 64-bit integers and pointers, in the order given. It keeps its arrays alive."""

    def __init__(self, *members: int | np.ndarray) -> None:
        self._members = members
        self._words = np.array([_as_c_argument(member).value or 0 for member in members], np.int64)
        self.pointer = _as_c_argument(self._words)


@functools.cache
def _function(name: str) -> Any:
    function = getattr(library(), f"bq_{name}")
    function.restype = ctypes.c_double
    return function


def _as_c_argument(value: Any) -> ctypes.c_int64 | ctypes.c_void_p:
    if isinstance(value, np.ndarray):
        flags = value.flags
        assert flags.c_contiguous
        if flags.writeable and value.size:  # This is several times as fast as the general way below.
            return ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(value)))  # type: ignore[arg-type]
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, Record):
        return value.pointer
    if value is None:
        return ctypes.c_void_p(None)
    return ctypes.c_int64(operator.index(value))
