"""One Gauss-Newton step on the land model of air.py, beside emg3d's jvec and jtvec.

    mpiexec -n 2 python benchmarks/inversion.py [--cells 48]

A step is the data, the gradient, and ten products with each of J and its transpose. emg3d needs a solve for each of
those, for every source and frequency. Each rank times one source and frequency of it, and that is scaled to the whole.
"""

import argparse
import time

import emg3d
import numpy as np
from accuracy import angles
from air import SETTINGS, land
from common import COMM, say, timed

import blockquad as bq

FREQUENCIES, INNER = np.geomspace(1, 100, 10), 10


def theirs(operator, ports, source, frequency, v, w, options):
    """The seconds for the data, J·v and Jᵀ·w, and the gradient, in our conventions."""
    mesh = emg3d.TensorMesh(operator.grid.widths, operator.grid.origin)
    model = emg3d.Model(mesh, np.log(operator.medium.background), mapping="LnConductivity")
    places = [(*port.at, *angles(port.direction)) for port in ports]
    is_coil = np.array([port.kind == "magnetic" for port in ports])
    sender = (emg3d.TxMagneticPoint if is_coil[source] else emg3d.TxElectricPoint)(places[source])
    receivers = [
        (emg3d.RxMagneticPoint if coil else emg3d.RxElectricPoint)(at) for coil, at in zip(is_coil, places, strict=True)
    ]
    survey = emg3d.Survey(sender, receivers, frequency, noise_floor=1.0)
    settings = {"gridding": "same", "max_workers": 1, "receiver_interpolation": "linear", "tqdm_opts": False}
    simulation = emg3d.Simulation(survey, model, solver_opts=options, **settings)
    # Its H has the opposite sign, and its magnetic source is a current.
    ours_over_theirs = np.where(is_coil, -1, 1) * (2j * np.pi * frequency * operator.mu if is_coil[source] else 1)
    clock = [time.perf_counter()]
    simulation.compute(observed=True, add_noise=False)
    clock.append(time.perf_counter())
    simulation.jvec(v)
    clock.append(time.perf_counter())
    gradient = simulation.jtvec((ours_over_theirs.conj() * w).reshape(survey.shape))
    return np.diff([*clock, time.perf_counter()]), gradient


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=48)
    parser.add_argument("--tol", type=float, default=1e-4, help="emg3d's; its default is 1e-6")
    parser.add_argument("--setting", type=int, default=0, choices=range(len(SETTINGS)), help="emg3d's, as in air.py")
    arguments = parser.parse_args()
    operator, ports = land(arguments.cells)
    jacobian, run = timed(lambda: bq.jacobian(operator, ports, frequencies=FREQUENCIES))
    is_earth = operator.medium.background > 1e-8
    v, value = np.random.default_rng(0).standard_normal(is_earth.shape) * is_earth, jacobian.data.value
    w = (1 - np.eye(len(ports))) * value / np.abs(value) ** 2
    _, products = timed(lambda: [jacobian.jtvec(w), *(jacobian.jtvec(jacobian.jvec(v)) for _ in range(INNER))])
    say(f"blockquad: {jacobian.model.steps} steps in {run:.1f} s; J·v and Jᵀ·w in {products / (INNER + 0.5):.2f} s, ")
    say(f"  {products / (INNER + 0.5) / run:.1%} of that; a whole step in {run + products:.1f} s")

    jobs = [((3 + 4 * rank) % len(FREQUENCIES), 3 * rank % 7 % len(ports)) for rank in range(COMM.size)]
    gradients = []
    for point, source in jobs:
        one = np.zeros_like(w)
        one[point, :, source] = w[point, :, source]
        gradients.append(jacobian.jtvec(one))
    (point, source), ours = jobs[COMM.rank], gradients[COMM.rank]
    options = dict(
        zip(("sslsolver", "semicoarsening", "linerelaxation"), [*SETTINGS.values()][arguments.setting], strict=True)
    )
    options |= {"tol": arguments.tol, "tol_gradient": arguments.tol}
    theirs(*land(16), 0, 1.0, np.ones((16, 16, 16)), np.ones(6), options | {"maxit": 1, "verb": -1})  # to compile it
    seconds, gradient = theirs(operator, ports, source, FREQUENCIES[point], v, w[point, :, source], options)
    difference = np.linalg.norm((gradient - ours)[is_earth]) / np.linalg.norm(ours)
    every = COMM.allgather((seconds, difference))
    for (point, source), (seconds, difference) in zip(jobs, every, strict=True):
        say(f"emg3d, port {source} at {FREQUENCIES[point]:.3g} Hz: {seconds.round(1)} s; gradient {difference:.2%} off")
    whole = (
        np.mean([seconds @ [1, INNER, INNER + 1] for seconds, _ in every]) * len(ports) * len(FREQUENCIES) / COMM.size
    )
    say(f"emg3d's step would take {whole:,.0f} s, which is {whole / (run + products):,.0f} times as long")


if __name__ == "__main__":
    main()
