"""The cut of a grid into boxes, for more ranks than can be launched here."""

import itertools

import numpy as np
from hypothesis import given, strategies as st

from blockquad.krylov.kernels.boxes import Decomposition, peel

REACH = [(1, 0), (-1, 0), (0, 1), (0, -1), (1, -1), (-1, 1)]


@given(st.integers(1, 12), st.integers(1, 12), st.integers(1, 40))
def test_boxes_cover_the_grid_and_know_whom_they_touch(nx, ny, ranks):
    cut = Decomposition.best((nx, ny), ranks)
    lines = [list(itertools.product(*cut.box(rank))) for rank in range(ranks)]
    assert sorted(itertools.chain(*lines)) == list(np.ndindex(nx, ny))
    owners = {line: rank for rank in range(ranks) for line in lines[rank]}
    for rank in range(ranks):
        others = {(i, j): {owners.get((i + a, j + b), rank) for a, b in REACH} - {rank} for i, j in lines[rank]}
        neighbours = cut.neighbours(rank)
        assert set(neighbours.values()) == set().union(*others.values())
        inner, rim = peel(cut.box(rank), set(neighbours))
        assert sorted(line for part in (inner, *rim) for line in itertools.product(*part)) == lines[rank]
        assert not any(others[line] for line in itertools.product(*inner))


def test_a_thousand_ranks_get_even_boxes_with_small_halos():
    cut = Decomposition.best((694, 694), 1000)
    largest = max((cut.box(rank) for rank in range(1000)), key=lambda box: len(box[0]) * len(box[1]))
    assert len(largest[0]) * len(largest[1]) < 1.06 * 694**2 / 1000
    assert 2 * (len(largest[0]) + len(largest[1])) < 694**2 / 1000 / 4
