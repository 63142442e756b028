"""Which of the forms that geophysicists read suits a Maxwell result."""

from __future__ import annotations

from collections.abc import Callable

from matplotlib.figure import Figure

from blockquad.em.survey.pairs import are_moving_coils, stations
from blockquad.plots import lines, soundings, well
from blockquad.plots.layout import Layout

Form = Callable[[Figure, Layout], None]


def form_of(layout: Layout) -> Form | None:
    has_frequencies, has_times = (layout.asked.points(kind).max(initial=0) > 0 for kind in ("frequencies", "times"))
    if has_frequencies and well.is_well(layout.ports):
        return well.log
    is_flown = are_moving_coils(layout.ports, layout.receivers) and stations(layout.ports)[-1] >= 2
    if has_frequencies and is_flown:
        return lines.flown_frequencies
    if has_frequencies and lines.fixed_and_line(layout):
        return lines.against_offset
    if has_times:
        return lines.flown_times if is_flown else soundings.decay
    return soundings.spectrum if has_frequencies and layout.asked.secondary else None


def draw(figure: Figure, layout: Layout, form: Form) -> None:
    """Fill an empty figure."""
    form(figure, layout)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
