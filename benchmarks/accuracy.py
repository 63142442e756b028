"""Compare blockquad's fields with empymod's and emg3d's, and print the tables of docs/geophysics.md.

    mpiexec -n 2 python benchmarks/accuracy.py layers
    mpiexec -n 2 python benchmarks/accuracy.py mesh dcip3d_v5p0_mesh.msh trueModel.con
    mpiexec -n 2 python benchmarks/accuracy.py survey marine-csem

A difference is ‖ours − theirs‖/‖theirs‖ over a receiver's three components, at its worst over frequencies or times.
"""

import argparse
import itertools

import numpy as np

import blockquad as bq
from blockquad.em.discretisation.maxwell import Maxwell3D
from blockquad.em.earth.ubc import read_mesh, read_model
from blockquad.em.survey.ports import ElectricDipole, Loop, MagneticDipole, Wire
from blockquad.grids.grid import Grid
from blockquad.grids.medium import MU0, Medium
from blockquad.grids.regions import Layer
from blockquad.problem.file import read_problem
from blockquad.runtime import MPI

EARTHS = {
    "uniform space": Medium(10, resistivity=True),
    "three layers, VTI": Medium([10, 20], [Layer([5, 5], bottom=40), Layer([20, 60], top=-40)], resistivity=True),
    "half-space under air": Medium(10, [Layer(1e8, bottom=0)], resistivity=True),
}
SOURCES = [MagneticDipole([-120, -60, 20], [30, 50]), ElectricDipole([-120, -60, 0], [-20, 0])]
FREQUENCIES = [10, 30, 100]
TIMES = [3e-3, 6e-3, 1e-2]
SIGNALS = {"impulse": 0, "on": 1, "off": -1}


def station(at):
    """The three components of H, then those of E."""
    return MagneticDipole.triaxial(at) + ElectricDipole.triaxial(at)


def difference(ours, theirs):
    """From two arrays of points × receivers × sources, the worst for each source."""
    misfit, size = (np.linalg.norm(a.reshape(len(a), -1, 3, a.shape[-1]), axis=2) for a in (ours - theirs, theirs))
    return (misfit / size).max(axis=(0, 1))


def angles(direction):
    x, y, z = direction
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).tolist()


def empymod_fields(medium, sources, receivers, points, waveform=None):
    """Points × receivers × sources, in a Medium of level layers given by resistivity. Receivers are dipoles."""
    import empymod

    points = np.array(points, dtype=float)
    # Two far interfaces with no contrast: compiled by numba 0.68, empymod 2.5.4 can give NaN in an outermost layer.
    heights = sorted({z for layer in medium.regions for z in (layer.top, layer.bottom) if np.isfinite(z)} | {-1e5, 1e5})
    column = Grid([[1, 1], [1, 1], np.diff([heights[0] - 1, *heights, heights[-1] + 1])], [0, 0, heights[0] - 1])
    cells = np.ix_([0], [0], range(column.shape[2]))
    level, vertical = (np.resize(Medium.on(column, medium).at(column, a, cells), column.shape[2])[::-1] for a in (0, 2))
    # Interfaces in descending order select a right-handed frame with z up. No displacement currents.
    earth = {"depth": heights[::-1], "res": 1 / level, "aniso": np.sqrt(level / vertical)}
    earth |= {"epermH": 0 * level, "epermV": 0 * level, "freqtime": points, "signal": SIGNALS.get(waveform), "verb": 0}

    def field(receiver, source):
        # A millimetre down, so that a port on the surface counts as in the ground.
        down = np.array([0, 0, 1e-3])
        common = earth | {"rec": [*(receiver.at - down), *angles(receiver.direction)]}
        common["mrec"] = receiver.kind == "magnetic"
        if not isinstance(source, Loop | Wire):
            routine = empymod.loop if source.kind == "magnetic" else empymod.bipole
            return routine([*(source.at - down), *angles(source.direction)], **common)
        path = np.array(source.points + source.points[:1] * isinstance(source, Loop)) - down
        sides = [np.ravel(ends, order="F").tolist() for ends in itertools.pairwise(path)]
        total = sum(empymod.bipole(side, strength=1, srcpts=7, **common) for side in sides)
        return total / (source.area if isinstance(source, Loop) else source.length)

    fields = [[np.atleast_1d(field(receiver, source)) for source in sources] for receiver in receivers]
    return np.moveaxis(fields, -1, 0)


def layered_grid(step):
    """Cells of `step` about the survey, and padding out to some 50 km that is refined along with them."""
    distance = step * (np.arange(round(240 / step)) + 0.5)
    padding = step * np.exp(distance / 80 + (distance / 155) ** 4)
    widths = [np.concatenate([padding[::-1], np.full(round(core / step), step), padding]) for core in (240, 160, 120)]
    return Grid(widths, np.array([-120, -80, -80]) - padding.sum())


def against_empymod(medium, cells, **stop):
    """For each cell size, the unknowns and the differences: 2 sources × (frequency, impulse, on, off)."""
    receivers = station([120, 60, -80])
    theirs = [empymod_fields(medium, SOURCES, receivers, FREQUENCIES)]
    theirs += [empymod_fields(medium, SOURCES, receivers, TIMES, waveform) for waveform in SIGNALS]
    for step in cells:
        operator = Maxwell3D(layered_grid(step), medium)
        asked = {"frequencies": FREQUENCIES, "times": TIMES, "waveform": "off"}
        model = bq.reduce(operator, SOURCES, receivers=receivers, **asked, **stop)
        ours = [model.frequency_response(FREQUENCIES), *(model.transient(TIMES, waveform=name) for name in SIGNALS)]
        pairs = zip(ours, theirs, strict=True)
        yield operator.size, np.transpose([difference(a.value[:, len(SOURCES) :], b) for a, b in pairs])


