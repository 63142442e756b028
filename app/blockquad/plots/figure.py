"""Draw the convergence, the response or the medium of a saved model."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from blockquad.cli import points, survey_plots
from blockquad.cli.figures import canvas, convergence, medium, response, sweeps
from blockquad.cli.switch_off import with_static_field
from blockquad.errors import InputError
from blockquad.formats.atomic import check_beside_model
from blockquad.formats.problem import DIMENSIONS, Problem, parse_text
from blockquad.formats.result import load
from blockquad.quadrature.model import Model
from blockquad.quadrature.queries import Times

HEIGHTS = {"survey": 4.6, "response": 3.2, "convergence": 3.0, "medium": 3.6}
"""The panels from the top down, with the height of a row in inches."""
WIDTH = 11.0

Row = Callable[[Any], None]
"""Fills a subfigure."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", help="a file that `blockquad run` wrote; by default the sweep spans the run's points")
    parser.add_argument("-o", "--output", metavar="FILE", required=True, help="ends in .png, .svg or .pdf")
    parser.add_argument("--panel", choices=HEIGHTS, help="draw only this; by default, all that apply")
    parser.add_argument("--entries", metavar="LIST", help="the response's curves, as RECEIVER:SOURCE with commas")
    points.add_arguments(parser)


def execute(arguments: argparse.Namespace) -> int:
    canvas.format_of(arguments.output)
    check_beside_model(arguments.output, "-o", arguments.result)
    model = load(arguments.result)
    with canvas.style():
        canvas.write(
            figure_of(with_static_field(model) if arguments.waveform == "off" else model, arguments), arguments.output
        )
    print(f"saved {arguments.output}")
    return 0


def figure_of(model: Model, arguments: argparse.Namespace) -> Figure:
    """The panels that the flags ask for, each in one or more rows."""
    problem, panel = _problem(model, with_grid=False), arguments.panel
    rows = _curves(model, arguments)
    if problem is not None and survey_plots.applies(problem):
        rows["survey"] = [partial(survey_plots.draw, model=model, problem=problem)]
    if problem is not None and problem.kind in DIMENSIONS and panel in (None, "medium"):
        try:
            rows["medium"] = [partial(medium.draw, problem=_problem(model, with_grid=True), names=model.names)]
        except InputError as error:
            if panel:
                raise InputError(f"cannot draw the medium: {error}") from None
            print(f"note: the medium is left out: {error}")
    if panel and panel not in rows:
        needs = {"medium": "a grid", "survey": "a Maxwell problem with times, a line of receivers or a well"}[panel]
        raise InputError(f"--panel {panel} needs the result of a problem file with {needs}, unlike {arguments.result}")

    chosen = [(HEIGHTS[name], row) for name in ([panel] if panel else HEIGHTS) for row in rows.get(name, ())]
    heights = [height for height, _ in chosen]
    figure = canvas.blank(WIDTH, sum(heights) + 0.4)
    subfigures = figure.subfigures(len(chosen), squeeze=False, height_ratios=heights)
    for subfigure, (_, row) in zip(subfigures.flat, chosen, strict=True):
        row(subfigure)
    figure.suptitle(_title(model, problem, arguments.result))
    return figure


def _curves(model: Model, arguments: argparse.Namespace) -> dict[str, list[Row]]:
    given = sweeps.queries(model, points.given(arguments), arguments.waveform)
    own = [] if given else sweeps.queries(model, model.info, arguments.waveform)
    queries = given or own or [sweeps.within_reach(model)]
    if arguments.waveform and not any(isinstance(query, Times) for query in queries):
        raise InputError("--waveform applies to --times")
    entries = [] if arguments.entries is None else sweeps.named_entries(model, arguments.entries)
    responses: list[Row] = []
    for ray in (ray for query in queries for ray in sweeps.by_ray(query)):
        sweep, marks = ray if given else sweeps.around(model, ray), np.abs(ray.points).tolist() if own else []
        responses.append(partial(response.draw, model=model, query=sweep, entries=entries, marks=marks))
    return {"response": responses, "convergence": [partial(convergence.draw, model=model, queries=queries)]}


def _problem(model: Model, *, with_grid: bool) -> Any:
    """The Problem that was run, or None for a model that was made in Python."""
    info = model.info
    if "problem" not in info:
        return None
    place = {"source": info.get("source", "the problem"), "folder": Path(info.get("folder", ""))}
    return parse_text(info["problem"], **place, overrides=info.get("overrides", ()), with_grid=with_grid)


def _title(model: Model, problem: Problem | None, path: str) -> str:
    name = canvas.literal(os.path.basename(path if problem is None else problem.source), longest=60)
    if problem is not None and problem.synthetic is not None:
        name += " (a synthetic stand-in)"
    facts = [f"n = {model._tridiagonal.size:,}", f"{model.steps:,} step{'s' * (model.steps != 1)}"]
    if model._tridiagonal.pole is not None:
        facts.append(f"pole {model._tridiagonal.pole:.4g}")
    if not model.converged and model.info.get("stopped") != "steps":
        facts.append("not converged")
    return f"{name}: {', '.join(facts)}"
