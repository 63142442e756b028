"""The quick part of the campaign."""

import pytest

from blockquad.runtime import MPI
from campaign import hunted
from families import FAMILIES, floating_bodies, indefinite, unsymmetric, unsymmetric_shells
from launch import on_running_ranks, slow

FIRST_SEEDS = (0, 6, 11)
OTHER_SEEDS = tuple(seed for seed in range(12) if seed not in FIRST_SEEDS)
PARALLEL_SEEDS = (100, 101, 102)
EVERY_SEED = {*FIRST_SEEDS, *OTHER_SEEDS, *PARALLEL_SEEDS}
MAY_BE_REFUSED = {indefinite: {1, 2, 9, 11}, unsymmetric: EVERY_SEED, unsymmetric_shells: EVERY_SEED - {6, 11}}
"""The seeds whose matrices are visibly indefinite or unsymmetric. Every other case must run."""
CHECKS_PER_CASE = 25
"""The least mean number of comparisons with a finite bound."""


def assert_checked_and_true(tally, family, seeds):
    assert tally.false == []
    assert tally.cases == len(seeds)
    assert tally.refused <= len(MAY_BE_REFUSED.get(family, set()).intersection(seeds))
    if family is unsymmetric:
        assert tally.refused == len(seeds)
    assert tally.checks >= CHECKS_PER_CASE * (tally.cases - tally.refused)


@pytest.mark.parametrize("seeds", [FIRST_SEEDS, slow(OTHER_SEEDS)], ids=["first", "others"])
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_no_false_bound(family, seeds):
    assert_checked_and_true(hunted(family, seeds, MPI.COMM_SELF), family, seeds)


def test_a_breakdown_of_ksp_on_a_rounded_matrix_is_no_proof_that_it_is_indefinite():
    assert_checked_and_true(hunted(floating_bodies, (12, 30), MPI.COMM_SELF), floating_bodies, (12, 30))


def together():
    return [hunted(family, PARALLEL_SEEDS, MPI.COMM_WORLD) for family in FAMILIES]


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_nor_on_several_ranks(ranks):
    for family, tally in zip(FAMILIES, on_running_ranks(ranks, together)[0], strict=True):
        assert_checked_and_true(tally, family, PARALLEL_SEEDS)
