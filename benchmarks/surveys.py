"""Field surveys against empymod, and what many sources cost. It prints the tables of docs/geophysics.md.

mpiexec -n 2 python benchmarks/surveys.py accuracy
mpiexec -n 2 python benchmarks/surveys.py sources
"""

import argparse
import runpy
import time
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

import blockquad as bq
from blockquad.runtime import MPI

empymod_fields = runpy.run_path(str(Path(__file__).with_name("accuracy.py")))["empymod_fields"]
AIR = bq.Layer(1e8, bottom=0)


def sounding():
    """A central loop over three layers, with a trapezoid and 20 gates of dH/dt."""
    earth = bq.Medium(100, [AIR, bq.Layer(10, top=-60, bottom=-100)], resistivity=True)
    grid = bq.Grid.around([12 * [10], 12 * [10], 22 * [5]], [-60, -60, -100], 18, growth=1.32)
    loop, coil = bq.Loop([[-50, -50, 0], [50, -50, 0], [50, 50, 0], [-50, 50, 0]]), bq.MagneticDipole([0, 0, 0], "z")
    waveform, edges = bq.Waveform([-1e-2, -9e-3, -2e-5, 0], [0, 1, 1, 0], derivative=True), np.geomspace(2e-5, 5e-3, 21)
    gates = np.column_stack([edges[:-1], edges[1:]])
    model = bq.reduce(
        bq.Maxwell3D(grid, earth), [loop], receivers=[coil], times=gates, waveform=waveform, entry_rtol=1e-3
    )

    # The mean of dH/dt is a difference of H, which is the switch-off field averaged over each ramp.
    lags = np.geomspace(1e-5, 2e-2, 60)
    off = CubicSpline(np.log(lags), np.log(empymod_fields(earth, [loop], [coil], lags, "off").ravel()))
    shares, weights = np.polynomial.legendre.leggauss(8)
    ramps = [start + (end - start) * (shares + 1) / 2 for start, end in np.reshape(waveform.times, (2, 2))]
    rise, fall = (np.exp(off(np.log(edges[:, None] - times))) @ weights / 2 for times in ramps)
    return model, model.transient(gates, waveform).value[:, 1, 0], np.diff(fall - rise) / np.diff(edges)


def airborne():
    """In-phase and quadrature of a coplanar pair 30 m up, at 400 Hz, 8.2 kHz and 140 kHz."""
    import empymod

    hertz, earth = [400, 8200, 140e3], bq.Medium(100, [AIR], resistivity=True)
    grid = bq.Grid.around([5 * [4], 3 * [4], 6 * [2] + 10 * [3]], [-10, -6, -12], 19, growth=1.32)
    source, coil = (bq.MagneticDipole([x, 0], "z", height=30) for x in (-4, 4))
    model = bq.reduce(bq.Maxwell3D(grid, earth), [source], receivers=[coil], frequencies=hertz, secondary=True)
    pair = {"src": [-4, 0, -30], "rec": [4, 0, -30], "freqtime": hertz, "ab": 66, "verb": 0}
    still = {"epermH": 4 * [0], "epermV": 4 * [0]}
    secondary = empymod.dipole(depth=[-1e4, 0, 1e5], res=[2e14, 2e14, 100, 100], xdirect=None, **still, **pair)
    theirs = 1e6 * np.array(secondary / empymod.dipole(depth=[], res=2e14, epermH=0, epermV=0, xdirect=True, **pair))
    return model, model.ppm(hertz).value[:, 1, 0].copy().view(float), theirs.view(float)


def seabed():
    """Ez 1 m above and 1 m below the seabed, 1.5 km from a dipole."""
    earth = bq.Medium(2, [bq.Layer(0.3, bottom=0)], resistivity=True)
    grid = bq.Grid.around([40 * [50], 8 * [50], 12 * [50]], [-250, -200, -300], 10, growth=1.4)
    source, sensors = bq.ElectricDipole([25, 0, 50], "x"), [bq.ElectricDipole([1500, 0, z], "z") for z in (1, -1)]
    model = bq.reduce(bq.Maxwell3D(grid, earth), [source], receivers=sensors, frequencies=[0.5], entry_rtol=1e-3)
    return (
        model,
        model.frequency_response([0.5]).value[0, 1:, 0],
        empymod_fields(earth, [source], sensors, [0.5]).ravel(),
    )


