"""What a Maxwell operator is built from. A result keeps it as an attachment for as long as it lacks its DC field."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from typing import ClassVar

import h5py

from blockquad.grids.grid import AXES, Grid
from blockquad.grids.medium import Medium
from blockquad.grids.regions import Box, Layer

_PACKED = {"compression": "gzip", "compression_opts": 1, "fletcher32": True}


@dataclass(frozen=True)
class Earth:
    key: ClassVar[str] = "earth"
    format_version: ClassVar[int] = 1

    grid: Grid
    medium: Medium
    """Its background is a list, with one item for all axes or one for each."""

    @classmethod
    def of(cls, grid: Grid, medium: Medium) -> Earth:
        """From an operator's grid and medium."""
        parts = medium.background if isinstance(medium.background, tuple) else [medium.background]
        return cls(grid, replace(medium, background=list(parts)))

    def write(self, group: h5py.Group) -> None:
        medium = self.medium
        group.attrs.update(origin=self.grid.origin, resistivity=medium.resistivity, blend=medium.blend)
        group["regions"] = json.dumps([asdict(region) for region in medium.regions], default=float)
        for axis, widths in zip(AXES, self.grid.widths, strict=True):
            group.create_dataset(f"widths/{axis}", data=widths, fletcher32=True)
        written: dict[int, h5py.Dataset] = {}
        for axis, values in zip(AXES, medium.background, strict=False):
            name = f"background/{axis}"
            if id(values) in written:
                group[name] = written[id(values)]  # a link
            else:
                written[id(values)] = group.create_dataset(name, data=values, **(_PACKED if values.ndim else {}))

    @classmethod
    def read(cls, group: h5py.Group) -> Earth:
        widths = tuple(dataset[()] for dataset in group["widths"].values())
        background = [dataset[()] for dataset in group["background"].values()]
        regions = [Layer(**one) if "dip" in one else Box(**one) for one in json.loads(group["regions"][()])]
        is_resistivity = bool(group.attrs["resistivity"])
        medium = Medium(background, regions, resistivity=is_resistivity, blend=bool(group.attrs["blend"]))
        return cls(Grid(widths, tuple(group.attrs["origin"])), medium)
