"""Surveys with air, beside emg3d on the same cells and right-hand sides.

    mpiexec -n 2 python benchmarks/air.py land [--cells 64] [--rounds 3]
    mpiexec -n 2 python benchmarks/air.py benchmark [--published FOLDER]
    mpiexec -n 2 python benchmarks/air.py sweep

A round times blockquad's whole job, and then one emg3d solve on each rank at once. emg3d tries each of its useful
settings and gets its best. It is stopped at the first iteration that is accurate enough, which a user could not know.
FOLDER holds the four codes' results for the block model, block_*.nc, as its authors published them.
"""

import argparse
from pathlib import Path

import h5py
import numpy as np
from common import COMM, say, timed
from emg3d_rival import SETTINGS, compile_emg3d, emg3d_seconds, mean_seconds, sweep_seconds

import blockquad as bq
from blockquad.problem.file import read_problem

LAND_FREQUENCIES, SWEEP, NOISE = np.geomspace(1, 100, 20), np.geomspace(0.125, 4, 16), 1e-17


def land(cells):
    """Two hills and a hollow, over a conductor of 500 times its host's conductivity. All sizes have the same extent."""
    padding = round(cells * 3 / 16)
    grid = bq.Grid.padded([cells] * 3, 3200 / cells, padding, growth=1.4 ** (12 / padding))
    x, y, z = np.meshgrid(*grid.centres, indexing="ij")
    bumps = [(160, 300, -200, 400), (110, -500, 400, 300), (-90, -200, -600, 350)]
    top = sum(height * np.exp(-((x - a) ** 2 + (y - b) ** 2) / width**2) for height, a, b, width in bumps)
    sigma = np.where(z < top, np.where(z > -200, 0.01, 0.002), 1e-8)
    sigma[(abs(x) < 300) & (abs(y) < 200) & (z < -200) & (z > -500)] = 1.0
    wires = [([-700, 0, -150], "x"), ([600, 300, -150], "y"), ([0, 650, -150], "x")]
    coils = [([-400, -100, 260], "z"), ([300, -200, 260], "x"), ([100, 400, 260], "z")]
    ports = [bq.ElectricDipole(*one) for one in wires] + [bq.MagneticDipole(*one) for one in coils]
    return bq.Maxwell3D(grid, sigma), ports


def ours(work):
    model, seconds = timed(work)
    if not model.converged:
        raise SystemExit("blockquad did not converge")
    say(f"blockquad: {model.steps} steps, {seconds:.1f} s, {model.info['peak_memory_bytes'] / 1e9:.2f} GB at the peak")
    return model, seconds


def compare_land(arguments):
    operator, ports = land(arguments.cells)
    mine, others = [], []
    for turn in range(arguments.rounds or 1):
        model, seconds = ours(lambda: bq.reduce(*land(arguments.cells), frequencies=LAND_FREQUENCIES, rtol=1e-5))
        if not arguments.rounds:
            return
        mine.append(seconds)
        others.append(sweep_seconds(operator, ports, LAND_FREQUENCIES, model, turn, arguments.rounds))
    ratios = np.array(others) / mine
    say(f"emg3d, scaled up, {np.mean(others):.0f} s; ratio {np.mean(others) / np.median(mine):.0f}")
    say(f"by round from {ratios.min():.0f} to {ratios.max():.0f}")


def compare_benchmark(arguments):
    is_sweep, problem = arguments.task == "sweep", read_problem("csem-benchmark")
    overrides = [f"evaluate.frequencies={SWEEP.tolist()}", f"solver.entry_atol={NOISE}"] * is_sweep
    model, seconds = ours(lambda: bq.run("csem-benchmark", overrides=overrides))
    if arguments.published:
        compare_published(model, Path(arguments.published))
    frequency = SWEEP[(2 * COMM.rank + 1) * len(SWEEP) // (2 * COMM.size)] if is_sweep else 1.0
    operator, response = bq.Maxwell3D(problem.grid, problem.medium), model.resolvent([2j * np.pi * frequency])
    truth = response.value[0, :, 0]
    allowed = np.maximum(0.01 * abs(truth), is_sweep * NOISE / (2 * np.pi * frequency))  # E is s times F.
    found = emg3d_seconds(
        operator, problem.ports + problem.receivers, 0, frequency, lambda column: (abs(column - truth) <= allowed).all()
    )
    total = mean_seconds(frequency, *found) * (len(SWEEP) / COMM.size if is_sweep else 1)
    say(f"emg3d{', scaled up,' * is_sweep} {total:.0f} s; ratio {total / seconds:.1f}")


def compare_published(model, folder):
    """The relative difference in Ex over the three lines, leaving out the receivers within 500 m of the source."""
    fields = 800 * 200 * model.frequency_response([1.0]).value[0, 1:, 0].reshape(3, 101)
    away = np.hypot(np.linspace(-1e4, 1e4, 101), np.array([[3e3], [0], [3e3]])) > 500
    for path in sorted(folder.glob("block_*.nc")):
        with h5py.File(path) as file:
            lines = np.array([file[f"line_{line}"][()] for line in (1, 2, 3)])
        differences = abs(fields / (lines[:, ::2] + 1j * lines[:, 1::2]) - 1)[away]
        say(f"  {path.stem}: median {np.median(differences):.2%}, 90th percentile {np.percentile(differences, 90):.2%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=["land", "benchmark", "sweep"])
    parser.add_argument("--cells", type=int, default=64)
    parser.add_argument("--rounds", type=int, default=3, help="0 leaves emg3d out of land")
    parser.add_argument("--published", metavar="FOLDER")
    parser.add_argument("--settings", type=int, default=len(SETTINGS), help="try only the first few of emg3d's")
    chosen = parser.parse_args()
    for name in list(SETTINGS)[chosen.settings :]:
        del SETTINGS[name]
    compile_emg3d()
    (compare_land if chosen.task == "land" else compare_benchmark)(chosen)
