"""What one rank of a large job would hold, compute and send: the counts behind the scaling model.

    python benchmarks/one_box.py

One process builds the stencil kernel for the largest box of a cubic grid with a million unknowns a rank, and steps it
with no messages. If anything in it grew with the whole grid, the memory would show it.
"""

import tracemalloc
from unittest import mock

import numpy as np
from common import COMM, maxwell

from blockquad.bench.rivals import kernel_step
from blockquad.bench.timing import interleaved, spread
from blockquad.em.discretisation.kernel import MaxwellKernel
from blockquad.grids.boxes import Decomposition
from blockquad.krylov.kernels import native


def report(ranks):
    side = round((ranks * 1e6 / 3) ** (1 / 3) + 2 / 3)
    cut = Decomposition.best((side,) * 3, ranks, max(native.lane_counts()))
    rank = max(
        range(ranks), key=lambda rank: (np.prod([len(part) for part in cut.box(rank)]), len(cut.neighbours(rank)))
    )
    box = cut.box(rank)
    sides = [len(part) for part in box]
    cells = sum(np.prod(np.where(step, 1, sides)) for step in cut.neighbours(rank))
    alone = mock.Mock(box=lambda _: box, neighbours=lambda _: {})
    tracemalloc.start()
    operator, ports = maxwell([f"grid.cells={[side] * 3}"])
    width = operator.columns(ports).shape[1]
    with (
        mock.patch.object(Decomposition, "best", return_value=alone),
        kernel_step(MaxwellKernel, operator, width) as step,
    ):
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        times = interleaved({"step": step}, 15, COMM)["step"]
    print(
        f"{ranks} ranks, {operator.size:,} unknowns: boxes {cut.parts} of {sides} cells, "
        f"peak {peak / 1e6:.0f} MB, {spread(1e3 * times)} ms a step, "
        f"{len(cut.neighbours(rank))} messages with {cells * 3 * 8 * width / 1e6:.1f} MB each way"
    )


if __name__ == "__main__":
    for count in (1, 10, 100, 1000):
        report(count)
