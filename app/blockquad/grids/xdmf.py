"""Arrays on a grid in the form that ParaView reads: plain datasets in an HDF5 file, and an XDMF file that names them.

XDMF wants x to run fastest, so every dataset is indexed [z, y, x]. A 2D grid has one node along z.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import h5py
import numpy as np

from blockquad.grids.grid import AXES, Grid
from blockquad.quadrature.queries import Query
from blockquad.storage.atomic import PathLike, replacing

SLAB_BYTES = 1 << 27
"""The fields are converted in slabs of about this size."""


class Layout(NamedTuple):
    """Of a dataset."""

    kind: str
    centre: str
    shape: tuple[int, ...]


def scalars_on_cells(grid: Grid) -> Layout:
    shape = grid.shape if len(grid.shape) == 3 else (*grid.shape, 1)
    return Layout("Scalar", "Cell", shape[::-1])


def _layout_of_fields(grid: Grid) -> Layout:
    """u at the nodes of a 2D grid, or E at the cell centres of a 3D one."""
    if len(grid.shape) == 2:
        return Layout("Scalar", "Node", (1, grid.shape[1] + 1, grid.shape[0] + 1))
    return Layout("Vector", "Cell", (*grid.shape[::-1], 3))


def path_of(hdf5_path: PathLike) -> Path:
    """That of the XDMF file beside it. A path with no name, such as ".", is left for the caller to refuse."""
    path = Path(hdf5_path)
    return path.with_suffix(".xdmf") if path.name else path


def part_names(is_complex: bool) -> tuple[str, ...]:
    return ("re", "im") if is_complex else ("re",)


def write_nodes(group: h5py.Group, grid: Grid) -> None:
    for axis, nodes in zip(AXES, [*grid.nodes, np.zeros(1)], strict=False):
        group[axis] = nodes


def add_grid(file: h5py.File, operator: Any) -> None:
    """From the file's dataset `fields`, which is by rows of the grid operator, add the group `grid`."""
    grid = operator.grid
    fields = file["fields"]
    group = file.create_group("grid")
    write_nodes(group, grid)
    shape = _layout_of_fields(grid).shape
    on_planes = _at_nodes if len(grid.shape) == 2 else _at_cell_centres
    _, points, sources = fields.shape
    parts = part_names(fields.dtype.kind == "c")
    plane_count = shape[2]
    planes_per_slab = max(1, SLAB_BYTES * plane_count // (fields.size * fields.dtype.itemsize))
    for first in range(0, plane_count, planes_per_slab):
        planes = np.arange(first, min(first + planes_per_slab, plane_count))
        slab = on_planes(fields, operator, planes)
        for point, source, part in itertools.product(range(points), range(sources), parts):
            values = slab[..., point, source]
            target = group.require_dataset(f"{point}/{source}/{part}", shape, float)
            target[:, :, first : first + len(planes)] = (values.real if part == "re" else values.imag).swapaxes(0, 2)


def describe_fields(path: PathLike, grid: Grid, query: Query, sources: Sequence[str], is_complex: bool) -> None:
    """Write the XDMF file for the group that `add_grid` has added."""
    symbol = "u" if len(grid.shape) == 2 else "E"

    def labels(point: int) -> dict[str, str]:
        return {
            f"{point}/{index}/{part}": f"{symbol} of {name} {part}" if is_complex else f"{symbol} of {name}"
            for index, name in enumerate(sources)
            for part in part_names(is_complex)
        }

    describe(path, "grid", grid, query.noun, query.points, labels, _layout_of_fields(grid))


def describe(
    path: PathLike,
    group: str,
    grid: Grid,
    noun: str,
    points: np.ndarray,
    labels: Callable[[int], dict[str, str]],
    layout: Layout,
) -> None:
    """Write the XDMF file for a group of the HDF5 file at `path`. `labels` gives a point's datasets and their labels.

    Its time steps are the times or frequencies, or else the places of the shifts in their list.
    """

    def add_dataset(parent: ElementTree.Element, name: str, shape: Sequence[int]) -> None:
        item = ElementTree.SubElement(parent, "DataItem", Format="HDF", NumberType="Float", Precision="8")
        item.set("Dimensions", _spaced(shape))
        item.text = f"{_reference(Path(path).name)}:/{group}/{name}"

    node_counts = [count + 1 for count in grid.shape] + [1] * (3 - len(grid.shape))
    root = ElementTree.Element("Xdmf", Version="2.0")
    domain = ElementTree.SubElement(root, "Domain")
    series = ElementTree.SubElement(domain, "Grid", Name="fields", GridType="Collection", CollectionType="Temporal")
    are_shifts = noun == "shift"
    for index in range(len(points)) if are_shifts else np.argsort(points):
        step = ElementTree.SubElement(series, "Grid", Name=f"{noun} {points[index]:g}", GridType="Uniform")
        ElementTree.SubElement(step, "Time", Value=str(index if are_shifts else points[index]))
        ElementTree.SubElement(step, "Topology", TopologyType="3DRectMesh", Dimensions=_spaced(node_counts[::-1]))
        geometry = ElementTree.SubElement(step, "Geometry", GeometryType="VXVYVZ")
        for axis, count in zip(AXES, node_counts, strict=True):
            add_dataset(geometry, axis, [count])
        for name, label in labels(index).items():
            printable = "".join(filter(str.isprintable, label)).strip()
            facts = {"AttributeType": layout.kind, "Center": layout.centre, "Name": printable}
            add_dataset(ElementTree.SubElement(step, "Attribute", facts), name, layout.shape)
    ElementTree.indent(root)
    with replacing(path_of(path)) as temporary:
        ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)


def _spaced(numbers: Sequence[int]) -> str:
    return " ".join(map(str, numbers))


def _reference(name: str) -> str:
    """VTK takes what precedes a colon for a kind of storage, and drops leading spaces and letters beyond ASCII."""
    if ":" in name:
        return f"FILE:{name}"
    return name if "!" <= name[0] <= "~" else f"./{name}"


def _at_rows(fields: h5py.Dataset, rows: np.ndarray) -> np.ndarray:
    """For rows that lie close together. The row −1 is on the boundary, where the field is zero."""
    is_inside = rows >= 0
    values = np.zeros((*rows.shape, *fields.shape[1:]), fields.dtype)
    if is_inside.any():
        first = rows[is_inside].min()
        values[is_inside] = fields[first : rows.max() + 1][rows[is_inside] - first]
    return values


def _at_nodes(fields: h5py.Dataset, operator: Any, planes: np.ndarray) -> np.ndarray:
    rows = operator.number(*np.ix_(planes, np.arange(operator.grid.shape[1] + 1)))
    return _at_rows(fields, rows)[:, :, None]


def _at_cell_centres(fields: h5py.Dataset, operator: Any, planes: np.ndarray) -> np.ndarray:
    """Each component is the mean of the cell's four edges along it."""
    cells = np.ix_(planes, *map(np.arange, operator.grid.shape[1:]))
    components = []
    for axis in range(3):
        total: Any = 0
        for offsets in itertools.product(*([0] if other == axis else [0, 1] for other in range(3))):
            rows = operator.number(axis, *(cell + offset for cell, offset in zip(cells, offsets, strict=True)))
            total = total + _at_rows(fields, rows)
        components.append(total / 4)
    return np.stack(components, axis=3)
