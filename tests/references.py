"""Independent answers, and awkward problems to ask them about."""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

import blockquad as bq
from blockquad.model import reduction_of
from blockquad.quadrature.queries import Shifts


def solved(matrix, right, shift, mass=None):
    """(A + sM)⁻¹B by sparse LU, refined with residuals in long double."""
    matrix = scipy.sparse.csc_matrix(matrix)
    mass = scipy.sparse.identity(matrix.shape[0], format="csc") if mass is None else scipy.sparse.csc_matrix(mass)
    right = dense(right)
    factor = scipy.sparse.linalg.splu(
        (matrix + complex(shift) * mass).tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01
    )
    matrix, mass = matrix.astype(np.longdouble), mass.astype(np.longdouble)
    solution = np.zeros(right.shape, np.clongdouble)
    for _ in range(5):
        residual = right - matrix @ solution - np.clongdouble(shift) * (mass @ solution)
        solution += factor.solve(residual.astype(complex))
    return solution


def dense(columns):
    return columns.toarray() if scipy.sparse.issparse(columns) else np.reshape(columns, (len(columns), -1))


def outputs(ports, receivers):
    return dense(ports) if receivers is None else np.hstack([dense(ports), dense(receivers)])


def transfer(matrix, ports, shifts, *, mass=None, receivers=None):
    """F at each shift, with the receivers' rows below the ports'."""
    left = outputs(ports, receivers).T
    return np.array([(left @ solved(matrix, ports, shift, mass)).astype(complex) for shift in shifts])


def spectral(matrix, ports, functions, *, mass=None, receivers=None):
    """Bᵀφ(A)B for each function, by a dense eigendecomposition."""
    values, vectors = scipy.linalg.eigh(dense(matrix), None if mass is None else dense(mass))
    left, right = outputs(ports, receivers).T @ vectors, vectors.T @ dense(ports)
    return np.array([(left * phi(values.clip(0))) @ right for phi in functions])


def decays(times):
    return [lambda values, time=time: np.exp(-time * values) for time in times]


def worst_ratio(truth, value, error, entry_error):
    """The largest true error over its bound, in the 2-norm or in an entry. A false bound makes it pass 1."""
    miss = value - truth
    assert np.isfinite(miss).all()
    pairs = [(np.linalg.norm(miss, 2, axis=(1, 2)), error), (np.abs(miss), entry_error)]
    with np.errstate(divide="ignore", invalid="ignore"):
        return max(float(np.where(found == 0, 0, found / bound).max()) for found, bound in pairs)


def assert_bounded(response, truth):
    assert np.isfinite(response.error).all()
    assert worst_ratio(truth, response.value, response.error, response.entry_error) <= 1


def worst_at_any_step(model, query, truth):
    query = Shifts(np.asarray(query)) if isinstance(query, list | np.ndarray) else query
    history = reduction_of(model).history(query, range(1, model.steps + 1))
    return max(worst_ratio(truth, at.centre, at.error, at.entry_error) for at in history)


def laplacian_2d(side):
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    return scipy.sparse.kronsum(line, line, format="csr")


def units(size, rows):
    columns = np.zeros((size, len(rows)))
    columns[rows, range(len(rows))] = 1
    return columns


def awkward(seed):
    """A random semidefinite A and a B, chosen to bring the block close to losing rank."""
    random = np.random.default_rng(seed)
    size, ports = int(random.integers(5, 60)), int(random.integers(1, 6))
    spectra = [
        random.random(size),
        10 ** random.uniform(-8, 0, size),
        random.choice(random.random(4), size) + 10 ** random.uniform(-14, -3) * random.random(size),
        random.random(size) * (np.arange(size) % 3 > 0),
        np.append(1e-4 * random.random(size - 3), random.random(3)),
    ]
    vectors = np.linalg.qr(random.standard_normal((size, size)))[0]
    matrix = (vectors * spectra[random.integers(5)]) @ vectors.T
    matrix = (matrix + matrix.T) / 2
    block, closeness = random.standard_normal((size, ports)), 10 ** random.uniform(-14, -3)
    match random.integers(3):
        case 1:
            block[:, 0] = vectors[:, : random.integers(1, 4)].sum(axis=1) + closeness * block[:, 0]
        case 2 if ports > 1:
            later = np.linalg.matrix_power(matrix - 0.3 * np.eye(size), random.integers(0, 7)) @ block[:, 0]
            block[:, 1] = later / np.linalg.norm(later) + closeness * block[:, 1]
    return matrix, block


def diffusion_case():
    """A small padded 2D medium with an inclusion: the operator and its ports."""
    medium = bq.Medium(1.0, [bq.Box(0.2, x=(-3, 2), y=(-4, -1))])
    return bq.Diffusion2D(bq.Grid.padded([25, 22], 1.0, 4), medium), [
        bq.Point(at) for at in ([-3, 2], [0.3, 1.6], [4, 2])
    ]


def maxwell_case():
    medium = bq.Medium(1.0, [bq.Box(0.05, x=(-1.5, 1.5), z=(-2.5, 0.5))])
    ports = [
        bq.MagneticDipole([0.5, 0.2, 1], "z"),
        bq.MagneticDipole([-1, 0, -1], [30, 20]),
        bq.ElectricDipole([0, 1, 0.4], "x"),
    ]
    return bq.Maxwell3D(bq.Grid.padded([7, 8, 9], 1.0, 2), medium, mu=1.0), ports


def graph_case():
    """The normalised Laplacian of a ring with chords, beside a pair of nodes and a lone one."""
    random = np.random.default_rng(5)
    ends = np.hstack([[np.arange(200), np.roll(np.arange(200), 1)], random.integers(0, 200, (2, 30)), [[200], [201]]])
    weights = scipy.sparse.coo_matrix((np.ones(ends.shape[1]), tuple(ends)), shape=(203, 203)).toarray()
    return scipy.sparse.csgraph.laplacian(weights + weights.T, normed=True), units(203, [0, 77, 200, 202])


CASES = {"diffusion": diffusion_case, "maxwell": maxwell_case, "graph": graph_case}


def as_matrices(operator, ports):
    """A and B of a case, on one rank."""
    if isinstance(operator, np.ndarray):
        return operator, ports
    starts, columns, values = operator.matrix().getValuesCSR()
    operator.close()
    return scipy.sparse.csr_matrix((values, columns, starts)), operator.columns(ports).toarray()
