"""The error bound against the step count."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from blockquad.em.responses.signals import Signal
from blockquad.model import Model, reduction_of
from blockquad.plots import canvas, sweeps
from blockquad.quadrature.enclosure import spectral_norm
from blockquad.quadrature.grouped import GroupedReduction
from blockquad.quadrature.queries import Query

SAMPLES = 200
"""A longer run is drawn at this many of its step counts."""


def history(model: Model, query: Query) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Step counts, and for each count and point the bound and the distance to the last value, relative to that."""
    reduction = reduction_of(model)
    bounds = []
    distances = []
    if isinstance(reduction, GroupedReduction):
        index, part = next(iter(reduction.parts.items()))
        query = query.within(reduction.groups[index])
        reduction = part
    shape = reduction.shape
    is_cheap = not shape.poles or (shape.order < 500 and not isinstance(query, Signal))
    steps = 1 + sweeps.spread(shape.steps, SAMPLES if is_cheap else 20)
    last = reduction.answer(query).centre
    for estimate in map(reduction.estimate, reduction.history(query, steps)):
        bounds.append(estimate.error)
        distances.append(spectral_norm(estimate.value - last))
    with np.errstate(all="ignore"):
        return steps, np.array(bounds) / spectral_norm(last), np.array(distances) / spectral_norm(last)


def draw(figure: Any, model: Model, queries: Sequence[Query]) -> None:
    """Fill an empty figure or subfigure."""
    axes = figure.subplots()
    axes.set(
        xlabel="block Lanczos steps",
        ylabel="error / ‖value‖, in the 2-norm",
        title="Convergence of the first group" if isinstance(reduction_of(model), GroupedReduction) else "Convergence",
    )
    if model.steps == 0:
        canvas.remark(axes, "The ports are zero, so the run took no steps.")
        return
    drawn = False
    bounded = False
    style = {"marker": "o" if model.steps <= 30 else "", "markersize": 3}
    for query in queries:
        query = query.subset(sweeps.spread(len(query.points), sweeps.MOST_CURVES // len(queries)))
        steps, bounds, distances = history(model, query)
        bounds = canvas.positive(bounds)
        distances = canvas.positive(np.where(distances > 1e-16, distances, 0))
        for point, bound, distance in zip(query.points, bounds.T, distances.T, strict=True):
            name = sweeps.label(query, point) + ("" if np.isfinite(bound).any() else " (no bound)")
            [line] = axes.plot(steps, bound, label=name, **style)
            axes.plot(steps[:-1], distance[:-1], ":", color=line.get_color(), linewidth=1)
        bounded |= np.isfinite(bounds).any()
        drawn |= bounded or np.isfinite(distances[:-1]).any()
    axes.plot([], [], ":", color=canvas.GREY, label="distance to the last value")
    if model.info.get("rtol") and model.info.get("stopped") != "steps":
        axes.axhline(model.info["rtol"], color=canvas.GREY, linestyle="--", linewidth=1, label="rtol of the run")
    if drawn:
        axes.set_yscale("log")
    else:
        canvas.remark(axes, "There is no relative error to draw.")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(title="error bound at", loc="center left", bbox_to_anchor=(1, 0.5))
    axes.grid()
