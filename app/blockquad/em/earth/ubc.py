"""UBC-GIF tensor meshes and their cell models, turned so that z points up."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from blockquad.errors import InputError
from blockquad.grids.grid import AXES, Grid
from blockquad.readers.decimals import MAYBE_THOUSANDS, NumberReader, parse_number
from blockquad.readers.table import excerpt, split_rows
from blockquad.readers.text import read_pieces, read_start, read_text

MAX_CELLS_PER_AXIS = 1_000_000

Line = tuple[str, list[str]]  # where it stands, for messages, and its fields


def read_mesh(path: str | Path) -> Grid:
    """Read a 3D tensor mesh of the UBC-GIF codes.

    Parameters
    ----------
    path : str or Path
        The file has the cell counts, the top south-west corner, and the widths to the east, the north and downwards.

    Returns
    -------
    Grid
        In m, with z up.

    Examples
    --------
    >>> import pathlib, blockquad as bq
    >>> _ = pathlib.Path("mesh.msh").write_text('''2 2 2
    ... 0 0 100
    ... 2*50
    ... 2*50
    ... 10 30''')
    >>> print(bq.read_mesh("mesh.msh").nodes[2])
    [ 60.  90. 100.]
    """
    lines = _mesh_lines(path)
    where, fields = _next(lines, path, "the numbers of cells")
    if len(fields) != 3 or not all(re.fullmatch("[0-9]{1,30}", field) for field in fields):
        raise InputError(
            f"{where}: expected the numbers of cells along x, y and z of a 3D UBC-GIF tensor mesh, "
            f"but found {excerpt(' '.join(fields))}"
        )
    counts = [int(field) for field in fields]
    if not 1 <= min(counts) <= max(counts) <= MAX_CELLS_PER_AXIS:
        raise InputError(f"{where}: declares {' × '.join(fields)} cells; an axis has 1 to {MAX_CELLS_PER_AXIS:,}")
    where, fields = _next(lines, path, "the corner")
    if len(fields) != 3:
        raise InputError(f"{where}: expected x, y and z of the top south-west corner, not {excerpt(' '.join(fields))}")
    west, south, top = (_number(where, field) for field in fields)
    x, y, down = (_widths(lines, path, axis, count) for axis, count in zip(AXES, counts, strict=True))
    for where, fields in lines:
        raise InputError(
            f"{where}: {excerpt(' '.join(fields))} follows the {' + '.join(map(str, counts))} widths that the first "
            "line declares; only tensor meshes are supported, not octrees"
        )
    try:
        with np.errstate(over="ignore"):
            return Grid((x, y, down[::-1]), (west, south, top - down.sum()))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_model(path: str | Path, grid: Grid) -> np.ndarray:
    """Read a model of the UBC-GIF codes: one value for each cell.

    Parameters
    ----------
    path : str or Path
        The file lists the values with z fastest from the top down, then x, then y.
    grid : Grid
        The model's mesh.

    Returns
    -------
    ndarray, shape (nx, ny, nz)
        In the file's units, with z up. Values that mark inactive cells, NaN among them, are left
        for a Medium's `inactive`.

    Examples
    --------
    >>> import pathlib, blockquad as bq
    >>> _ = pathlib.Path("model.con").write_text("1 2 3 4 5 6 7 8")
    >>> print(bq.read_model("model.con", bq.Grid.padded([2, 2, 2]))[0, 0])
    [2. 1.]
    """
    values = np.concatenate(list(model_pieces(path, grid)))
    (nx, ny, nz) = grid.shape
    return np.ascontiguousarray(values.reshape(ny, nx, nz).transpose(1, 0, 2)[:, :, ::-1])


def model_pieces(path: str | Path, grid: Grid) -> Iterator[np.ndarray]:
    """The values as the file lists them, some at a time."""
    if len(grid.shape) != 3:
        raise InputError(f"{path}: a UBC-GIF model needs a 3D grid, not one of {len(grid.shape)} dimensions")
    titled = re.match(rb"\s*(?!(?i:nan|inf))[A-Za-z].*", _values_only(read_start(path)))
    first_line = titled[0].count(b"\n") + 2 if titled else 1
    numbers = NumberReader()
    count = 0
    (nx, ny, nz) = grid.shape
    for rows in split_rows(str(path), map(_values_only, read_pieces(path)), first_line=first_line, wide=True):
        values = numbers.read(rows.all_fields())
        count += len(values)
        yield values
    numbers.finish()
    if count != nx * ny * nz:
        raise InputError(
            f"{path}: has {count:,} values, but the mesh has {nx} × {ny} × {nz} = {nx * ny * nz:,} cells; "
            "a model needs one value for each cell"
        )


def _values_only(text: bytes) -> bytes:
    """Without comments and separators. A comma before a digit is a decimal mark."""
    return re.sub(rb"!.*|;|,(?![0-9])", b" ", text) if any(mark in text for mark in b"!;,") else text


def _mesh_lines(path: str | Path) -> Iterator[Line]:
    """The lines that hold something, less a title. Commas separate fields if they do so in the line of counts."""
    separators = None
    for number, line in enumerate(read_text(path).split("\n"), 1):
        line = re.split("[!#]", line, maxsplit=1)[0]
        if len(re.split(r"[\s;]+|,(?=[^,\s;]*,)", line, maxsplit=2 * MAX_CELLS_PER_AXIS)) > 2 * MAX_CELLS_PER_AXIS:
            raise InputError(f"{path}, line {number}: is too long; an axis has at most {MAX_CELLS_PER_AXIS:,} widths")
        line = re.sub(r"\s*\*\s*", "*", " ".join(line.replace('"', " ").split()))
        if separators is None and re.match(r"[,; ]*(?:[^\W\d]|$)", line):
            continue
        separators = separators or ("[ ;,]" if "," in line else "[ ;]")
        if fields := [field for field in re.split(separators, line) if field]:
            yield f"{path}, line {number}", fields


def _next(lines: Iterator[Line], path: str | Path, wanted: str) -> Line:
    line = next(lines, None)
    if line is None:
        raise InputError(f"{path}: ends before {wanted}; a UBC-GIF mesh has counts, a corner, and x, y and z widths")
    return line


def _widths(lines: Iterator[Line], path: str | Path, axis: str, count: int) -> np.ndarray:
    """An axis's widths may wrap, but end with a line, so that one too few cannot borrow from the next axis."""
    widths: list[float] = []
    while len(widths) < count:
        where, fields = _next(lines, path, f"width {len(widths) + 1} of the {count} along {axis}")
        runs = [_run(where, field) for field in fields]
        total = len(widths) + sum(repeats for repeats, _ in runs)
        if total > count:
            before = f" ({len(widths)} before this line)" if widths else ""
            raise InputError(f"{where}: makes {total} widths along {axis}{before}, but the first line declares {count}")
        widths += [width for repeats, width in runs for _ in range(repeats)]
    return np.array(widths)


def _run(where: str, field: str) -> tuple[int, float]:
    repeats, star, width = field.rpartition("*")
    value = _number(where, width)
    if value <= 0 or (star and not re.fullmatch("0*[1-9][0-9]{0,30}", repeats)):
        raise InputError(f"{where}: {excerpt(field)} is no width; write a positive number, or 20*50.0 for 20 of them")
    return int(repeats or 1), value


def _number(where: str, field: str) -> float:
    value = parse_number(field.rstrip(","))
    if value is None or not math.isfinite(value):
        raise InputError(f"{where}: {excerpt(field)} is not a finite number")
    if MAYBE_THOUSANDS.fullmatch(field.encode()):
        raise InputError(
            f"{where}: {field!r} is ambiguous: the comma may mark decimals or thousands; write 1.234 or 1234"
        )
    return value
