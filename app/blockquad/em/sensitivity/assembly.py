"""From a finished run to the terms of its derivatives."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from blockquad.em.sensitivity.cells import Slopes
from blockquad.em.sensitivity.terms import ROWS_AT_A_TIME, Modes, Term
from blockquad.krylov.pole_basis import PoleBasis
from blockquad.krylov.run import Run
from blockquad.parallel.collective import on_root
from blockquad.quadrature.galerkin import Galerkin
from blockquad.quadrature.groups import Group
from blockquad.quadrature.queries import Query


def terms_of(run: Run, query: Query, slopes: Slopes) -> list[Term]:
    """For the points that are not special. The run loses its bases. Collective."""
    ordinary = np.flatnonzero(~query.is_singular())
    terms = []
    for group, bands in _groups(run):
        for index, places, share in query.subset(ordinary).shares([band.projection.pole for band in bands]):
            terms.append(_term(run, group, bands[index], slopes, query, ordinary[places], *share.terms(0)))
    return terms


def static_terms(run: Run, query: Query, slopes: Slopes, shares: np.ndarray) -> list[Term]:
    """For these shares of the static field at the points, from a run whose pole is all but zero. Collective."""
    places = np.flatnonzero(shares)
    return [
        _term(run, group, band, slopes, query, places, np.array(run.poles), shares[places, None])
        for group, [band] in _groups(run)
    ]


def _groups(run: Run) -> Iterator[tuple[Group, list[PoleBasis]]]:
    task = run.task
    whole = Group(np.arange(len(task.names)), np.ones((len(task.names), task.ports.count), bool), False)
    return ((task.groups[index] if task.groups else whole, bands) for index, bands in run.bases().items())


def _term(
    run: Run,
    group: Group,
    band: PoleBasis,
    slopes: Slopes,
    query: Query,
    places: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
) -> Term:
    factors, rates = group.wanted * 1.0, np.zeros(len(group.members), int)
    if query.medium is not None:
        medium, ports = group.medium(query.medium), group.wanted.shape[1]
        factors *= medium.factors(ports) * (1 if medium.moments is None else medium.moments[:ports])
        rates += medium.electric
    modes, comm = _modes(run, band, slopes), run.task.operator.comm
    return Term(modes, group, slopes, comm, places, shifts, query.lowest, weights, factors, rates)


def _modes(run: Run, band: PoleBasis, slopes: Slopes) -> Modes:
    """The basis is given up a few vectors at a time, so that it is never held twice."""
    projection = band.projection
    nodes, coordinates, outputs = on_root(run.task.operator.comm, lambda: Galerkin(projection).ritz())
    vectors, done = np.empty((len(nodes), len(slopes.kept))), 0
    for shelf in band.basis.drained():
        vectors[done : done + len(shelf)] = run.as_fields(shelf)[:, slopes.kept]
        done += len(shelf)
    for first in range(0, len(slopes.kept), ROWS_AT_A_TIME):
        part = vectors[:, first : first + ROWS_AT_A_TIME]
        part[...] = coordinates.T @ part
    return Modes(vectors, nodes, outputs, projection.pole)
