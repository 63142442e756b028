"""Sensitivities as arrays of cells. A result keeps them as an attachment, laid out so that ParaView can read them."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import ClassVar

import h5py
import numpy as np

from blockquad.grids import xdmf
from blockquad.grids.grid import AXES, Grid
from blockquad.storage.atomic import PathLike


@dataclass(frozen=True)
class Maps:
    """All are derivatives by ln σ, indexed [x, y, z]."""

    key: ClassVar[str] = "sensitivity"
    format_version: ClassVar[int] = 1

    grid: Grid
    noun: str
    """What the points are: "shift", "frequency" or "time"."""
    points: np.ndarray
    entry: tuple[str, ...]
    """A receiver's and a source's name."""
    datum: np.ndarray
    """That entry's derivative, at each point."""
    diagonal: np.ndarray
    """Of JᵀJ."""
    coverage: np.ndarray
    """The root of that diagonal for the couplings' relative changes, over the cell's volume."""

    @property
    def parts(self) -> tuple[str, ...]:
        """Of `datum`."""
        return xdmf.part_names(np.iscomplexobj(self.datum))

    def write(self, group: h5py.Group) -> None:
        core = [(span.start, span.stop) for span in self.grid.core]
        group.attrs.update(noun=self.noun, entry=json.dumps(self.entry), core=core)
        xdmf.write_nodes(group, self.grid)
        group["points"] = self.points
        arrays = {"diagonal": self.diagonal, "coverage": self.coverage}
        for point, cells in enumerate(self.datum):
            for part in self.parts:
                arrays[f"{point}/{part}"] = cells.real if part == "re" else cells.imag
        for name, cells in arrays.items():
            group[name] = np.atleast_3d(cells).T  # XDMF wants x to run fastest.

    @classmethod
    def read(cls, group: h5py.Group) -> Maps:
        grid = _read_grid(group)
        points = group["points"][()]

        def cells(name: str) -> np.ndarray:
            return group[name][()].T.reshape(grid.shape)

        datum = np.array([cells(f"{point}/re") for point in range(len(points))])
        if "0/im" in group:
            datum = datum + 1j * np.array([cells(f"{point}/im") for point in range(len(points))])
        entry = tuple(json.loads(group.attrs["entry"]))
        return cls(grid, group.attrs["noun"], points, entry, datum, cells("diagonal"), cells("coverage"))

    def describe(self, path: PathLike) -> None:
        """Write the XDMF file beside the result file at `path`."""
        title = f"sensitivity of {' to '.join(self.entry)}"

        def labels(point: int) -> dict[str, str]:
            datum = {f"{point}/{part}": f"{title} {part}" if len(self.parts) > 1 else title for part in self.parts}
            return datum | {"diagonal": "diagonal of JtJ", "coverage": "coverage"}

        xdmf.describe(path, self.key, self.grid, self.noun, self.points, labels, xdmf.scalars_on_cells(self.grid))


def _read_grid(group: h5py.Group) -> Grid:
    nodes = [group[axis][()] for axis in AXES if len(group[axis]) > 1]  # A 2D grid has one node along z.
    cores = group.attrs["core"]
    padding = tuple(min(start, len(along) - 1 - stop) for (start, stop), along in zip(cores, nodes, strict=True))
    return Grid(tuple(np.diff(along) for along in nodes), tuple(along[0] for along in nodes), padding=padding)
