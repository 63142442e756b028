import numpy as np
import pytest

from blockquad.errors import InputError
from blockquad.grids.grid import Grid


def test_optimal_padding_grows_from_the_core():
    grid = Grid.padded([20, 15], 2.0, 4, [10, -3])
    np.testing.assert_allclose(grid.widths[0][-5:], 2 * np.exp(np.pi / 2) ** np.arange(5))
    np.testing.assert_array_equal(grid.widths[1], grid.widths[1][::-1])
    np.testing.assert_allclose([grid.nodes[0][[4, -5]], grid.nodes[1][[4, -5]]], [[-2, 22], [-10, 4]])
    assert grid.shape == (20, 15) and grid.core == (slice(4, 16), slice(4, 11))


def test_padding_around_explicit_widths_keeps_the_core_in_place():
    grid = Grid.around([[1, 2], [4], [3, 3]], [0, 10, -6], [1, 2, 0], growth=2)
    assert [nodes.tolist() for nodes in grid.nodes] == [[-2, 0, 1, 3, 7], [-14, 2, 10, 14, 22, 38], [-6, -3, 0]]


def test_the_core_of_a_mesh_is_judged_from_its_widths():
    assert Grid([[9, 3, 1.5, 1, 1, 5, 1, 1, 4], [1, 1, 1]], [0, 0]).core == (slice(2, 8), slice(0, 3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Grid.padded([10, 12], 1, 5), "10 along x leaves no core"),
        (lambda: Grid.padded([10.5, 12]), "whole numbers"),
        (lambda: Grid.padded(10), "2 or 3 counts"),
        (lambda: Grid.padded([10, 10], -1), "must be positive"),
        (lambda: Grid.padded([10, 10], [1, 1, 1]), "step must be one number or 2"),
        (lambda: Grid.padded([10, 10], 1, 2, growth=0.5), "growth must be at least 1"),
        (lambda: Grid.padded([10, 10], 1, 2, growth=1e300), "finite"),
        (lambda: Grid.padded([10, 10], 1e-9, 0, 1e12), "too narrow"),
        (lambda: Grid([[1, 1], [1]], [0, 0]), "1 cell along y"),
        (lambda: Grid([[1, np.nan], [1, 1]], [0, 0]), "finite"),
        (lambda: Grid.of([1, 2]), "Grid or a TensorMesh"),
    ],
)
def test_bad_grids_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
