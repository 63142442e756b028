"""Abaqus's MATRIX INPUT form: `node, dof, node, dof, value`, of one triangle if the matrix is symmetric."""

from __future__ import annotations

import numpy as np

from blockquad.masks import first_nonzero
from blockquad.readers.limits import check_size
from blockquad.readers.matrices.entries import assembled, mirrored
from blockquad.readers.matrices.meaning import is_abaqus_entry
from blockquad.readers.matrices.number_table import NumberTable
from blockquad.readers.matrices.stored import MatrixFile
from blockquad.wording import counted

_DOFS = 1 << 10  # An unknown's key is its node's place times this, plus its degree of freedom.
_INTERNAL = 1 << 31  # The place of the internal node -n is this plus n.


def read_abaqus(table: NumberTable, stiffness: NumberTable | None = None) -> MatrixFile:
    """The rows are the unknowns that the file lists, or those of the `stiffness` that it goes with."""
    keys = _keys(table)
    unknowns = np.unique(keys if stiffness is None else _keys(stiffness))
    size = len(unknowns)
    check_size(table.layout.path, size, size, len(keys), mirrored=True)
    places = np.searchsorted(unknowns, keys).clip(max=size - 1)
    notes = list(table.notes)
    if stiffness is None:
        notes.append(_numbering(unknowns))
    else:
        missing = np.argwhere(unknowns[places] != keys)
        if len(missing):
            row, side = missing[0]
            raise table.error(
                row,
                f"{_name(keys[row, side])} is not in {stiffness.layout.path}, so the two do not line up; "
                "export both from one step of one model",
            )
        empty = size - len(np.unique(places))
        notes.append(
            "read Abaqus's MATRIX INPUT form, with the rows of the operator"
            + (f", of which it leaves {empty:,} empty" if empty else "")
        )
    matrix = assembled(places[:, 0], places[:, 1], table.values[:, 4], (size, size), notes)
    # The file's own order of the nodes may differ from ours, so its triangle is known by having no pairs.
    pattern = matrix.astype(bool)
    if pattern.multiply(pattern.T).count_nonzero() == np.count_nonzero(matrix.diagonal()):
        matrix = mirrored(matrix, 1, notes)
    matrix.eliminate_zeros()
    return MatrixFile(matrix, tuple(notes))


def _keys(table: NumberTable) -> np.ndarray:
    """Those of each entry's row and column."""
    if (row := first_nonzero(~is_abaqus_entry(table.values))) is not None:
        raise table.error(row, "expected 'node, dof, node, dof, value', with whole labels that are not 0")
    nodes, dofs = (table.values[:, first:4:2].astype(np.int64) for first in (0, 1))
    return np.where(nodes < 0, _INTERNAL - nodes, nodes) * _DOFS + dofs


def _name(key: int) -> str:
    place, dof = divmod(int(key), _DOFS)
    return f"node {place if place < _INTERNAL else _INTERNAL - place}, dof {dof}"


def _numbering(unknowns: np.ndarray) -> str:
    nodes, dofs = np.unique(unknowns // _DOFS, return_counts=True)
    each = f"{dofs.min()} to {dofs.max()} dofs" if dofs.min() < dofs.max() else counted(int(dofs[0]), "dof")
    internal = ", with the internal (negative) nodes last" if nodes[-1] > _INTERNAL else ""
    return (
        f"read Abaqus's MATRIX INPUT form: {counted(len(nodes), 'node')} of {each}. Rows go by node and then by dof"
        f"{internal}: row 0 is {_name(unknowns[0])}, and row {len(unknowns) - 1} is {_name(unknowns[-1])}"
    )
