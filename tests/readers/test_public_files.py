"""Public matrices and graphs as their owners saved them, against values from an independent LU solve."""

import inspect

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import cg, splu

import launch
from blockquad.errors import InputError
from blockquad.networks.graph import laplacian
from blockquad.networks.readers.edges import read_graph
from blockquad.readers.matrices.read import read_matrix


def matrix(name):
    return read_matrix(str(launch.DATA / "matrices" / name)).matrix


def first_row(A, shift, B=None, mass=None):
    """F₀₀ and F₀₁."""
    B = np.eye(A.shape[0], 2) if B is None else B
    shifted = (A + shift * (sp.identity(A.shape[0]) if mass is None else mass)).tocsc()
    factor = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return B[:, :2].T @ factor.solve(B[:, 0])


@launch.needs_data
@pytest.mark.parametrize(
    "name, expected",
    {
        "1138_bus.mtx": (6.817271755e-4, 1.847690751e-4),
        "gr_30_30.mtx": (1.176254742e-1, 1.893032262e-2),
        "pts5ldd03.mtx": (4.690284457e-3, 1.604838658e-3),
        "494_bus.mat": (4.523770057e-4, 2.882168928e-6),
        "spd-real-int32-float64": (2.205191458e-1, 5.122108065e-2),
        "spd-real-int64-float64": (2.205191458e-1, 5.122108065e-2),
    }.items(),
)
def test_matrices(name, expected):
    np.testing.assert_allclose(first_row(matrix(name), 1), expected, rtol=1e-9)


@launch.needs_data
def test_matrices_with_a_mass():
    stiff = first_row(matrix("bcsstk26.mtx.gz"), 1000, mass=matrix("bcsstm26.mtx.gz"))
    np.testing.assert_allclose(stiff, (1.792758530e-7, -3.724754366e-9), rtol=1e-9)
    A, E, B = (matrix(f"rail_1357.mat:{name}") for name in "AEB")
    np.testing.assert_allclose(first_row(-A, 0.01, B.toarray(), E), (5.028593684e-9, 1.128194471e-10), rtol=1e-9)


@launch.needs_data
def test_matrices_that_are_no_operators():
    with pytest.raises(InputError, match="complex: entry"):
        matrix("mhd1280b.mtx.gz")
    assert (matrix("west0479.mtx") != matrix("west0479.mtx").T).nnz
    for name, smallest in {"tumorAntiAngiogenesis_2.mtx": -115, "full_symmetric.mtx": -19.6}.items():
        assert np.linalg.eigvalsh(matrix(name).toarray())[0] == pytest.approx(smallest, rel=5e-3)


@launch.needs_data
@pytest.mark.parametrize(
    "name, size, ports, expected",
    [
        ("graphs/CA-GrQc.txt", (5242, 14484), ["3466", "937"], (4.700374771, 2.928708624)),
        ("graphs/Email-Enron.txt", (36692, 183831), ["0", "1"], (1.058702965, 4.920300152e-1)),
        ("graphs/out.moreno_lesmis_lesmis", (77, 254), ["1", "2"], (7.201903431, 3.453474675e1)),
        ("matrices/bcspwr10.mtx", (5300, 8271), ["1", "2"], (4.058702500, 9.109688438e-1)),
    ],
)
def test_graphs(name, size, ports, expected):
    graph = read_graph(str(launch.DATA / name))
    assert (graph.nodes, graph.edges) == size
    rows, shifted = graph.rows(ports), laplacian(graph) + 1e-4 * sp.identity(graph.nodes)
    source = (np.arange(graph.nodes) == rows[0]).astype(float)
    tolerance = {"rtol" if "rtol" in inspect.signature(cg).parameters else "tol": 1e-13}
    np.testing.assert_allclose(cg(shifted, source, atol=0, **tolerance)[0][rows], expected, rtol=1e-9)
