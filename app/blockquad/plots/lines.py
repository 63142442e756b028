"""Profiles: a line of receivers or of sources against offset, and coils that move together along a line."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from blockquad.em.survey.pairs import pairs
from blockquad.grids.ports import middle
from blockquad.plots.canvas import literal
from blockquad.plots.layout import MOST_CURVES, Layout, alike, along_line
from blockquad.plots.sweeps import spread


def fixed_and_line(layout: Layout) -> tuple[int, list[int]] | None:
    """By their places among the names: the first source and a line of receivers, or the first receiver and a tow."""
    everyone = [*layout.ports, *layout.receivers]
    count = len(layout.ports)
    options = [(0, [count + at for at in alike(layout.receivers)]), (count, alike(layout.ports))]
    sizes = [len({tuple(middle(everyone[at])) for at in line}) for _, line in options]
    return options[int(np.argmax(sizes))] if layout.receivers and max(sizes) >= 3 else None


def against_offset(figure: Figure, layout: Layout) -> None:
    """Amplitude and phase against the signed offset."""
    everyone = [*layout.ports, *layout.receivers]
    found = fixed_and_line(layout)
    assert found is not None
    fixed, line = found
    offsets = along_line([everyone[at] for at in line], middle(everyone[fixed]))
    places = np.array(line)[np.argsort(offsets)]
    offsets = np.sort(offsets)
    rows, columns = np.broadcast_arrays(fixed, places) if fixed else np.broadcast_arrays(places, fixed)
    frequencies = _some(layout.asked.points("frequencies"))
    response = layout.at_frequencies(frequencies)
    amplitude, phase = figure.subplots(2, 1, sharex=True)
    for k, frequency in enumerate(frequencies):
        style = {"color": f"C{k}", "markersize": 3}
        # Each side runs outwards from the source, which is the order in which to unwrap the phase.
        for side in (np.flatnonzero(offsets < 0)[::-1], np.flatnonzero(offsets >= 0)):
            value = response.value[k, rows[side], columns[side]]
            amplitude.semilogy(offsets[side], np.abs(value), "o-", **style)
            amplitude.semilogy(offsets[side], response.entry_error[k, rows[side], columns[side]], ":", **style)
            phase.plot(offsets[side], np.degrees(np.unwrap(np.angle(value))), "o-", **style)
        amplitude.plot([], [], "o-", label=f"{frequency:.4g} Hz", **style)
    amplitude.plot([], [], ":", color="grey", label="solver's error")
    amplitude.set_ylabel(layout.quantity(layout.receivers[:1], layout.ports[0]))
    amplitude.set_title(f"Amplitude and phase against offset from {literal(layout.model.names[fixed])}")
    amplitude.legend()
    phase.set(xlabel="offset (m)", ylabel="phase (degrees)")


def flown_frequencies(figure: Figure, layout: Layout) -> None:
    """In-phase and quadrature along the line."""
    frequencies = _some(np.setdiff1d(layout.asked.points("frequencies"), [0]))
    ppm = layout.model.ppm(frequencies)
    panels = figure.subplots(2, 1, sharex=True)
    distances, rows, columns = _flight(layout, ~np.isnan(ppm.value[0]))
    for k, frequency in enumerate(frequencies):
        value = ppm.value[k, rows, columns]
        error = np.nan_to_num(ppm.entry_error[k, rows, columns], posinf=0)
        for axes, part in zip(panels, (value.real, value.imag), strict=True):
            axes.errorbar(distances, part, error, fmt="o-", markersize=3, label=f"{frequency:,.6g} Hz")
    panels[0].set(ylabel="in-phase (ppm)", title="Secondary field along the line")
    panels[1].set(xlabel="distance along the line (m)", ylabel="quadrature (ppm)")
    panels[0].legend(loc="center left", bbox_to_anchor=(1, 0.5))


def flown_times(figure: Figure, layout: Layout) -> None:
    (query, response, _) = layout.at_times()
    axes = figure.subplots()
    distances, rows, columns = _flight(layout, ~np.isnan(response.value[0]))
    for k in np.argsort(query.points)[spread(len(query.points), MOST_CURVES)]:
        value = response.value[k, rows, columns]
        [line] = axes.semilogy(distances, np.abs(value), "o-", markersize=3, label=f"{query.points[k]:.3g} s")
        axes.semilogy(
            distances[value < 0], -value[value < 0], "o", color=line.get_color(), markerfacecolor="white", ms=3
        )
    quantity = layout.quantity(layout.receivers, layout.ports[0], layout.asked.time_derivatives)
    axes.set(xlabel="distance along the line (m)", ylabel=quantity, title="Transients along the line")
    axes.legend(title="open markers\nare negative", loc="center left", bbox_to_anchor=(1, 0.5))


def _some(frequencies: np.ndarray) -> np.ndarray:
    return frequencies[spread(len(frequencies), MOST_CURVES)]


def _flight(layout: Layout, is_given: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distances, rows and columns of the pairs that are oriented like the first, as they were flown."""
    owned = pairs(layout.ports, layout.receivers)
    count = len(layout.ports)
    assert owned is not None
    found: dict[Any, dict[int, int]] = {}
    for column, row in np.argwhere((owned & is_given[count:]).T).tolist():
        directions = (getattr(port, "direction", None) for port in (layout.ports[column], layout.receivers[row]))
        found.setdefault(tuple(directions), {}).setdefault(column, count + row)
    columns, rows = np.array([*next(iter(found.values()), {}).items()], int).reshape(-1, 2).T
    positions = np.reshape([middle(layout.ports[column])[:2] for column in columns], (-1, 2))
    return np.cumsum(np.linalg.norm(np.diff(positions, axis=0, prepend=positions[:1]), axis=1)), rows, columns
