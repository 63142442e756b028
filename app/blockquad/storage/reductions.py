"""The reduced models as groups of a result file. docs/files.md describes the layout."""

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

STORED_NAMES = {"magnitudes": "sizes", "flux_magnitudes": "fluxes", "output_magnitudes": "spreads"}
"""The fields of a Projection that have another name in the file."""


def write_reduction(parent: h5py.Group, reduction: Reduction) -> None:
    if isinstance(reduction, ShiftInvertReduction):
        _write_bands(parent.create_group("bands"), reduction)
    elif isinstance(reduction, LanczosReduction):
        write_tridiagonal(parent.create_group("tridiagonal"), reduction.tridiagonal)
    elif isinstance(reduction, GroupedReduction):
        group = parent.create_group("groups")
        group.attrs.update(ports=reduction.ports, rows=reduction.rows, count=len(reduction.groups))
        write_members(group, {"begun": np.array([*reduction.parts])})
        for index, one in enumerate(reduction.groups):
            write_members(group.create_group(f"{index}/layout"), vars(one))
        for index, part in reduction.parts.items():
            write_reduction(group[str(index)], part)


def read_reduction(parent: h5py.Group) -> Reduction:
    if "groups" not in parent:
        return (
            _read_bands(parent["bands"])
            if "bands" in parent
            else LanczosReduction(read_tridiagonal(parent["tridiagonal"]))
        )
    group = parent["groups"]
    layouts = tuple(read_part(group[str(index)], "layout", Group) for index in range(group.attrs["count"]))
    parts = {index: read_reduction(group[str(index)]) for index in group["begun"][()].tolist()}
    return GroupedReduction(int(group.attrs["ports"]), int(group.attrs["rows"]), layouts, parts)


def write_tridiagonal(group: h5py.Group, tridiagonal: Tridiagonal) -> None:
    steps, width = tridiagonal.steps, tridiagonal.r0.shape[1]
    group.attrs.update(
        ports=tridiagonal.ports, size=tridiagonal.size, norm=tridiagonal.norm, pole=tridiagonal.pole or 0
    )
    group.attrs.update(rounding=tridiagonal.rounding, lowest=tridiagonal.lowest)
    arrays = {
        "r0": tridiagonal.r0,
        "receiver_norms": tridiagonal.receiver_norms,
        "receiver_noise": tridiagonal.receiver_noise,
        "widths": np.array([len(tridiagonal.r0), *(len(step.beta) for step in steps)]),
        "dropped": np.array([step.dropped for step in steps]),
        "noise": np.array([step.measured_error for step in steps]),
    }
    for name, rows in (("alpha", width), ("beta", width), ("taps", len(tridiagonal.receiver_norms))):
        arrays[name] = np.zeros((len(steps), rows, width))
        for padded, step in zip(arrays[name], steps, strict=True):
            matrix = getattr(step, "receiver_projections" if name == "taps" else name)
            padded[: matrix.shape[0], : matrix.shape[1]] = matrix
    write_members(group, arrays)


def write_members(group: h5py.Group, members: dict[str, Any]) -> None:
    for field, value in members.items():
        name = STORED_NAMES.get(field, field)
        if np.ndim(value):
            # Checksums keep a damaged file from giving a false bound. From HDF5 1.8 on, the attributes have them too.
            group.create_dataset(name, data=value, fletcher32=value.size > 0)
        else:
            group.attrs[name] = value


def _read_members(group: h5py.Group) -> dict[str, Any]:
    members = {name: data[()] for name, data in group.items()}
    members |= {name: value.item() for name, value in group.attrs.items()}
    fields = {stored: field for field, stored in STORED_NAMES.items()}
    return {fields.get(name, name): value for name, value in members.items()}


def _write_bands(group: h5py.Group, bands: ShiftInvertReduction) -> None:
    group.attrs.update(size=bands.size, count=len(bands.projections), lowest=bands.lowest)
    for name, part in (*enumerate(bands.projections), ("union", bands.union), ("top", bands.top)):
        if part is not None:
            write_members(group.create_group(str(name)), vars(part))


def _read_bands(group: h5py.Group) -> ShiftInvertReduction:
    projections = tuple(Projection(**_read_members(group[str(index)])) for index in range(group.attrs["count"]))
    union, top = read_part(group, "union", CombinedProjection), read_part(group, "top", HighFrequencyLimit)
    return ShiftInvertReduction(int(group.attrs["size"]), projections, union, top, float(group.attrs["lowest"]))


def read_part(group: h5py.Group, name: str, kind: type) -> Any:
    return kind(**_read_members(group[name])) if name in group else None


def read_tridiagonal(group: h5py.Group) -> Tridiagonal:
    arrays, facts = {name: data[()] for name, data in group.items()}, group.attrs
    columns = [arrays[name] for name in ("alpha", "beta", "taps", "dropped", "noise")]
    steps = [
        Step(alpha[:width, :width], beta[:below, :width], taps[:, :width], float(dropped), float(noise))
        for width, below, alpha, beta, taps, dropped, noise in zip(
            arrays["widths"][:-1], arrays["widths"][1:], *columns, strict=True
        )
    ]
    scalars = int(facts["ports"]), int(facts["size"]), float(facts["norm"])
    pole, rounding = float(facts["pole"]) or None, float(facts["rounding"])
    return Tridiagonal(
        arrays["r0"],
        *scalars,
        arrays["receiver_norms"],
        pole,
        steps,
        arrays["receiver_noise"],
        rounding,
        float(facts.get("lowest", 0)),
    )
