"""The storage of a Krylov basis V, which grows block by block."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dgemm

from blockquad.operators.pencil import Pencil

VECTORS_PER_CHUNK = 8
"""Narrow blocks share an array of about this many vectors, so that one pass over it serves them all."""


class Basis:
    """This rank's part of the vectors. Each is a row of one of a few arrays, the chunks, which are never copied."""

    def __init__(self, length: int) -> None:
        self.count = 0
        self._length = length
        self._chunks: list[np.ndarray] = []
        self._last_buffer = np.empty((0, length))
        """The last chunk is the filled part of this."""

    def append(self, block: np.ndarray) -> None:
        filled = len(self._chunks[-1]) if self._chunks else 0
        if not self._chunks or filled + len(block) > len(self._last_buffer):
            blocks_per_chunk = max(1, VECTORS_PER_CHUNK // max(len(block), 1))
            self._last_buffer = np.empty((blocks_per_chunk * len(block), self._length))
            self._chunks.append(self._last_buffer)
            filled = 0
        self._last_buffer[filled : filled + len(block)] = block
        self._chunks[-1] = self._last_buffer[: filled + len(block)]
        self.count += len(block)

    def views(self, first: int = 0, end: int | None = None) -> Iterator[tuple[slice, np.ndarray]]:
        """The vectors from `first` up to `end`, chunk by chunk: their places, counted from `first`, and a view."""
        if end is None:
            end = self.count
        chunk_start = 0
        for chunk in self._chunks:
            low = max(first, chunk_start)
            high = min(end, chunk_start + len(chunk))
            if low < high:
                yield slice(low - first, high - first), chunk[low - chunk_start : high - chunk_start]
            chunk_start += len(chunk)

    def drained(self) -> Iterator[np.ndarray]:
        """The chunks, one at a time. The basis lets go of each, and is empty afterwards."""
        self.count = 0
        self._last_buffer = np.empty((0, self._length))
        while self._chunks:
            yield self._chunks.pop(0)

    def block(self, first: int, end: int) -> np.ndarray:
        """The vectors from `first` up to `end`. It is a view if they lie in one chunk."""
        views = [view for _, view in self.views(first, end)]
        if len(views) == 1:
            return views[0]
        return np.concatenate([np.zeros((0, self._length)), *views])

    def inner(self, pencil: Pencil, block: np.ndarray, end: int | None = None) -> np.ndarray:
        """Vᵀ times each vector of the block, as columns. Collective."""
        products = [pencil.inner(view, block) for _, view in self.views(0, end)]
        return np.vstack([np.zeros((0, len(block))), *products])

    def add_to(self, block: np.ndarray, weights: np.ndarray, first: int = 0) -> None:
        """Add Σᵢ weights[i, j]·V[first + i] to the block's vector j, in place."""
        if block.size == 0:
            return
        for places, view in self.views(first, first + len(weights)):
            dgemm(1.0, view.T, weights[places], beta=1.0, c=block.T, overwrite_c=True)
