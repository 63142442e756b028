"""The grid and the medium of a model, as a group of its result file."""

from __future__ import annotations

import json
from dataclasses import asdict

import h5py

from blockquad.em.earth.earth import Earth
from blockquad.grids.grid import AXES, Grid
from blockquad.grids.medium import Medium
from blockquad.grids.regions import Box, Layer


def write(group: h5py.Group, earth: Earth) -> None:
    medium = earth.medium
    written: dict[int, h5py.Dataset] = {}
    group.attrs.update(origin=earth.grid.origin, resistivity=medium.resistivity, blend=medium.blend)
    group["regions"] = json.dumps([asdict(region) for region in medium.regions], default=float)
    for name, widths in zip(AXES, earth.grid.widths, strict=True):
        group.create_dataset(f"widths/{name}", data=widths, fletcher32=True)
    for name, part in zip(AXES, medium.background, strict=False):
        if id(part) in written:
            group[f"background/{name}"] = written[id(part)]
        else:
            packing = {"compression": "gzip", "compression_opts": 1, "fletcher32": True} if part.ndim else {}
            written[id(part)] = group.create_dataset(f"background/{name}", data=part, **packing)


def read(group: h5py.Group) -> Earth:
    widths, background = ([data[()] for data in group[name].values()] for name in ("widths", "background"))
    regions = [(Layer if "dip" in region else Box)(**region) for region in json.loads(group["regions"][()])]
    flags = {name: bool(group.attrs[name]) for name in ("resistivity", "blend")}
    return Earth(Grid(tuple(widths), tuple(group.attrs["origin"])), Medium(background, regions, **flags))  # type: ignore[arg-type]
