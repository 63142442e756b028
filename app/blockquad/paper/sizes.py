"""The problems of the experiments, at the paper's size and at a small one."""

from __future__ import annotations

import os
from dataclasses import dataclass

from blockquad.problem.file import Problem, read_problem, shipped_problems

COARSENING = 5
"""A small grid has the same medium in cells this many times as wide, and so needs as many times fewer steps."""
SMALL = {
    "diffusion2d": ["grid.cells=[76, 76]", f"grid.step={COARSENING}"],
    "maxwell3d": ["grid.cells=[13, 15, 15]", f"grid.step={COARSENING}", "grid.padding=2"],
    "webgraph": ["operator.nodes=2000", "operator.edges=12000", "port=[{node=605}, {node=294}, {node=185}]"],
}


@dataclass(frozen=True)
class Size:
    quick: bool

    def problem(self, name: str) -> Problem:
        """By its path, so that a file of that name in the working folder does not take its place."""
        return read_problem(shipped_problems()[name], SMALL[name] if self.quick else ())

    def steps(self, full: int) -> int:
        """The step count that stands for this one at full size."""
        return max(1, full // COARSENING) if self.quick else full

    def graph(self) -> Problem:
        """The paper's graph if its file is where `blockquad run` would find it, or else the stand-in."""
        if not self.quick:
            real = self.problem("web-berkstan")
            name = os.path.basename(str(real.file))
            if any(map(os.path.isfile, (str(real.file), name, name.removesuffix(".gz")))):
                return real
        return self.problem("webgraph")
