"""Collect the two ends of each edge, and number the nodes."""

from __future__ import annotations

import unicodedata
from array import array
from collections import defaultdict
from itertools import count

import numpy as np

from blockquad.masks import first_nonzero
from blockquad.names import integer_label
from blockquad.readers.table import Column

_AT_ONCE = 1 << 15  # ends whose temporary arrays fit in the cache


class EdgeEnds:
    """Holds the labels as integers while all are plain ones, which is fast, and numbers them by name from then on."""

    def __init__(self) -> None:
        self._sides = [array("i"), array("i")]  # these grow in place
        self._names: defaultdict[bytes, int] | None = None

    def __len__(self) -> int:
        return len(self._sides[0])

    @property
    def named(self) -> bool:
        return self._names is not None

    def add(self, sources: Column, targets: Column) -> None:
        columns = (sources, targets)
        numbers = [] if self.named else [ends for column in columns if (ends := column.integers()) is not None]
        if len(numbers) < 2:
            numbers = [self._numbers_of_names(column) for column in columns]
        elif self._sides[0].typecode == "i" and max(ends.max() for ends in numbers) >= 2**31:
            self._sides = [array("q", side) for side in self._sides]
        for side, ends in zip(self._sides, numbers, strict=True):
            side.frombytes(ends.astype(side.typecode).view(np.uint8).data)

    def numbered(self) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The rows of the sources and of the targets, and the rows' labels in ascending order. Call it once."""
        if self._names is None:
            labels = list(map(str, self._rank_integers().tolist()))
        else:
            names = [unicodedata.normalize("NFC", name.decode().strip()) for name in self._names]
            if all(integer_label(name).isdecimal() for name in names):
                names = list(map(integer_label, names))
            labels = sorted(set(names))
            if all(map(str.isdecimal, labels)):
                labels.sort(key=len)
            row_of = dict(zip(labels, count()))
            self._replace(np.array([row_of[name] for name in names], np.int32))
        sources, targets = map(np.asarray, self._sides)
        return sources, targets, labels

    def _numbers_of_names(self, column: Column) -> np.ndarray:
        if self._names is None:
            so_far = [b"%d" % label for label in self._rank_integers().tolist()] if len(self) else []
            self._names = defaultdict(count(len(so_far)).__next__, zip(so_far, count()))
        if (row := first_nonzero(column.starts == column.ends)) is not None:
            raise column.error(row, "is an empty node label; every edge needs two nodes")
        return np.fromiter(map(self._names.__getitem__, column.fields()), np.int32, len(column.lines))

    def _rank_integers(self) -> np.ndarray:
        """Replace each integer by its rank, and return the distinct integers."""
        pieces = self._pieces()
        largest = max(int(piece.max()) for piece in pieces)
        if largest > 8 * len(self):  # too sparse for a table
            sources, targets = map(np.asarray, self._sides)
            values, ranks = np.unique(np.concatenate((sources, targets)), return_inverse=True)
            sources[:], targets[:] = np.split(ranks, 2)
            return values
        present = np.zeros(largest + 1, bool)
        for piece in pieces:
            present[piece.astype(np.intp)] = True
        values = np.flatnonzero(present)
        if largest - values[0] < len(values):  # no gaps
            for piece in pieces:
                piece -= int(values[0])
        else:
            self._replace(np.cumsum(present, dtype=np.int32) - 1)
        return values

    def _replace(self, table: np.ndarray) -> None:
        for piece in self._pieces():
            piece[:] = table.take(piece)

    def _pieces(self) -> list[np.ndarray]:
        return [np.asarray(side)[at : at + _AT_ONCE] for side in self._sides for at in range(0, len(side), _AT_ONCE)]