def emg3d_fields(grid, sigmas, sources, receivers, frequencies):
    """Frequencies × receivers × sources, for dipoles and the conductivities along x, y and z."""
    import emg3d

    model = emg3d.Model(emg3d.TensorMesh(grid.widths, grid.origin), *sigmas, mapping="Conductivity")
    fields = np.empty((len(frequencies), len(receivers), len(sources)), dtype=complex)
    for (k, frequency), (column, source) in itertools.product(enumerate(frequencies), enumerate(sources)):
        kind = emg3d.TxMagneticPoint if source.kind == "magnetic" else emg3d.TxElectricPoint
        electric = emg3d.solve_source(model, kind((*source.at, *angles(source.direction))), frequency, tol=1e-9, verb=0)
        both = {"electric": electric, "magnetic": emg3d.get_magnetic_field(model, electric)}
        both["magnetic"].field *= -1  # Its H has the opposite sign to ours, to empymod's and to Biot-Savart's.
        for row, port in enumerate(receivers):
            fields[k, row, column] = both[port.kind].get_receiver((*port.at, *angles(port.direction)), method="linear")
        if source.kind == "magnetic":
            # Its point source is a magnetic current, not a moment.
            fields[k, :, column] *= 2j * np.pi * frequency * MU0
    return fields


def against_emg3d(grid, sigmas, sources, receivers, frequencies):
    """Our model, and the difference for each source."""
    operator = Maxwell3D(grid, sigmas)
    model = bq.reduce(operator, sources, receivers=receivers, frequencies=frequencies, rtol=1e-6)
    ours = model.frequency_response(frequencies).value[:, len(sources) :]
    return model, difference(ours, emg3d_fields(grid, sigmas, sources, receivers, frequencies))


def mesh_survey(grid):
    """Two sources and two stations, in the ground of the example mesh."""
    x, y, _ = (nodes[len(nodes) // 2] for nodes in grid.nodes)
    sources = [MagneticDipole([x - 290, y + 15, -110], [30, 50]), ElectricDipole([x - 290, y + 15, -110], [30, 0])]
    return sources, station([x + 60, y - 110, -140]) + station([x + 310, y + 90, -85])


def layers(arguments):
    yield "| earth | cell, m | unknowns | source | frequency | impulse | on | off |\n|---|---|---|---|---|---|---|---|"
    for name in arguments.earths:
        results = against_empymod(EARTHS[name], arguments.cells, rtol=0.1, entry_rtol=1e-3)
        for step, (size, differences) in zip(arguments.cells, results, strict=True):
            for source, row in zip(SOURCES, differences, strict=True):
                yield f"| {name} | {step:.3g} | {size:,} | {source.kind} | {' | '.join(f'{d:.1%}' for d in row)} |"


def mesh(arguments):
    grid = read_mesh(arguments.mesh)
    sigmas = 3 * [read_model(arguments.model, grid)]
    model, (magnetic, electric) = against_emg3d(grid, sigmas, *mesh_survey(grid), [10, 100, 1000])
    yield f"{model.steps} steps; differences {magnetic:.1e} (magnetic source) and {electric:.1e} (electric source)"


def survey(arguments):
    """What the shipped survey's plot shows, against empymod. The marine line loses its reservoir, which is not 1D."""
    problem = read_problem(arguments.name, ["resistivity.box=[]"])
    yield survey_line(problem, bq.run(arguments.name, overrides=problem.overrides))


def survey_line(problem, model):
    points, ports = problem.options.request.frequencies, problem.ports
    ours = model.frequency_response(points).value
    if len(ports) > 2:
        tools = [(slice(first + 3, first + 6), slice(first, first + 3)) for first in range(0, len(ports) - 3, 3)]
        theirs = np.array([empymod_fields(problem.medium, ports[t], ports[r], points)[0].imag for r, t in tools])
        misfit = np.array([ours[0, r, t].imag for r, t in tools]) - theirs
        relative = np.linalg.norm(misfit, axis=(1, 2)) / np.linalg.norm(theirs, axis=(1, 2))
    else:
        receivers = (ports + problem.receivers)[1:]
        theirs = empymod_fields(problem.medium, ports[:1], receivers, points)
        relative = np.abs(ours[:, 1:, :1] / theirs - 1)
    return f"| {problem.source} | {np.median(relative):.1%} | {relative.max():.1%} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("layers", help="layered earths against empymod, on finer and finer grids")
    command.add_argument("--cells", type=float, nargs="+", default=[40, 20, 40 / 3], help="sizes in m that divide 40")
    command.add_argument("--earths", nargs="+", choices=EARTHS, default=list(EARTHS))
    command.set_defaults(table=layers)
    command = commands.add_parser("mesh", help="the UBC-GIF dcip3d example against emg3d")
    command.add_argument("mesh")
    command.add_argument("model")
    command.set_defaults(table=mesh)
    command = commands.add_parser("survey", help="a shipped survey against empymod")
    command.add_argument("name", choices=["induction-log", "marine-csem"])
    command.set_defaults(table=survey)
    arguments = parser.parse_args()
    for line in arguments.table(arguments):
        if MPI.COMM_WORLD.rank == 0:
            print(line, flush=True)


if __name__ == "__main__":
    main()
