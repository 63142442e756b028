"""A whole figure: which panels it has, and their order."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from blockquad.errors import InputError
from blockquad.jobs.switch_off import with_static_field
from blockquad.model import Model, reduction_of
from blockquad.plots import canvas, convergence, medium, response, survey, sweeps
from blockquad.problem.file import DIMENSIONS, Problem, recorded_problem
from blockquad.quadrature.queries import Query, Times

HEIGHTS = {"survey": 4.6, "response": 3.2, "convergence": 3.0, "medium": 3.6}
"""The panels from the top down, with the height of a row in inches."""
WIDTH = 11.0

Row = Callable[[Any], None]
"""Fills a subfigure."""


def plot(
    model: Model,
    *,
    panel: str | None = None,
    entries: str | Sequence[tuple[str, str]] | None = None,
    shifts: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    times: ArrayLike | None = None,
    waveform: str | None = None,
    name: str | None = None,
) -> Figure:
    """A matplotlib figure of a model, as `blockquad plot` draws it. It is not shown and not saved.

    panel: "survey", "response", "convergence" or "medium"; by default all that apply.
    entries: the response's curves, as pairs of a receiver's and a source's name; by default the strongest couplings.
    shifts, frequencies, times, waveform: the points of the curves; by default a sweep around those of the run.
    name: for the title; by default the problem's.
    """
    if not isinstance(model, Model):
        raise InputError(f"plot takes a Model, not a {type(model).__name__}; load reads one from a file")
    if panel not in (None, *HEIGHTS):
        raise InputError(f"the panel must be one of {', '.join(HEIGHTS)}, not {panel!r}")
    model = with_static_field(model) if waveform == "off" else model
    asked = {"shifts": shifts, "frequencies": frequencies, "times": times}
    given = sweeps.queries(model, {kind: points for kind, points in asked.items() if points is not None}, waveform)
    rows = _curves(model, given, waveform, [] if entries is None else sweeps.named_entries(model, entries))
    problem = recorded_problem(model.info, with_grid=False) if "problem" in model.info else None
    if problem is not None and survey.applies(problem):
        rows["survey"] = [partial(survey.draw, model=model, problem=problem)]
    if problem is not None and problem.kind in DIMENSIONS and panel in (None, "medium"):
        try:
            rows["medium"] = [partial(medium.draw, problem=recorded_problem(model.info), names=model.names)]
        except InputError as error:
            if panel:
                raise InputError(f"cannot draw the medium: {error}") from None
            logging.getLogger("blockquad").info(f"note: the medium is left out: {error}")
    if panel and panel not in rows:
        needs = {"medium": "a grid", "survey": "a Maxwell problem with times, a line of receivers or a well"}[panel]
        raise InputError(f"the panel {panel} needs the result of a problem file with {needs}")

    chosen = [(HEIGHTS[one], row) for one in ([panel] if panel else HEIGHTS) for row in rows.get(one, ())]
    heights = [height for height, _ in chosen]
    with canvas.style():
        figure = canvas.blank(WIDTH, sum(heights) + 0.4)
        subfigures = figure.subfigures(len(chosen), squeeze=False, height_ratios=heights)
        for subfigure, (_, row) in zip(subfigures.flat, chosen, strict=True):
            row(subfigure)
        figure.suptitle(_title(model, problem, name or model.info.get("source", "model")))
    return figure


def _curves(
    model: Model, given: list[Query], waveform: str | None, entries: list[sweeps.Entry]
) -> dict[str, list[Row]]:
    own = [] if given else sweeps.queries(model, model.info, waveform)
    queries = given or own or [sweeps.within_reach(model)]
    if waveform and not any(isinstance(query, Times) for query in queries):
        raise InputError("a waveform applies to times alone")
    responses: list[Row] = []
    for ray in (ray for query in queries for ray in sweeps.by_ray(query)):
        sweep, marks = ray if given else sweeps.around(model, ray), np.abs(ray.points).tolist() if own else []
        responses.append(partial(response.draw, model=model, query=sweep, entries=entries, marks=marks))
    return {"response": responses, "convergence": [partial(convergence.draw, model=model, queries=queries)]}


def _title(model: Model, problem: Problem | None, path: str) -> str:
    name = canvas.literal(os.path.basename(path), longest=60)
    if problem is not None and problem.synthetic is not None:
        name += " (a synthetic stand-in)"
    facts = [f"n = {reduction_of(model).shape.size:,}", f"{model.steps:,} step{'s' * (model.steps != 1)}"]
    if poles := reduction_of(model).shape.poles:
        facts.append(f"pole {poles[0]:.4g}" if len(poles) == 1 else f"{len(poles)} poles")
    if not model.converged and model.info.get("stopped") != "steps":
        facts.append("not converged")
    return f"{name}: {', '.join(facts)}"
