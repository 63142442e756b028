"""Fields on a grid in the form that ParaView reads: plain arrays in the HDF5 file, and an XDMF file that names them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from blockquad.em.sensitivity.maps import Maps, parts_of
from blockquad.grids.grid import Grid
from blockquad.quadrature.queries import Query
from blockquad.storage.atomic import PathLike, replacing

SLAB_BYTES = 1 << 27


def path_of(fields_path: PathLike) -> Path:
    return Path(fields_path).with_suffix(".xdmf")


def add_grid(file: h5py.File, operator: Any) -> None:
    """From the dataset `fields`, add u at the nodes of a 2D grid, or E at the cell centres of a 3D one, slab by slab.

    XDMF wants x to run fastest.
    """
    grid, fields, group = operator.grid, file["fields"], file.create_group("grid")
    for name, nodes in zip("xyz", [*grid.nodes, np.zeros(1)], strict=False):
        group[name] = nodes
    shape, parts = _shape(grid), ("re", "im")[: 1 + (fields.dtype.kind == "c")]
    count = grid.shape[0] + (len(grid.shape) == 2)
    depth = max(1, SLAB_BYTES * count // (fields.size * fields.dtype.itemsize))
    for first in range(0, count, depth):
        planes = np.arange(first, min(first + depth, count))
        slab = _at_nodes(fields, operator, planes) if len(grid.shape) == 2 else _at_centres(fields, operator, planes)
        for point, source, part in itertools.product(*map(range, fields.shape[1:]), parts):
            target = group.require_dataset(f"{point}/{source}/{part}", shape, float)
            values = slab[..., point, source]
            target[:, :, first : first + len(planes)] = (values.real if part == "re" else values.imag).swapaxes(0, 2)


def describe_fields(path: PathLike, grid: Grid, query: Query, sources: Sequence[str], is_complex: bool) -> None:
    is_flat, parts = len(grid.shape) == 2, list(itertools.product(enumerate(sources), ("re", "im")[: 1 + is_complex]))
    kind = {"AttributeType": "Scalar", "Center": "Node"} if is_flat else {"AttributeType": "Vector", "Center": "Cell"}

    def arrays(index: int) -> dict[str, str]:
        return {
            f"{index}/{at}/{part}": f"{'u' if is_flat else 'E'} of {name} {part * is_complex}"
            for (at, name), part in parts
        }

    _describe(path, "grid", grid, query.noun, query.points, arrays, kind, _shape(grid))


def describe_maps(path: PathLike, maps: Maps) -> None:
    def arrays(index: int) -> dict[str, str]:
        parts, name = parts_of(maps), f"sensitivity of {' to '.join(maps.entry)}"
        datum = {f"{index}/{part}": f"{name} {part * (len(parts) > 1)}" for part in parts}
        return datum | {"diagonal": "diagonal of JtJ", "coverage": "coverage"}

    kind, shape = {"AttributeType": "Scalar", "Center": "Cell"}, (*maps.grid.shape, 1)[2::-1]
    _describe(path, "sensitivity", maps.grid, maps.noun, maps.points, arrays, kind, shape)


def _describe(
    path: PathLike,
    group: str,
    grid: Grid,
    noun: str,
    points: np.ndarray,
    arrays: Callable[[int], dict[str, str]],
    kind: dict[str, str],
    shape: Sequence[int],
) -> None:
    """Write the XDMF file, with each point's datasets and their labels.

    Its time steps are the times or frequencies, or else the shifts' places in their list.
    """

    def data(parent: ElementTree.Element, name: str, shape: Sequence[int]) -> None:
        item = ElementTree.SubElement(parent, "DataItem", Format="HDF", NumberType="Float", Precision="8")
        item.set("Dimensions", " ".join(map(str, shape)))
        item.text = f"{_reference(Path(path).name)}:/{group}/{name}"

    nodes, root = [*(count + 1 for count in grid.shape), 1][:3], ElementTree.Element("Xdmf", Version="2.0")
    domain = ElementTree.SubElement(root, "Domain")
    series = ElementTree.SubElement(domain, "Grid", Name="fields", GridType="Collection", CollectionType="Temporal")
    for index in np.argsort(points) if noun != "shift" else range(len(points)):
        step = ElementTree.SubElement(series, "Grid", Name=f"{noun} {points[index]:g}", GridType="Uniform")
        ElementTree.SubElement(step, "Time", Value=str(index if noun == "shift" else points[index]))
        ElementTree.SubElement(step, "Topology", TopologyType="3DRectMesh", Dimensions=" ".join(map(str, nodes[::-1])))
        geometry = ElementTree.SubElement(step, "Geometry", GeometryType="VXVYVZ")
        for name, count in zip("xyz", nodes, strict=True):
            data(geometry, name, [count])
        for name, label in arrays(index).items():
            label = "".join(filter(str.isprintable, label)).strip()
            data(ElementTree.SubElement(step, "Attribute", kind, Name=label), name, shape)
    ElementTree.indent(root)
    with replacing(path_of(path)) as partial:
        ElementTree.ElementTree(root).write(partial, encoding="utf-8", xml_declaration=True)


def _reference(name: str) -> str:
    """VTK takes what precedes a colon for a kind of storage, and drops leading spaces and letters beyond ASCII."""
    return f"FILE:{name}" if ":" in name else name if "!" <= name[0] <= "~" else f"./{name}"


def _shape(grid: Grid) -> tuple[int, ...]:
    return (1, grid.shape[1] + 1, grid.shape[0] + 1) if len(grid.shape) == 2 else (*grid.shape[::-1], 3)


def _gathered(fields: h5py.Dataset, rows: np.ndarray) -> np.ndarray:
    """The fields at rows that lie close together, and zero at −1."""
    inside, values = rows >= 0, np.zeros((*rows.shape, *fields.shape[1:]), fields.dtype)
    if inside.any():
        first = rows[inside].min()
        values[inside] = fields[first : rows.max() + 1][rows[inside] - first]
    return values


def _at_nodes(fields: h5py.Dataset, operator: Any, planes: np.ndarray) -> np.ndarray:
    return _gathered(fields, operator.number(*np.ix_(planes, np.arange(operator.grid.shape[1] + 1))))[:, :, None]


def _at_centres(fields: h5py.Dataset, operator: Any, planes: np.ndarray) -> np.ndarray:
    """Each component is the mean of the cell's four edges along it."""
    cells = np.ix_(planes, *map(np.arange, operator.grid.shape[1:]))

    def mean(axis: int) -> np.ndarray:
        corners = itertools.product(*([0] if other == axis else [0, 1] for other in range(3)))
        edges = (
            operator.number(axis, *(cell + step for cell, step in zip(cells, corner, strict=True)))
            for corner in corners
        )
        return sum(_gathered(fields, rows) for rows in edges) / 4  # type: ignore[return-value]

    return np.stack([mean(axis) for axis in range(3)], axis=3)
