"""Seeded problems that strain the bounds, and their answers in 400-bit arithmetic."""

from dataclasses import dataclass, field

import flint
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import blockquad as bq
from plain_grids import plain_maxwell, port_weights

flint.ctx.prec = 400


def exact(matrix):
    return flint.arb_mat((matrix.toarray() if sp.issparse(matrix) else matrix).tolist())


def rounded(matrix):
    return np.array([[complex(entry.mid()) for entry in row] for row in matrix.tolist()])


@dataclass
class Case:
    matrix: object
    ports: object
    scale: float = 1.0
    """The shifts lie about this."""
    keywords: dict = field(default_factory=dict)
    may_be_refused: bool = False
    has_times: bool = True
    shifts: tuple = ()
    """To check beside the usual ones."""
    asks_zero: bool = False

    def operator(self, comm):
        """What `reduce` gets for A."""
        return self.matrix

    def pencil(self):
        """K, M, the outputs and the ports, exactly."""
        mass, receivers = self.keywords.get("mass"), self.keywords.get("receivers", self.ports[:, :0])
        mass = np.eye(len(self.ports)) if mass is None else np.diag(mass) if mass.ndim == 1 else mass
        return exact(self.matrix), exact(mass), exact(np.hstack([self.ports, receivers]).T), exact(self.ports)

    def resolvents(self, shifts):
        stiffness, mass, outputs, ports = map(flint.acb_mat, self.pencil())
        solve = lambda s: (stiffness + flint.acb(s) * mass).solve(ports, algorithm="approx")  # noqa: E731
        return np.array([rounded(outputs * solve(complex(shift))) for shift in shifts])

    def exponentials(self, times):
        stiffness, mass, outputs, ports = self.pencil()
        rates, start = (mass.solve(part, algorithm="approx").mid() for part in (stiffness, ports))
        return np.array([rounded(outputs * (rates * -time).exp() * start).real for time in times])


def _ports(random, size, vectors=None):
    """Dense or unit columns, some of them nearly dependent, of unlike lengths or nearly eigenvectors."""
    count = int(random.integers(1, 5))
    block = (
        random.standard_normal((size, count)) if random.random() < 0.5 else np.eye(size)[:, random.choice(size, count)]
    )
    closeness = 10 ** random.uniform(-14, -3)
    match random.integers(5):
        case 0 if count > 1:
            block[:, 1] = block[:, 0] + closeness * block[:, 1]
        case 1:
            block = block * 10 ** random.uniform(-6, 6, count)
        case 2 if vectors is not None:
            block[:, 0] = vectors[:, random.choice(size, 2)].sum(axis=1) + closeness * block[:, 0]
    return block


def _with_spectrum(random, values, **more):
    vectors = np.linalg.qr(random.standard_normal((len(values),) * 2))[0]
    matrix = (vectors * values) @ vectors.T
    return Case((matrix + matrix.T) / 2, _ports(random, len(values), vectors), **more)


def _size(random):
    return int(random.integers(6, 32))


def _network(random, weights):
    """The adjacency of a path with chords."""
    size = _size(random)
    upper = np.eye(size, k=1) + np.triu(random.random((size, size)) < 0.08, 2)
    upper = upper * weights(size=(size, size))
    return upper + upper.T


def _laplacian(adjacency):
    return np.diag(adjacency.sum(axis=1)) - adjacency


def clustered(random):
    size = _size(random)
    return _with_spectrum(
        random, random.choice(random.random(4), size) + 10 ** random.uniform(-14, -3) * random.random(size)
    )


def graded(random):
    case = _with_spectrum(random, 10 ** random.uniform(-random.uniform(2, 12), 0, _size(random)))
    case.scale = 10 ** random.uniform(-8, 0)
    return case


def singular(random):
    size = _size(random)
    return _with_spectrum(random, random.random(size) * (np.arange(size) % 3 > 0), scale=10 ** random.uniform(-7, 0))


def penalty_rows(random):
    matrix = _laplacian(_network(random, random.random))
    rows = random.choice(len(matrix), 2)
    matrix[rows, rows] += 10 ** random.uniform(6, 36)
    return Case(matrix, _ports(random, len(matrix)), 10 ** random.uniform(-3, 0))


def floating_bodies(random):
    """Stiff parts on soft springs or on none, with sums that are exact."""
    stiff = 2.0 ** random.integers(20, 50)
    matrix = _laplacian(_network(random, lambda size: random.choice([0, 1, 1, stiff], size)))
    return Case(matrix, _ports(random, len(matrix)), 10 ** random.uniform(-6, 0))


