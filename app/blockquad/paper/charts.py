"""The charts that the experiments share. A rule has the same colour and dashes in all of them."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blockquad.paper.errors import Errors
from blockquad.plots import canvas

ORDINATE = "error in the 2-norm"
CURVES: dict[str, dict[str, Any]] = {
    "gap": {"label": "gap, the paper's bound", "color": canvas.BLACK, "linestyle": "--"},
    "gauss": {"label": "Gauss", "color": canvas.BLUE},
    "radau": {"label": "Gauss-Radau", "color": canvas.SKY, "linestyle": "-."},
    "averaging1": {"label": "Averaging 1", "color": canvas.ORANGE, "linewidth": 2.4},
    "averaging2": {"label": "Averaging 2", "color": canvas.BLACK, "linestyle": ":", "linewidth": 1.1},
}


def row(count: int) -> tuple[Figure, Any]:
    """A figure, and its axes side by side."""
    figure = canvas.blank(max(9.6, 3.7 * count), 3.8)
    return figure, figure.subplots(1, count)


def convergence(axes: Axes, errors: Errors, title: str, *extras: tuple[str, str, np.ndarray]) -> None:
    """Against the step count, as far as the errors stand clear of the noise. An extra is a label, colour and curve."""
    shown = errors.x <= errors.x[np.flatnonzero(errors.clear).max(initial=0)]
    for name, curve in CURVES.items():
        axes.semilogy(errors.x[shown], getattr(errors, name)[shown], **curve)
    for label, colour, values in extras:
        axes.semilogy(errors.x[shown], values[shown], color=colour, linewidth=0.7, label=label, zorder=1.9)
    axes.set(xlabel="block Lanczos steps m", ylabel=ORDINATE, title=title)
    axes.grid()


def sweep(axes: Axes, errors: Errors, title: str) -> None:
    """Against the shift. The gap needs no reference, so it goes on where the errors are lost in the noise."""
    for name, curve in CURVES.items():
        shown = errors.gap > errors.rules.rounding if name == "gap" else errors.clear
        axes.plot(errors.x[shown], getattr(errors, name)[shown], marker="o", markersize=3, **curve)
    axes.set(xlabel="shift s", ylabel=ORDINATE, title=title)
    if (errors.gap > errors.rules.rounding).any():
        axes.set(xscale="log", yscale="log")
    axes.grid()
