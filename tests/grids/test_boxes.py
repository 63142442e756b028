"""The cut of a grid into boxes, for more ranks than can be launched here."""

import itertools

import numpy as np
from hypothesis import given, strategies as st

from blockquad.grids.boxes import Decomposition, peel

REACH = [
    *{*itertools.permutations((1, 0, 0)), *itertools.permutations((-1, 0, 0)), *itertools.permutations((1, -1, 0))}
]


@given(st.tuples(st.integers(1, 6), st.integers(1, 6), st.integers(1, 30)), st.integers(1, 40), st.sampled_from([2, 4]))
def test_boxes_cover_the_grid_and_know_whom_they_touch(shape, ranks, lanes):
    cut = Decomposition.best(shape, ranks, lanes)
    sites = [list(itertools.product(*cut.box(rank))) for rank in range(ranks)]
    assert sorted(itertools.chain(*sites)) == list(np.ndindex(*shape[:2], -(-shape[2] // lanes) * lanes))
    owners = {site: rank for rank in range(ranks) for site in sites[rank]}
    for rank in range(ranks):
        others = {owners.get((i + a, j + b, k + c), rank) for i, j, k in sites[rank] for a, b, c in REACH} - {rank}
        neighbours, (*lines, stretch) = cut.neighbours(rank), cut.box(rank)
        assert set(neighbours.values()) == others and len(stretch) % lanes == 0
        inner, rim = peel(lines, set(neighbours))
        assert sorted(line for part in (inner, *rim) for line in itertools.product(*part)) == [
            *itertools.product(*lines)
        ]
        for i, j in itertools.product(*inner):
            assert {owners.get((i + a, j + b, stretch[0]), rank) for a, b, _ in REACH} == {rank}


def test_the_last_axis_is_cut_only_where_that_shortens_the_halo():
    def halo(cut):
        sides = np.max([[len(part) for part in cut.box(rank)] for rank in range(1000)], axis=0)
        assert sides.prod() < 1.08 * 694**3 / 1000
        return sum(2 / side for side, part in zip(sides, cut.parts, strict=True) if part > 1)

    assert halo(Decomposition.best((694,) * 3, 1000, 4)) < 0.7 * halo(Decomposition((694,) * 3, (50, 20, 1), 4))
    assert Decomposition.best((80, 100, 120), 4, 4).parts[2] == 1
    assert Decomposition.best((4, 4, 4000), 8, 4).parts == (1, 1, 8)
