"""Write the reduced models as groups of an HDF5 result file, and read them back. docs/files.md describes the layout.

Each kind of model has its own group:

    tridiagonal   polynomial Lanczos; in a file of format 1 it may have a pole
    bands         shift-and-invert, with a subgroup for each pole
    groups        a survey that was run in groups of ports, with one of the other two for each group

The names in a file never change, so some of them differ from the names in the code.
"""

from __future__ import annotations

from typing import Any

import h5py
import numpy as np

from blockquad.quadrature.group import Group
from blockquad.quadrature.grouped import GroupedReduction
from blockquad.quadrature.lanczos import LanczosReduction
from blockquad.quadrature.projection import Projection
from blockquad.quadrature.reduction import Reduction
from blockquad.quadrature.shift_invert import CombinedProjection, HighFrequencyLimit, ShiftInvertReduction
from blockquad.quadrature.tridiagonal import Step, Tridiagonal
from blockquad.storage.format1 import Format1PoleReduction

STORED_NAMES = {"magnitudes": "sizes", "flux_magnitudes": "fluxes", "output_magnitudes": "spreads"}
"""The fields of a Projection that have another name in the file."""
_FIELD_NAMES = {stored: field for field, stored in STORED_NAMES.items()}


def write_reduction(parent: h5py.Group, reduction: Reduction) -> None:
    """Add the model's group to `parent`."""
    if isinstance(reduction, ShiftInvertReduction):
        _write_shift_invert(parent.create_group("bands"), reduction)
    elif isinstance(reduction, Format1PoleReduction):
        group = parent.create_group("tridiagonal")
        _write_recurrence(group, reduction.tridiagonal, reduction.pole, reduction.receiver_solve_errors)
    elif isinstance(reduction, LanczosReduction):
        write_tridiagonal(parent.create_group("tridiagonal"), reduction.tridiagonal)
    elif isinstance(reduction, GroupedReduction):
        _write_grouped(parent.create_group("groups"), reduction)


def read_reduction(parent: h5py.Group) -> Reduction:
    """The model whose group is in `parent`."""
    if "groups" in parent:
        return _read_grouped(parent["groups"])
    if "bands" in parent:
        return _read_shift_invert(parent["bands"])
    group = parent["tridiagonal"]
    tridiagonal = read_tridiagonal(group)
    pole = float(group.attrs["pole"])
    receiver_solve_errors = group["receiver_noise"][()]
    if pole:
        return Format1PoleReduction(tridiagonal, pole=pole, receiver_solve_errors=receiver_solve_errors)
    return LanczosReduction(tridiagonal)


def write_members(group: h5py.Group, members: dict[str, Any]) -> None:
    """Write arrays as datasets, and single numbers as attributes."""
    for field, value in members.items():
        name = STORED_NAMES.get(field, field)
        if np.ndim(value) > 0:
            # Checksums keep a damaged file from giving a false bound. From HDF5 1.8 on, the attributes have them too.
            group.create_dataset(name, data=value, fletcher32=value.size > 0)
        else:
            group.attrs[name] = value


def read_part(group: h5py.Group, name: str, kind: type) -> Any:
    """The dataclass `kind`, from the subgroup that `write_members` filled; None if there is no such subgroup."""
    if name not in group:
        return None
    return kind(**_read_members(group[name]))


def _read_members(group: h5py.Group) -> dict[str, Any]:
    members = {name: dataset[()] for name, dataset in group.items()}
    members |= {name: value.item() for name, value in group.attrs.items()}
    return {_FIELD_NAMES.get(name, name): value for name, value in members.items()}


def write_tridiagonal(group: h5py.Group, tridiagonal: Tridiagonal) -> None:
    """Fill the group with the steps of a polynomial Lanczos run."""
    _write_recurrence(group, tridiagonal, pole=0, receiver_solve_errors=np.zeros(0))