def wide_weights(random):
    """Over 15 decades. The diagonal is a rounded sum, so the matrix is seldom quite semidefinite."""
    matrix = _laplacian(_network(random, lambda size: 10 ** random.uniform(-7.5, 7.5, size)))
    return Case(matrix, _ports(random, len(matrix)), 10 ** random.uniform(-7, 4), may_be_refused=True)


def masses(random):
    matrix = _laplacian(_network(random, lambda size: random.integers(1, 1000, size)))
    size, kind = len(matrix), random.integers(3)
    mass = 10 ** random.uniform(-4, 4, size) * ((kind != 1) | (np.arange(size) % 3 > 0))
    if kind == 2:
        mass = np.sqrt(np.outer(mass, mass)) * (np.eye(size) + 0.45 * (np.eye(size, k=1) + np.eye(size, k=-1)))
    return Case(matrix, _ports(random, size), 10 ** random.uniform(-2, 3), {"mass": mass}, has_times=kind != 1)


def few_digits(random):
    """A singular matrix, as six digits or single precision leave it."""
    matrix = _laplacian(_network(random, random.random)) if random.random() < 0.5 else singular(random).matrix
    matrix = (
        np.vectorize(lambda x: float(f"{x:.6g}"))(matrix)
        if random.random() < 0.5
        else np.float32(matrix) * np.float64(1)
    )
    return Case(matrix.astype(float), _ports(random, len(matrix)), 10 ** random.uniform(-4, 0), may_be_refused=True)


def indefinite(random):
    size = _size(random)
    case = _with_spectrum(
        random, np.append(random.random(size - 1), -(10 ** random.uniform(-12, 0))), may_be_refused=True
    )
    case.scale = 10 ** random.uniform(-5, 0)
    return case


def unsymmetric(random):
    case = penalty_rows(random)
    row = random.integers(len(case.matrix) - 1)
    case.matrix[row, row + 1] *= 1 + 10 ** random.uniform(-6, 0)
    case.may_be_refused = True
    return case


def adjacency(random):
    """A clique with a long tail, whose far end barely feels the top eigenvector."""
    weights = _network(random, lambda size: np.ones(size))
    hub = int(random.integers(3, len(weights)))
    weights[:hub, :hub] = random.uniform(0.5, 3) * (1 - np.eye(hub))
    return Case(-weights, _ports(random, len(weights)), 1.0, {"lowest": "auto"})


def near_the_axis(random):
    """Shifts just off the negative real axis, where the ball is huge and F lies on its rim."""
    case = random.choice([clustered, graded, singular, masses])(random)
    sizes = case.scale * 10 ** random.uniform(-2, 1, 12)
    case.shifts = sizes * (-1 + 1j * random.choice([-1, 1], 12) * 10 ** random.uniform(-13, -3, 12))
    return case


class Shell(Case):
    def operator(self, comm):
        return aslinearoperator(self.matrix)


def unsymmetric_shells(random):
    """Known by its products alone, with a few entries unsymmetric by anything from a rounding upwards."""
    case = _with_spectrum(random, 10 ** random.uniform(-4, 0, _size(random)))
    for _ in range(random.integers(1, 4)):
        row, column = random.choice(len(case.matrix), 2, replace=False)
        case.matrix[row, column] += 10 ** random.uniform(-16, -7)
    keywords = {"kernel": "auto", "pole": "none", "pole_solver": "auto", "lowest": None}
    return Shell(case.matrix, case.ports, 10 ** random.uniform(-3, 0), keywords, may_be_refused=True)


class Floating(Case):
    def resolvents(self, shifts):
        """At s = 0 it is that of the pseudoinverse: L + 11ᵀ is inverted, for ports without their means."""
        stiffness, _, outputs, ports = self.pencil()
        ones = exact(np.ones(self.matrix.shape))
        centred = ports - ones * ports / len(self.matrix)
        at_zero = rounded(outputs * (stiffness + ones).solve(centred))
        return np.array([at_zero if shift == 0 else Case.resolvents(self, [shift])[0] for shift in shifts])


def balanced_injections(random):
    """Currents into a network with no ground, which sum to zero only up to rounding or to a file's digits."""
    matrix = _laplacian(_network(random, lambda size: random.integers(1, 1000, size)))
    columns = random.standard_normal((len(matrix), random.integers(2, 6))) * 10 ** random.uniform(-3, 3)
    columns = np.vectorize(lambda x, digits: float(f"{x:.{digits}g}"))(
        columns - columns.mean(axis=0), random.choice([7, 10, 17])
    )
    keywords = {"receivers": columns[:, -1:], "lowest": None}
    return Floating(matrix, columns[:, :-1], 10 ** random.uniform(-1, 3), keywords, asks_zero=True)


