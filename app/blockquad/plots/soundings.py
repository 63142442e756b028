"""One station's response against time or frequency."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from blockquad.em.survey.ports import Loop, MagneticDipole, moment_of
from blockquad.em.survey.waveform import Waveform
from blockquad.plots.canvas import literal, remark
from blockquad.plots.layout import MOST_CURVES, Layout
from blockquad.plots.sweeps import spread

STEEPEST = 0.3
"""A loop whose corners differ in height by more than this share of its size gets no apparent resistivity."""


def decay(figure: Figure, layout: Layout) -> None:
    """From the first port to the others and, between upright coils, the late-time apparent resistivity."""
    (query, response, _) = layout.at_times()
    asked = layout.asked
    ports = [*layout.ports, *layout.receivers]
    late = np.flatnonzero(query.points > 0)
    late = late[np.argsort(query.points[late])]
    times = query.points[late]
    heard = 1 + np.flatnonzero(~np.isnan(response.value[0, 1:, 0]))
    rows = heard[spread(len(heard), MOST_CURVES)].tolist() or [0]
    coils = [
        row for row in rows if asked.time_derivatives == 1 and _is_upright_coil(ports[0]) & _is_upright_coil(ports[row])
    ]
    current, since = _last_change(asked.waveform)
    curves, *others = figure.subplots(1, 2 if coils and current else 1, squeeze=False)[0]
    for colour, row in enumerate(rows):
        value = response.value[late, row, 0]
        style = {"color": f"C{colour}", "markersize": 4}
        curves.loglog(times, np.abs(value), "o-", label=" " + literal(layout.model.names[row]), **style)
        curves.loglog(times[value < 0], -value[value < 0], "o", markerfacecolor="white", **style)
        curves.loglog(times, response.entry_error[late, row, 0], ":", **style)
        if row in coils and others:
            after = times > since
            per_moment = np.abs(value[after] / (current * moment_of(ports[0])))
            conductivity = np.pi / layout.mu * (20 * (times[after] - since) ** 2.5 * per_moment) ** (2 / 3)
            others[0].loglog(times[after], 1 / conductivity, "o-", **style)
            others[0].set(xlabel="time (s)", ylabel="apparent resistivity (Ω·m)", title="Late-time approximation")
    curves.plot([], [], ":", color="grey", label=" solver's error")
    curves.set(
        xlabel="time (s)", ylabel=layout.quantity([ports[row] for row in rows], ports[0], asked.time_derivatives)
    )
    curves.legend(title="open markers are negative")
    titles = {"impulse": "Impulse response", "on": "Switch-on response", "off": "Switch-off response"}
    curves.set_title(f"{titles.get(str(asked.waveform or 'impulse'), 'Transient')} of {literal(layout.model.names[0])}")


def spectrum(figure: Figure, layout: Layout) -> None:
    """In-phase and quadrature against frequency, from the first port."""
    frequencies = np.setdiff1d(layout.asked.points("frequencies"), [0])
    value = layout.model.ppm(frequencies).value[:, :, 0]
    axes = figure.subplots()
    rows = np.flatnonzero(~np.isnan(value[0]))
    for colour, row in enumerate(rows[spread(len(rows), MOST_CURVES)]):
        name = literal(layout.model.names[row])
        style = {"color": f"C{colour}", "markersize": 4}
        axes.semilogx(frequencies, value[:, row].real, "o-", label=f" {name}, in-phase", **style)
        axes.semilogx(frequencies, value[:, row].imag, "o--", label=f" {name}, quadrature", **style)
    axes.legend() if len(rows) else remark(axes, "No coil has a primary field from the first port.")
    axes.set(
        xlabel="frequency (Hz)",
        ylabel="ppm of the primary",
        title=f"Secondary field of {literal(layout.model.names[0])}",
    )


def _is_upright_coil(port: Any) -> bool:
    if isinstance(port, Loop):
        *level, height = np.ptp(port.points, axis=0)
        return bool(height <= STEEPEST * min(level))
    return isinstance(port, MagneticDipole) and abs(port.direction[2]) == 1


def _last_change(waveform: str | Waveform | None) -> tuple[float, float]:
    """The size of the last rise or fall of the current, and its mean time."""
    if not isinstance(waveform, Waveform):
        return 1.0, 0.0
    changes = np.diff(waveform.currents)
    middles = np.convolve(waveform.times, [0.5, 0.5], "valid")
    changes, middles = changes[changes != 0], middles[changes != 0]
    if not len(changes):
        return 0.0, 0.0
    last = slice(max(np.flatnonzero(changes * changes[-1] < 0), default=-1) + 1, None)
    return float(changes[last].sum()), float(np.average(middles[last], weights=changes[last]))
