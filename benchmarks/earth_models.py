"""Earths that range from layered to far from it, each with a typical frequency and six ports.

A model has about 100,000 unknowns. With `fine`, the core's cells are halved, which gives about 800,000.
"""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage

import blockquad as bq

AIR = 1e-8


@dataclass
class Earth:
    grid: bq.Grid
    sigma: np.ndarray
    frequency: float
    reach: float
    """How far the ports are from the centre, in m."""

    def ports(self):
        """Three electric dipoles in the ground, and three coils in the air."""
        in_ground = [(-1, 0.1, "x"), (0.9, 0.4, "y"), (0.1, -0.9, "x")]
        in_air = [(0.7, 0.1, "z"), (-0.4, 0.7, "x"), (0.2, -0.4, "z")]
        wires = [bq.ElectricDipole([self.reach * x, self.reach * y, -80], axis) for x, y, axis in in_ground]
        return wires + [bq.MagneticDipole([self.reach * x, self.reach * y, 60], axis) for x, y, axis in in_air]


def padded_grid(cores, bottom, fine, padding=(8, 8, 10)):
    """Centred on x = y = 0, with the core's lowest node at `bottom`."""
    origin = [-np.sum(cores[0]) / 2, -np.sum(cores[1]) / 2, bottom]
    if fine:
        return bq.Grid.around([np.repeat(core, 2) / 2 for core in cores], origin, 16, growth=1.3)
    return bq.Grid.around([np.array(core, float) for core in cores], origin, padding, growth=1.5)


def flat_cells(width, fine, planes_in_air=2):
    """A core of 16³ cells, whose height is a quarter of their width. Also the coordinates of all the cells."""
    height = width / 4
    grid = padded_grid([[width] * 16, [width] * 16, [height] * 16], (planes_in_air - 16) * height, fine)
    return grid, *centres(grid)


def centres(grid):
    return np.meshgrid(*grid.centres, indexing="ij")


def halfspace(fine):
    grid, _, _, z = flat_cells(100, fine)
    return Earth(grid, np.where(z > 0, AIR, 0.01), 10, 400)


def hills(fine):
    """Hills of ±50 m over two layers and a block of 1 S/m."""
    grid, x, y, z = flat_cells(50, fine, planes_in_air=5)
    sigma = np.where(z < -100, 0.002, 0.01)
    sigma[(abs(x) < 100) & (abs(y) < 50) & (z > -125) & (z < -50)] = 1
    sigma[z > 50 * np.sin(x / 90) * np.cos(y / 70)] = AIR
    return Earth(grid, sigma, 300, 200)


def coast(fine):
    """Land of 1,000 Ωm beside a sea that deepens to 300 m."""
    grid, x, _, z = flat_cells(200, fine)
    depth = np.clip(50 + x / 4, None, 300)
    sigma = np.where((x > 0) & (z > -depth), 3.3, 1e-3)
    return Earth(grid, np.where(z > 0, AIR, sigma), 10, 800)


def rough(fine, decades=1):
    """Lognormal about 30 Ωm, as an inversion might leave it. `decades` is the standard deviation."""
    grid, _, _, z = flat_cells(100, fine)
    white = np.random.default_rng(1).standard_normal(grid.shape)
    smooth = scipy.ndimage.gaussian_filter(white, 2 if fine else 1, mode="wrap")
    return Earth(grid, np.where(z > 0, AIR, 0.03 * 10 ** (decades * smooth / smooth.std())), 10, 400)


def plate(fine, conductivity=50):
    """An upright plate of 2 × 400 × 200 m in 2,000 Ωm, under a cover of 50 Ωm."""
    flank = [4, 8, 16, 32, 50, 50, 50, 50]
    grid = padded_grid([[*flank[::-1], 2, *flank], [50] * 16, [25] * 16], -350, fine)
    x, y, z = centres(grid)
    sigma = np.where(z > -25, 0.02, 5e-4)
    sigma[(abs(x) < 1) & (abs(y) < 200) & (z > -275) & (z < -75)] = conductivity
    return Earth(grid, np.where(z > 0, AIR, sigma), 1000, 150)


def ore(fine):
    """The same plate with 1,000 S/m."""
    return plate(fine, 1000)


def commemi(fine):
    """Model 3D-1A of the COMMEMI project: a block of 0.5 Ωm in 100 Ωm."""
    grid = padded_grid([[250 / 3] * 16, [250] * 12, [125] * 20], -2375, fine, padding=(8, 9, 8))
    x, y, z = centres(grid)
    sigma = np.where((abs(x) < 500) & (abs(y) < 1000) & (z > -2250) & (z < -250), 2, 0.01)
    return Earth(grid, np.where(z > 0, AIR, sigma), 10, 500)


def casing(fine):
    """A well of 600 m in 30 Ωm, as a column of 1 m² with 10⁵ S/m."""
    across = 1.7 ** abs(np.arange(-8, 9))
    grid = padded_grid([across, across, [50] * 16], -700, fine, padding=(8, 8, 8))
    x, y, z = centres(grid)
    sigma = np.where((abs(x) < 0.5) & (abs(y) < 0.5) & (z > -600), 1e5, 1 / 30)
    return Earth(grid, np.where(z > 0, AIR, sigma), 10, 100)


def rougher(fine):
    """With two decades of standard deviation, so that σ spans about sixteen."""
    return rough(fine, decades=2)


def nuggets(fine):
    """One cell in thirty has 10⁴ S/m, in a host of 10⁻⁴. Each is thicker than its skin depth."""
    grid, _, _, z = flat_cells(100, fine)
    sigma = np.where(np.random.default_rng(0).random(grid.shape) < 1 / 30, 1e4, 1e-4)
    return Earth(grid, np.where(z > 0, AIR, sigma), 10, 400)


USUAL = [halfspace, hills, coast, rough, plate, ore, commemi, casing]
EXTREME = [rougher, nuggets]