def reservoir(dip=0):
    """The inline E 2 km from a dipole, over 40 m of 100 Ω·m in cells of 100 m. The survey tilts with the layer."""

    def survey(dip, blend):
        sine, cosine = np.sin(np.radians(dip)), np.cos(np.radians(dip))
        layer = bq.Layer(100, top=-230 / cosine, bottom=-270 / cosine, dip=dip)
        along, up = np.array([cosine, 0, -sine]), np.array([sine, 0, cosine])
        ports = [bq.ElectricDipole(x * along + 100 * up, along) for x in (-1050, 1050)]
        return bq.Medium(1, [layer], resistivity=True, blend=blend), ports

    (earth, ports), (level, theirs) = survey(dip, True), survey(0, False)
    grid = bq.Grid.padded([42, 24, 36], 100.0, 8, growth=1.4)
    model = bq.reduce(bq.Maxwell3D(grid, earth), ports, frequencies=[0.5], entry_rtol=1e-3)
    return (
        model,
        model.frequency_response([0.5]).value[:, 1, 0],
        empymod_fields(level, theirs[:1], theirs[1:], [0.5]).ravel(),
    )


def difference(survey, *arguments):
    model, ours, theirs = survey(*arguments)
    return model, np.abs(ours / theirs - 1)


def accuracy():
    for survey, *arguments in [[sounding], [airborne], [seabed], *([reservoir, dip] for dip in (0, 10, 45))]:
        model, found = difference(survey, *arguments)
        name = " ".join([survey.__name__, *map(str, arguments)])
        yield f"| {name} | {model.info['n']:,} | {np.median(found):.1%} | {found.max():.1%} |"


def sources():
    """The rivals take turns, and the best of three rounds counts."""
    sea = bq.Medium(
        1,
        [bq.Layer(0.3, bottom=0), bq.Layer(1e8, bottom=600), bq.Box(50, x=(0, 2e3), z=(-700, -600))],
        resistivity=True,
    )
    marine = bq.Maxwell3D(bq.Grid.padded([62, 24, 32], 100.0, 9, growth=1.5), sea)
    tow = [bq.ElectricDipole([x, 0, 50], "x") for x in np.linspace(-2000, 2000, 200)]
    nodes = [bq.ElectricDipole([x, 100, 0], "x") for x in (-1000, 0, 1000)]
    land = bq.Medium(300, [AIR, bq.Box(30, x=(-20, 20), z=(-40, -20))], resistivity=True)
    flown = bq.Maxwell3D(bq.Grid.around([56 * [20], 2 * [20], 8 * [10]], [-560, -20, -40], 7, growth=1.9), land)
    coils = [[bq.MagneticDipole([10 * x + dx, 0, 30], "z") for x in range(-50, 50)] for dx in (0, 8)]
    hertz, ppm = {"frequencies": [0.25, 1], "entry_rtol": 1e-2}, {"frequencies": [900, 7200], "secondary": True}
    runs = {
        "3 ports": lambda: bq.reduce(marine, nodes, **hertz),
        "3 ports, 200 receivers": lambda: bq.reduce(marine, nodes, receivers=tow, **hertz),
        "200 sources, 3 receivers": lambda: bq.reduce(marine, tow, receivers=nodes, couplings="receivers", **hertz),
        "10 coil pairs": lambda: bq.reduce(flown, coils[0][45:55], receivers=coils[1][45:55], **ppm),
        "100 coil pairs": lambda: bq.reduce(flown, coils[0], receivers=coils[1], **ppm),
    }
    seconds, models = {name: [] for name in runs}, {}
    for _ in range(3):
        for name, run in runs.items():
            began = time.perf_counter()
            models[name] = run()
            seconds[name].append(time.perf_counter() - began)
    for name, model in models.items():
        yield f"| {name} | {model.info['n']:,} | {model.steps} | {min(seconds[name]):.1f} s |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=["accuracy", "sources"])
    for line in {"accuracy": accuracy, "sources": sources}[parser.parse_args().table]():
        if MPI.COMM_WORLD.rank == 0:
            print(line, flush=True)
