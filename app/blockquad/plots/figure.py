"""A whole figure: which panels it has, and their order."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from blockquad.em.responses.request import Request
from blockquad.em.sensitivity.maps import Maps
from blockquad.em.survey.waveform import Waveform
from blockquad.errors import InputError
from blockquad.model import Model, conversion_of_model, ports_of, record_of, reduction_of
from blockquad.plots import canvas, convergence, medium, response, sensitivity, survey, sweeps
from blockquad.plots.layout import Layout
from blockquad.problem.file import DIMENSIONS, Problem, recorded_problem
from blockquad.wording import counted

HEIGHTS = {"sensitivity": 4.2, "survey": 4.6, "response": 3.2, "convergence": 3.0, "medium": 3.6}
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
    waveform: str | Waveform | None = None,
    derivative: bool | None = None,
    secondary: bool | None = None,
    section: str | None = None,
    name: str | None = None,
) -> Figure:
    """Draw a model, as `blockquad plot` does. The figure is not shown and not saved.

    Parameters
    ----------
    model : Model
    panel : {"sensitivity", "survey", "response", "convergence", "medium"}, optional
        By default all that apply.
    entries : sequence of pairs of str, optional
        The response's curves, each as a receiver's and a source's name. By default the strongest couplings.
    shifts, frequencies, times : array_like, optional
        The points of the curves, with frequencies in Hz and times in s. By default a sweep around those of the run.
    waveform, derivative, secondary : optional
        As for `Model.transient`. By default they are as in the run.
    section : str, optional
        Where the sensitivities are cut, such as "z=-100".
    name : str, optional
        For the title. By default the problem's.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, blockquad as bq
    >>> model = bq.reduce(np.diag([1.0, 3.0]), np.ones(2), shifts=[1j])
    >>> bq.plot(model, panel="response").savefig("response.png")
    """
    if not isinstance(model, Model):
        raise InputError(f"plot takes a Model, not a {type(model).__name__}; load reads one from a file")
    if panel not in (None, *HEIGHTS):
        raise InputError(f"the panel must be one of {', '.join(HEIGHTS)}, not {panel!r}")
    asked = Request.recorded(model.info).changed(
        shifts=shifts,
        times=times,
        frequencies=frequencies,
        waveform=waveform,
        derivative=derivative,
        secondary=secondary,
    )
    is_given = any(points is not None for points in (shifts, times, frequencies))
    rows = _curves(model, asked, is_given, [] if entries is None else sweeps.named_entries(model, entries))
    ports = ports_of(model)
    count = reduction_of(model).shape.ports
    problem = recorded_problem(model.info, with_grid=False, with_ports=not ports) if "problem" in model.info else None
    if problem is not None and problem.kind in DIMENSIONS and not ports:
        ports = [*problem.ports, *problem.receivers]
    if conversion_of_model(model) is not None and ports:
        layout = Layout(model, ports[:count], ports[count:], Request.recorded(model.info).changed(secondary=secondary))
        if form := survey.form_of(layout):
            rows["survey"] = [partial(survey.draw, layout=layout, form=form)]
    if problem is not None and problem.kind in DIMENSIONS and panel in (None, "medium"):
        try:
            whole = replace(
                recorded_problem(model.info, with_ports=False), ports=(*ports[:count],), receivers=(*ports[count:],)
            )
            rows["medium"] = [partial(medium.draw, problem=whole, names=model.names)]
        except InputError as error:
            if panel:
                raise InputError(f"cannot draw the medium: {error}") from None
            logging.getLogger("blockquad").info(f"note: the medium is left out: {error}")
    if isinstance(maps := record_of(model).attachments.get(Maps.key), Maps):
        rows["sensitivity"] = [partial(sensitivity.draw, maps=maps, cut=sensitivity.cut_of(maps, section))]
    elif section is not None:
        raise InputError("a section applies to a file of sensitivities")
    if panel and panel not in rows:
        needs = {
            "sensitivity": "--sensitivity or Jacobian.save",
            "medium": "a problem file with a grid",
            "survey": "a Maxwell problem with times, secondary fields, a line or a well",
        }
        raise InputError(f"the panel {panel} needs the result of {needs[panel]}")

    chosen = [(HEIGHTS[one], row) for one in ([panel] if panel else HEIGHTS) for row in rows.get(one, ())]
    heights = [height for height, _ in chosen]
    with canvas.style():
        figure = canvas.blank(WIDTH, sum(heights) + 0.4)
        subfigures = figure.subfigures(len(chosen), squeeze=False, height_ratios=heights)
        for subfigure, (_, row) in zip(subfigures.flat, chosen, strict=True):
            row(subfigure)
        figure.suptitle(_title(model, problem, name or model.info.get("source", "model")))
    return figure


def _curves(model: Model, asked: Request, is_given: bool, entries: list[sweeps.Entry]) -> dict[str, list[Row]]:
    found = sweeps.queries(model, asked)
    given = found * is_given
    own = found * (not is_given)
    queries = found or [sweeps.within_reach(model)]
    responses: list[Row] = []
    for ray in (ray for query in queries for ray in sweeps.by_ray(query)):
        sweep = ray if given else sweeps.around(model, ray)
        marks = np.abs(ray.points).tolist() if own else []
        responses.append(partial(response.draw, model=model, query=sweep, entries=entries, marks=marks))
    return {"response": responses, "convergence": [partial(convergence.draw, model=model, queries=queries)]}


def _title(model: Model, problem: Problem | None, path: str) -> str:
    name = canvas.literal(os.path.basename(path), longest=60)
    if problem is not None and problem.synthetic is not None:
        name += " (a synthetic stand-in)"
    facts = [f"n = {reduction_of(model).shape.size:,}", counted(model.steps, "step")]
    if poles := reduction_of(model).shape.poles:
        facts.append(f"pole {model.info.get('pole') or poles[0]:.4g}" if len(poles) == 1 else f"{len(poles)} poles")
    if not model.converged and model.info.get("stopped") != "steps":
        facts.append("not converged")
    return f"{name}: {', '.join(facts)}"