def beams(random):
    """Cubic elements with their consistent mass, clamped at one end or free."""
    count = int(random.integers(3, 20))
    h = 2.0 ** random.integers(-12, 0)
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) / h**3
    inertia = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * h / 420
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness, mass = np.zeros((2, 2 * count + 2, 2 * count + 2))
    for first in range(0, 2 * count, 2):
        stiffness[first : first + 4, first : first + 4] += bending * lengths
        mass[first : first + 4, first : first + 4] += inertia * lengths
    free = slice(random.choice([0, 2]), None)
    stiffness, mass = stiffness[free, free], mass[free, free]
    scale = 10 ** random.uniform(-3, 3) / (count * h) ** 4
    return Case(stiffness, _ports(random, len(mass)), scale, {"mass": mass})


@dataclass
class Even(Case):
    """An insulated rod that is heated evenly: L·1 = 0."""

    def _total(self):
        ends = [self.ports[0, 0], *self.keywords["receivers"][0]]
        return np.array([[float(flint.arb(end) * flint.arb(self.ports[0, 0]) * len(self.ports))] for end in ends])

    def resolvents(self, shifts):
        return self._total() / np.reshape(shifts, (-1, 1, 1))

    def exponentials(self, times):
        return self._total() * np.ones((len(times), 1, 1))


def long_constants(random):
    size = int(10 ** random.uniform(2, 4.7))
    links = sp.eye(size, k=1) + sp.eye(size, k=-1)
    matrix, value = sp.diags(np.ravel(links.sum(axis=1))) - links, random.uniform(1, 2)
    return Even(matrix, np.full((size, 1), value), 100.0, {"receivers": np.full((size, 1), 1 / size)})


@dataclass
class Survey(Case):
    def operator(self, comm):
        return bq.Maxwell3D(*self.matrix, comm=comm)

    def pencil(self):
        operator = bq.Maxwell3D(*self.matrix)
        curl, faces, mass, _ = plain_maxwell(operator, [operator.medium.background] * 3)
        weights = port_weights(operator, self.ports + self.keywords["receivers"])
        stiffness = exact(curl.T) * (exact(sp.diags(faces)) * exact(curl))
        return stiffness, exact(sp.diags(mass)), exact(weights.T), exact(weights[:, : len(self.ports)])


def air(random):
    widths = [random.uniform(20, 60, count) * 3.0 ** np.isin(np.arange(count), [0, count - 1]) for count in (4, 3, 5)]
    grid = bq.Grid(widths, [-h.sum() / 2 for h in widths], padding=(0, 0, 0))
    in_air = np.arange(5) >= random.integers(2, 4, (4, 3, 1))
    sigma = np.where(in_air, 10 ** random.uniform(-14, -7), 10 ** random.uniform(-3, 0.5, grid.shape))
    kinds = [random.choice([bq.ElectricDipole, bq.MagneticDipole]) for _ in range(8)]
    ports = [kind(random.uniform(-1, 1, 3) * [40, 20, 70], random.standard_normal(3)) for kind in kinds]
    for index in (index for index in (0, 1) if ports[index].kind == "electric"):  # A source must be grounded.
        *level, height = ports[index].at
        ports[index] = bq.ElectricDipole([*level, min(height, grid.nodes[2][2])], ports[index].direction)
    keywords = {"receivers": ports[2 : random.integers(2, 9)]}
    return Survey((grid, sigma), ports[:2], 10 ** random.uniform(0, 4), keywords, has_times=False)


def conductors(random):
    """Cells of up to 10⁵ S/m in resistive ground, where the layered earth bounds a residual only loosely."""
    case = air(random)
    grid, sigma = case.matrix
    is_conductor = (sigma > 1e-6) & (random.random(grid.shape) < 0.25)
    sigma[is_conductor] = 10 ** random.uniform(1, 5, is_conductor.sum())
    return case


class Updated(Survey):
    def operator(self, comm):
        grid, sigma = self.matrix
        working = sigma.copy()
        operator = bq.Maxwell3D(grid, working, comm=comm)
        operator.norm()
        working[::2] *= 30
        return operator


def changed_in_place(random):
    """As in an inversion, the caller's conductivity changes after the operator is built."""
    return Updated(**vars(air(random)))


FAMILIES = [
    *(clustered, graded, singular, penalty_rows, floating_bodies, wide_weights, masses, few_digits, indefinite),
    *(unsymmetric, adjacency, long_constants, air, near_the_axis, unsymmetric_shells, balanced_injections, beams),
    *(changed_in_place, conductors),
]
