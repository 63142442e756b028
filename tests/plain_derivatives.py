"""A small survey under hills, and central differences of its direct solves."""

import numpy as np

import blockquad as bq
from blockquad.em.earth.ground import placed
from blockquad.em.survey.ports import moment_of
from blockquad.quadrature import contour
from plain_grids import direct_sweep

GRID = bq.Grid.padded([8, 7, 8], 80.0, 1, growth=4)
X, Y, Z = np.meshgrid(*GRID.centres, indexing="ij")
SIGMA = np.where(90 * np.exp(-(X**2 + Y**2) / 150**2) > Z, 0.01, 1e-8)
SIGMA[(abs(X - 40) < 90) & (abs(Y) < 90) & (abs(Z + 120) < 50)] = 0.5
PORTS = [
    bq.ElectricDipole([-190, 10], [30, 0], height=0),
    bq.MagneticDipole([150, -20], "z", height=20),
    bq.Wire([[-50, 150], [60, 180]], height=0, current=3),
]
RECEIVERS = [
    bq.ElectricDipole([210, 100, -10], [20, 30]),
    bq.MagneticDipole([-100, -150], "x", height=5),
    bq.ElectricDipole([30, 10, -70], "z"),  # beside the conductor, so that its weights change too
]
CHANGES = {
    "noise": np.random.default_rng(0).standard_normal(GRID.shape),
    "blob": np.exp(-((X - 50) ** 2 + Y**2 + (Z + 100) ** 2) / 100**2),
}


def earth(sigma=SIGMA):
    return bq.Maxwell3D(GRID, [sigma, np.maximum(sigma / 2, 1e-8)])


def differences(v, shifts, sources=PORTS, listeners=RECEIVERS):
    """Of the fields in SI at these shifts. The rows are the sources and then the listeners."""

    def fields(step):
        sigma = SIGMA * np.exp(step * v * (SIGMA > 1e-8))
        operator = earth(sigma)
        ports, receivers = placed(operator, sources, "port")[0], placed(operator, listeners, "receiver")[0]
        sigmas = [sigma, sigma, np.maximum(sigma / 2, 1e-8)]
        return direct_sweep(operator, sigmas, shifts, ports, ports + receivers) * [*map(moment_of, ports)]

    return (fields(1e-3) - fields(-1e-3)) / 2e-3


def switched(v, times):
    """Those after an impulse, a switch-on and a switch-off."""
    nodes, weights = contour.rule(24)
    found = [(differences(v, nodes / time), weights / time, nodes / time) for time in times]
    impulse, on = (np.array([np.tensordot(w / s**order, f, 1).real for f, w, s in found]) for order in (0, 1))
    return {"impulse": impulse, "on": on, "off": differences(v, [1e-3j])[0].real - on}


def gated_rates(v, waveform, gates, sources, listeners):
    """Of the mean over each gate of the fields' rates, for a current that is linear between points and ends at 0.

    Such a current is a sum of ramps, one from each point, and the mean rate is the difference of the field over the
    gate. The field of a ramp is the inverse Laplace transform of F(s)/s². Earlier cycles of the current are left out.
    """
    nodes, weights = contour.rule(30)
    slopes = np.diff(waveform.currents) / np.diff(waveform.times)
    bends = np.diff(slopes, prepend=0, append=0)

    def ramp(lag):
        return lag * np.tensordot(weights / nodes**2, differences(v, nodes / lag, sources, listeners), 1).real

    def field(time):
        return sum(bend * ramp(time - start) for bend, start in zip(bends, waveform.times, strict=True))

    return np.array([(field(close) - field(opening)) / (close - opening) for opening, close in gates])


def curve_errors(found, truth):
    """For each entry, over the points."""
    return np.linalg.norm(found - truth, axis=0) / np.linalg.norm(truth, axis=0)
