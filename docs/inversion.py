"""Recover a buried conductor from noisy ground EM data, with SimPEG's Gauss-Newton on blockquad's derivatives.

mpiexec -n 2 python -m mpi4py inversion.py [--tiny] [picture.png]
"""

import contextlib
import io
import sys

import discretize
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from simpeg import data, data_misfit, directives, inverse_problem, inversion, maps, optimization, regularization
from simpeg.electromagnetics import frequency_domain as fdem

from blockquad.runtime import MPI
from blockquad.simpeg import Simulation

HOST, AIR, TARGET, NOISE = 0.01, 1e-8, 0.5, 0.02
BLOCK = np.array([[0, 120], [-80, 40], [-160, -80]])


def mesh_of(width, padding, growth):
    """A core of 480 × 480 m, from 240 m down to 40 m up."""
    pad = [(width, padding, growth)]
    axes = [[(width, padding, -growth), (width, round(length / width)), *pad] for length in (480, 480, 280)]
    mesh = discretize.TensorMesh(axes, origin="CC0")
    mesh.origin = [*mesh.origin[:2], -240 - mesh.h[2][:padding].sum()]
    return mesh


def survey_of(frequencies, spacing):
    """Two large loops on the ground, and the secondary Bz on a grid of stations 20 m above it."""
    line = np.arange(-160, 161, spacing)
    stations = [[x, y, 20] for x in line for y in line]
    sources = []
    for centre in ([-80, 0, 0], [80, 0, 0]):
        for hertz in frequencies:
            receivers = [
                fdem.receivers.PointMagneticFluxDensitySecondary(stations, "z", part) for part in ("real", "imag")
            ]
            sources.append(fdem.sources.CircularLoop(receivers, hertz, location=centre, radius=150))
    return fdem.Survey(sources)


def true_model(mesh):
    centres = mesh.cell_centers
    inside = ((BLOCK[:, 0] < centres) & (centres < BLOCK[:, 1])).all(axis=1)
    return np.where(centres[:, 2] > 0, AIR, np.where(inside, TARGET, HOST))


def invert(*, tiny=False):
    """The mesh, the recovered conductivity, and the misfit over the number of data."""
    survey = survey_of([300], 160) if tiny else survey_of([100, 400, 1600], 80)
    mesh, finer = (
        (mesh_of(40, 4, 2.2), mesh_of(20, 5, 2.14)) if tiny else (mesh_of(20, 9, 1.6), mesh_of(40 / 3, 14, 1.38))
    )

    # The data come from a finer mesh. Both parts of a reading have 2% of its amplitude as their noise.
    clean = Simulation(
        finer, survey, sigma=true_model(finer), forward_only=True, solver_options={"entry_rtol": 1e-3}
    ).dpred()
    parts = clean.reshape(len(survey.source_list), 2, -1)
    deviation = NOISE * np.broadcast_to(np.linalg.norm(parts, axis=1, keepdims=True), parts.shape).ravel()
    observed = clean + deviation * np.random.default_rng(0).standard_normal(survey.nD)

    # The model is ln σ of the cells below the ground.
    earth = mesh.cell_centers[:, 2] < 0
    conductivity = maps.ExpMap(mesh) * maps.InjectActiveCells(mesh, earth, np.log(AIR))
    simulation = Simulation(mesh, survey, sigmaMap=conductivity, solver_options={"entry_rtol": 1e-3})
    start = np.full(earth.sum(), np.log(HOST))

    misfit = data_misfit.L2DataMisfit(data.Data(survey, observed, standard_deviation=deviation), simulation)
    smooth = regularization.WeightedLeastSquares(mesh, active_cells=earth, reference_model=start, alpha_s=0.1)
    optimiser = optimization.InexactGaussNewton(maxIter=12, cg_maxiter=20, cg_rtol=1e-2)
    problem = inverse_problem.BaseInvProblem(misfit, smooth, optimiser, init_bfgs=False)
    steering = [
        directives.BetaEstimate_ByEig(beta0_ratio=100, random_seed=0),
        directives.BetaSchedule(coolingFactor=4, coolingRate=1),
        directives.TargetMisfit(),
        directives.UpdatePreconditioner(),
    ]
    model = inversion.BaseInversion(problem, steering).run(start)
    return mesh, conductivity * model, misfit(model) / survey.nD


def centre_of(mesh, sigma):
    """Of the cells that have gained over half as much in ln σ as the most conductive."""
    gain = np.log(sigma / HOST)
    chosen = gain > gain.max() / 2
    return np.average(mesh.cell_centers[chosen], axis=0, weights=(gain * mesh.cell_volumes)[chosen])


def picture(mesh, recovered):
    figure = Figure(figsize=(9, 6.4), constrained_layout=True)
    plans, sections = figure.subplots(2, 2, sharex=True, gridspec_kw={"height_ratios": [2, 1]})
    y, z = (
        np.searchsorted(mesh.nodes_y, BLOCK[1].mean() + 1) - 1,
        np.searchsorted(mesh.nodes_z, BLOCK[2].mean() + 1) - 1,
    )
    style = {"norm": LogNorm(HOST / 2, TARGET), "cmap": "cividis"}
    for plan, section, name, sigma in zip(
        plans, sections, ("True", "Recovered"), (true_model(mesh), recovered), strict=True
    ):
        cells = sigma.reshape(mesh.shape_cells, order="F")
        colours = plan.pcolormesh(mesh.nodes_x, mesh.nodes_y, cells[:, :, z].T, **style)
        section.pcolormesh(mesh.nodes_x, mesh.nodes_z, cells[:, y].T, **style)
        for axes, across in ((plan, BLOCK[1]), (section, BLOCK[2])):
            axes.plot(BLOCK[0][[0, 1, 1, 0, 0]], across[[0, 0, 1, 1, 0]], "w--", linewidth=1)
        plan.set(title=f"{name}, at z = {mesh.cell_centers_z[z]:.0f} m", ylabel="y (m)", ylim=(-240, 240))
        section.set(title=f"at y = {mesh.cell_centers_y[y]:.0f} m", xlabel="x (m)", ylabel="z (m)")
        section.set(xlim=(-240, 240), ylim=(-240, 0))
    figure.colorbar(colours, ax=figure.axes, label="conductivity (S/m)", shrink=0.7)
    return figure


if __name__ == "__main__":
    with contextlib.redirect_stdout(io.StringIO()) if MPI.COMM_WORLD.rank else contextlib.nullcontext():
        mesh, recovered, misfit = invert(tiny="--tiny" in sys.argv)
        print(
            f"misfit {misfit:.2f} a datum; up to {recovered.max():.3f} S/m, about {centre_of(mesh, recovered).round()}"
        )
    if MPI.COMM_WORLD.rank == 0:
        picture(mesh, recovered).savefig(
            next((word for word in sys.argv[1:] if word != "--tiny"), "inversion.png"), dpi=90
        )
