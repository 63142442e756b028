"""Time a step and peak memory of maxwell3d at one and at ten times the unknowns, on 1 and on 2 ranks.

    python benchmarks/scaling.py

Start it without mpiexec. Each figure comes from a `blockquad run` of its own, and the four cases take turns.
Three of the six columns are random, so that every row is at work from the first step.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import blockquad as bq
from blockquad.bench.timing import spread

TOOL = '{name = "A", at = [0.5, 0.5, 20], kind = "magnetic", triaxial = true}'


def measure(cells, ranks, steps):
    """Unknowns, ms a step, and GB over all ranks."""
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.h5")
        command = ["mpiexec", "-n", str(ranks), Path(sys.executable).with_name("blockquad"), "run", "maxwell3d"]
        command += ["-o", result, "--set", f"grid.cells={cells}", "--set", f"solver.steps={steps}"]
        command += ["--set", f"port=[{TOOL}]", "--set", "solver.enrich=3"]
        process = subprocess.run(command, capture_output=True, text=True)
        if process.returncode:
            raise SystemExit(process.stderr)
        model = bq.load(result)
    info = model.info
    return info["n"], 1e3 * info["seconds"]["iterate"] / model.steps, info["peak_memory_bytes"] / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, nargs=3, default=[80, 100, 120], help="of the smaller grid")
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    # Boundary edges are no unknowns, which takes about one cell off each axis.
    grids = [arguments.cells, [round((count - 0.7) * 10 ** (1 / 3) + 0.7) for count in arguments.cells]]
    rounds = [
        [[measure(cells, ranks, arguments.steps) for cells in grids] for ranks in (1, 2)]
        for _ in range(arguments.rounds)
    ]
    unknowns, step, memory = np.transpose(rounds)  # each [grid, ranks, round]
    for ranks in range(2):
        for grid in range(2):
            figures = f"{spread(step[grid, ranks])} ms a step, {spread(memory[grid, ranks])} GB"
            print(f"{ranks + 1} rank(s), {unknowns[grid, 0, 0]:,.0f} unknowns: {figures}")
        growth = (spread(values[1, ranks] / values[0, ranks]) for values in (step, memory))
        print("  larger / smaller: {} in time, {} in memory".format(*growth))
    print("1 rank / 2 ranks: {} and {}".format(*(spread(step[grid, 0] / step[grid, 1]) for grid in range(2))))


if __name__ == "__main__":
    main()
