"""Which points and which entries a plot shows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from blockquad.em.responses.request import Request
from blockquad.em.responses.signals import Signal
from blockquad.errors import InputError
from blockquad.model import Model, prepared_queries, reduction_of
from blockquad.names import entries_named
from blockquad.quadrature.lanczos import LanczosReduction
from blockquad.quadrature.points import checked_points, spelled
from blockquad.quadrature.queries import Frequencies, Query, Shifts, Times
from blockquad.quadrature.response import Estimate, strongest

MOST_CURVES = 6
MOST_RAYS = 2
"""Shifts get a sweep for each of their phases, if they have no more than these."""
MARGIN = 10
"""A default sweep reaches this factor past the run's points."""
MOST_POINTS = 100
FEWEST_POINTS = 8
MOST_NUMBERS = 4_000_000
"""A default sweep has fewer points if its resolvents would have more entries than this."""

Entry = tuple[int, int]
"""A receiver's row and a source's column."""


def queries(model: Model, asked: Request) -> list[Query]:
    """Less the points that have no place on a logarithmic axis."""
    found = [
        query.subset(query.points > 0 if query.is_transient else query.points != 0)
        for query in prepared_queries(model, asked)
    ]
    return sorted((query for query in found if len(query.points)), key=lambda query: query.is_transient)


def within_reach(model: Model) -> Query:
    """For a run that named no points, three real shifts that its steps can resolve."""
    reduction = reduction_of(model)
    if not isinstance(reduction, LanczosReduction) or reduction.shape.poles:
        return Shifts(reduction.shape.poles[0] * np.array([0.1, 1, 10]) - min(reduction.lowest, 0))
    hardest = min(10 / max(model.steps, 1) ** 2, 0.1)
    return Shifts(
        (reduction.tridiagonal.norm * hardest * np.array([1, 10, 100])).clip(1e-100, 1e100) - min(reduction.lowest, 0)
    )


def by_ray(query: Query) -> list[Query]:
    """In order of size, and split by phase."""
    query = query.subset(np.argsort(np.abs(query.points)))
    phases = np.angle(query.points).round(8)
    if len(set(phases)) > MOST_RAYS:
        return [query]
    rays = [query.subset(phases == phase) for phase in np.unique(phases)]
    return [
        Shifts(checked_points(ray.points, "shifts", real=False)) if isinstance(ray, Shifts) else ray for ray in rays
    ]


def around(model: Model, query: Query) -> Query:
    """A sweep that spans the points, along their ray or, if they lie on several, along the imaginary axis."""
    if isinstance(query, Signal):
        return query  # Its gates are the instrument's.
    sizes = np.abs(query.points)
    phases = np.angle(query.points)
    direction = query.points[0] / sizes[0] if np.ptp(phases) < 1e-6 else 1j
    numbers = len(query.subset(np.arange(1)).shifts()) * len(model.names) * reduction_of(model).shape.width
    count = int(np.clip(MOST_NUMBERS // numbers, FEWEST_POINTS, MOST_POINTS))
    points = direction * np.geomspace(max(sizes.min() / MARGIN, 1e-100), min(sizes.max() * MARGIN, 1e100), count)
    lowest = reduction_of(model).lowest
    if isinstance(query, Shifts) and direction.imag == 0 and (lowest < 0 or direction.real < 0):
        gaps = np.abs(query.points + lowest)  # The sweep must keep clear of the spectrum.
        points = np.geomspace(gaps.min() / MARGIN, gaps.max() * MARGIN, count) - lowest
        points = points[points * direction.real > 0]
    elif isinstance(query, Times) and lowest < 0:
        points = np.geomspace(sizes.min() / MARGIN, min(sizes.max() * MARGIN, max(sizes.max(), -300 / lowest)), count)
    return replace(query, points=points[np.argsort(np.abs(points))])


def spread(count: int, most: int = MOST_CURVES) -> np.ndarray:
    """Up to `most` indices below `count`, spread evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def label(query: Query, point: complex) -> str:
    number = spelled(point, digits=3)
    if isinstance(query, Frequencies):
        return f"{number} Hz"
    return f"t = {number}" if query.is_transient else f"s = {number}"


def usual_entries(estimate: Estimate) -> list[Entry]:
    """All if they are few. Else the strongest, less any that cannot be told from zero."""
    given = [(row, column) for column, row in np.argwhere(np.tril(~np.isnan(estimate.value[0])).T).tolist()]
    if len(given) <= MOST_CURVES:
        return given
    return (strongest(estimate) or sorted(given, key=lambda entry: entry[0] != entry[1]))[:MOST_CURVES]


def named_entries(model: Model, given: str | Sequence[tuple[str, str]]) -> list[Entry]:
    """From pairs of a receiver's and a source's name, or from "RECEIVER:SOURCE,…"."""
    items = list(filter(None, map(str.strip, given.split(","))) if isinstance(given, str) else given)
    if not items:
        raise InputError("the list of entries is empty")
    return entries_named(items, model.names, reduction_of(model).shape.ports)