def _write_recurrence(
    group: h5py.Group, tridiagonal: Tridiagonal, pole: float, receiver_solve_errors: np.ndarray
) -> None:
    """The layout has the two members of a format 1 pole, even where there is none."""
    steps = tridiagonal.steps
    width = tridiagonal.r0.shape[1]
    receivers = len(tridiagonal.receiver_norms)
    members = {
        "ports": tridiagonal.ports,
        "size": tridiagonal.size,
        "norm": tridiagonal.norm,
        "pole": pole,
        "rounding": tridiagonal.rounding,
        "lowest": tridiagonal.lowest,
        "r0": tridiagonal.r0,
        "receiver_norms": tridiagonal.receiver_norms,
        "receiver_noise": receiver_solve_errors,
        "widths": np.array([len(tridiagonal.r0), *(len(step.beta) for step in steps)]),
        "dropped": np.array([step.dropped for step in steps]),
        "noise": np.array([step.measured_error for step in steps]),
        "alpha": _stacked([step.alpha for step in steps], width, width),
        "beta": _stacked([step.beta for step in steps], width, width),
        "taps": _stacked([step.receiver_projections for step in steps], receivers, width),
    }
    write_members(group, members)


def _stacked(matrices: list[np.ndarray], rows: int, columns: int) -> np.ndarray:
    """One array of all the matrices. Those that deflation has made smaller are padded with zeros."""
    stack = np.zeros((len(matrices), rows, columns))
    for padded, matrix in zip(stack, matrices, strict=True):
        padded[: matrix.shape[0], : matrix.shape[1]] = matrix
    return stack


def read_tridiagonal(group: h5py.Group) -> Tridiagonal:
    """The inverse of `write_tridiagonal`."""
    arrays = {name: dataset[()] for name, dataset in group.items()}
    widths = arrays["widths"]
    by_step = [arrays[name] for name in ("alpha", "beta", "taps", "dropped", "noise")]
    steps = []
    for width, next_width, alpha, beta, projections, dropped, error in zip(
        widths[:-1], widths[1:], *by_step, strict=True
    ):
        step = Step(
            alpha=alpha[:width, :width],
            beta=beta[:next_width, :width],
            receiver_projections=projections[:, :width],
            dropped=float(dropped),
            measured_error=float(error),
        )
        steps.append(step)
    return Tridiagonal(
        r0=arrays["r0"],
        ports=int(group.attrs["ports"]),
        size=int(group.attrs["size"]),
        norm=float(group.attrs["norm"]),
        receiver_norms=arrays["receiver_norms"],
        steps=steps,
        rounding=float(group.attrs["rounding"]),
        lowest=float(group.attrs.get("lowest", 0)),  # Format 1 has none.
    )


def _write_shift_invert(group: h5py.Group, reduction: ShiftInvertReduction) -> None:
    group.attrs.update(size=reduction.size, count=len(reduction.projections), lowest=reduction.lowest)
    for index, projection in enumerate(reduction.projections):
        write_members(group.create_group(str(index)), vars(projection))
    if reduction.combined is not None:
        write_members(group.create_group("union"), vars(reduction.combined))
    if reduction.high_frequency_limit is not None:
        write_members(group.create_group("top"), vars(reduction.high_frequency_limit))


def _read_shift_invert(group: h5py.Group) -> ShiftInvertReduction:
    projections = tuple(Projection(**_read_members(group[str(index)])) for index in range(group.attrs["count"]))
    return ShiftInvertReduction(
        size=int(group.attrs["size"]),
        projections=projections,
        combined=read_part(group, "union", CombinedProjection),
        high_frequency_limit=read_part(group, "top", HighFrequencyLimit),
        origin=float(group.attrs["lowest"]),
    )


def _write_grouped(group: h5py.Group, reduction: GroupedReduction) -> None:
    group.attrs.update(ports=reduction.ports, rows=reduction.rows, count=len(reduction.groups))
    write_members(group, {"begun": np.array(list(reduction.parts))})
    for index, layout in enumerate(reduction.groups):
        write_members(group.create_group(f"{index}/layout"), vars(layout))
    for index, part in reduction.parts.items():
        write_reduction(group[str(index)], part)


def _read_grouped(group: h5py.Group) -> GroupedReduction:
    layouts = tuple(read_part(group[str(index)], "layout", Group) for index in range(group.attrs["count"]))
    parts = {index: read_reduction(group[str(index)]) for index in group["begun"][()].tolist()}
    return GroupedReduction(int(group.attrs["ports"]), int(group.attrs["rows"]), layouts, parts)
