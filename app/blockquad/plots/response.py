"""The response along a sweep, with its error band. A complex sweep is a Bode plot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from blockquad.em.responses.queries import FieldQuery
from blockquad.errors import InputError
from blockquad.model import Model, conversion_of_model, reduction_of
from blockquad.plots import canvas, sweeps
from blockquad.plots.sweeps import Entry
from blockquad.quadrature.queries import Frequencies, Query

DEEPEST = 1e-14
"""The axis of sizes goes down to this share of the largest, at most."""
DASHES = ("-", "-", "-", "--", "--", ":", "-.", "-.")
"""One for each colour, so that a curve shows through another that covers it."""


def draw(
    figure: Any, model: Model, query: Query, *, entries: Sequence[Entry] = (), marks: Sequence[float] = ()
) -> None:
    """Fill an empty figure or subfigure. The points are in order of size; `marks` are the sizes of the run's own."""
    estimate = reduction_of(model).estimate(reduction_of(model).answer(query))
    x = np.abs(query.points)
    rows, columns = np.array(entries or sweeps.usual_entries(estimate)).T
    values = estimate.value[:, rows, columns]
    errors = estimate.entry_error[:, rows, columns]
    for row, column in entries:
        if np.isnan(estimate.value[:, row, column]).all():
            raise InputError(
                f"the coupling of {model.names[row]!r} with {model.names[column]!r} was not computed; "
                'choose other entries, or run with couplings = "all"'
            )
    is_complex = np.iscomplexobj(values)
    panels = figure.subplots(1, 3 if is_complex else 2, sharex=True)
    size = panels[0]
    accuracy = panels[-1]
    for axes in panels:
        axes.set_prop_cycle(color=canvas.COLOURS, linestyle=DASHES)
    style = {"marker": "o" if len(x) <= 20 else "", "markersize": 3}

    handles = _sizes(size, x, values, errors, style)
    labels = [" ← ".join(canvas.literal(model.names[at]) for at in entry) for entry in zip(rows, columns, strict=True)]
    size.set(title="Magnitude, with its error band", ylabel=_quantity(model, query, rows))
    if is_complex:
        _phases(panels[1], x, values, errors, style)
    elif (values < 0).any():
        handles.append(Line2D([], [], color=canvas.GREY, marker="o", markerfacecolor="white", markersize=3.5, ls=""))
        labels.append("negative")
    with np.errstate(all="ignore"):
        relative = canvas.positive(errors / np.abs(values))
    accuracy.plot(x, relative, **style)
    accuracy.set(title="Error bound", ylabel="bound / magnitude")
    if np.isfinite(relative).any():
        accuracy.set_yscale("log")
    else:
        accuracy.set_yticks([])
    if np.isinf(errors).any():
        canvas.remark(accuracy, f"Where no bound is drawn, none holds: {estimate.reason}.")
    if len(marks):
        ticks = {"color": canvas.BLACK, "marker": "^", "markersize": 4, "linestyle": ""}
        for axes in panels:
            [mark] = axes.plot(marks, np.full(len(marks), 0.015), transform=axes.get_xaxis_transform(), **ticks)
        handles.append(mark)
        labels.append("the run's points")
    for axes in panels:
        axes.set(xscale="log", xlabel=_abscissa(model, query))
        axes.grid()
    # A legend leaves out a label that starts with an underscore.
    labels = [" " + label for label in labels]
    accuracy.legend(handles, labels, title="receiver ← source", loc="center left", bbox_to_anchor=(1, 0.5))


def _sizes(axes: Axes, x: np.ndarray, values: np.ndarray, errors: np.ndarray, style: dict[str, Any]) -> list[Line2D]:
    sizes = canvas.positive(np.abs(values))
    lines = axes.plot(x, sizes, **style)
    if not np.isfinite(sizes).any():
        canvas.remark(axes, "These entries are zero.")
        return lines
    # Values that their bounds cannot tell from zero do not stretch the axis.
    known = sizes[sizes > errors] if (sizes > errors).any() else sizes
    top = 3 * np.nanmax(sizes)
    bottom = max(np.nanmin(known) / 3, DEEPEST * top)
    for line, value, error in zip(lines, values.T, errors.T, strict=True):
        edges = np.clip([np.abs(value) - error, np.abs(value) + error], bottom / 10, top * 10)
        _band(axes, x, edges, np.isfinite(error), line.get_color())
        if not np.iscomplexobj(value):
            axes.plot(x[value < 0], -value[value < 0], "o", color=line.get_color(), markerfacecolor="white", ms=3.5)
    axes.set(yscale="log", ylim=(bottom, top))
    return lines


def _phases(axes: Axes, x: np.ndarray, values: np.ndarray, errors: np.ndarray, style: dict[str, Any]) -> None:
    """A disc of radius e about v subtends ±arcsin(e/|v|). Where the disc holds zero, the phase is left out."""
    for value, error in zip(values.T, errors.T, strict=True):
        bounded = np.abs(value) > error
        shown = bounded | (np.isinf(error) & (np.abs(value) > 0))
        phase, swing = np.full((2, len(x)), np.nan)
        phase[shown] = np.degrees(np.unwrap(np.angle(value[shown])))
        swing[bounded] = np.degrees(np.arcsin(error[bounded] / np.abs(value[bounded])))
        [line] = axes.plot(x, phase, **style)
        _band(axes, x, np.array([phase - swing, phase + swing]), bounded, line.get_color())
    axes.set(title="Phase, with its error band", ylabel="phase (degrees)")


def _band(axes: Axes, x: np.ndarray, edges: np.ndarray, where: np.ndarray, colour: Any) -> None:
    if len(x) == 1:
        axes.vlines(x[where], *edges[:, where], color=colour, alpha=0.4, linewidth=4)
    else:
        axes.fill_between(x, edges[0], edges[1], where=where, color=colour, alpha=0.2, linewidth=0)


def _abscissa(model: Model, query: Query) -> str:
    if isinstance(query, Frequencies):
        return "frequency (Hz)"
    if query.is_transient:
        return "time t" if conversion_of_model(model) is None else "time (s)"
    phases = np.degrees(np.angle(query.points))
    if np.ptp(phases) > 1e-4:
        return "|s|, of shifts with several phases"
    return {0: "shift s", 90: "ω, for the shift s = iω"}.get(phases[0], f"|s|, of shifts at {phases[0]:.3g}°")


def _quantity(model: Model, query: Query, rows: np.ndarray) -> str:
    if not isinstance(query, FieldQuery):
        return "|entry of Bᵀexp(−tA)B|" if query.is_transient else "|entry of F(s)|"
    fields = sorted({("E", "V/m") if electric else ("H", "A/m") for electric in query.conversion.electric[rows]})
    rate = ("", "/s", "/s²")[query.time_derivatives]
    waveform = getattr(query, "waveform", None)
    text = ", ".join(f"|{symbol}| ({unit}{rate})" for symbol, unit in fields)
    if getattr(query, "is_secondary", False):
        text = f"secondary {text}"
    source = {"impulse": "impulse", "on": "source, switched on", "off": "source, switched off"}.get(
        str(waveform), "source"
    )
    return f"{text} per unit {source}" if query.conversion.moments is None else f"{text} per {source}"
