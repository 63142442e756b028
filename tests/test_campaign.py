"""The quick part of the campaign."""

import pytest

from blockquad.runtime import MPI
from campaign import hunted
from families import FAMILIES, floating_bodies
from launch import on_ranks


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_no_false_bound(family):
    tally = hunted(family, range(12), MPI.COMM_SELF)
    assert tally.false == [] and (tally.checks > 25 * tally.cases or tally.refused > 6)


def test_a_breakdown_of_ksp_on_a_rounded_matrix_is_no_proof_that_it_is_indefinite():
    assert hunted(floating_bodies, (12, 30), MPI.COMM_SELF).false == []


def together():
    return [line for family in FAMILIES for line in hunted(family, range(100, 103), MPI.COMM_WORLD).false]


@pytest.mark.parametrize("ranks", [2, 3])
def test_nor_on_several_ranks(ranks):
    assert on_ranks(ranks, together)[0] == []
