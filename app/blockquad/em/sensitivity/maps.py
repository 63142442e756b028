"""Sensitivities as cell arrays, which a result file may hold beside its model."""

from __future__ import annotations

import json
from dataclasses import dataclass

import h5py
import numpy as np

from blockquad.grids.grid import AXES, Grid


@dataclass(frozen=True)
class Maps:
    """All are derivatives by ln σ, indexed [x, y, z]."""

    grid: Grid
    noun: str
    points: np.ndarray
    entry: tuple[str, ...]
    """A receiver's and a source's name."""
    datum: np.ndarray
    """That entry's, at each point."""
    diagonal: np.ndarray
    """Of JᵀJ."""
    coverage: np.ndarray
    """The root of that for the couplings' relative changes, over the cell's volume."""


def parts_of(maps: Maps) -> tuple[str, ...]:
    return ("re", "im")[: 1 + np.iscomplexobj(maps.datum)]


def write(group: h5py.Group, maps: Maps) -> None:
    """With x running fastest, as XDMF wants it."""
    grid = maps.grid
    group.attrs.update(noun=maps.noun, entry=json.dumps(maps.entry), core=[(one.start, one.stop) for one in grid.core])
    group.update(dict(zip(AXES, [*grid.nodes, np.zeros(1)], strict=False)), points=maps.points)
    arrays = {"diagonal": maps.diagonal, "coverage": maps.coverage}
    for index, cells in enumerate(maps.datum):
        arrays |= {
            f"{index}/{name}": part for name, part in zip(parts_of(maps), (cells.real, cells.imag), strict=False)
        }
    group.update({name: np.atleast_3d(cells).T for name, cells in arrays.items()})


def read(group: h5py.Group) -> Maps:
    nodes, points = [group[name][()] for name in AXES if len(group[name]) > 1], group["points"][()]
    padding = tuple(
        min(start, len(one) - 1 - stop) for (start, stop), one in zip(group.attrs["core"], nodes, strict=True)
    )
    grid = Grid(tuple(map(np.diff, nodes)), tuple(one[0] for one in nodes), padding=padding)

    def cells(name: str) -> np.ndarray:
        return group[name][()].T.reshape(grid.shape)

    datum = [cells(f"{at}/re") + (1j * cells(f"{at}/im") if f"{at}/im" in group else 0) for at in range(len(points))]
    entry = tuple(json.loads(group.attrs["entry"]))
    return Maps(grid, group.attrs["noun"], points, entry, np.array(datum), cells("diagonal"), cells("coverage"))
