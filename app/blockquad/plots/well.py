"""A tri-axial induction log."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from blockquad.em.survey.ports import MagneticDipole
from blockquad.plots.layout import Layout


def is_well(ports: Sequence[Any]) -> bool:
    """Whether the ports are three or more tri-axial magnetic tools, evenly spaced along their own axis."""
    if len(ports) < 9 or len(ports) % 3 or not all(isinstance(port, MagneticDipole) for port in ports):
        return False
    axis = ports[2].direction
    stations = np.array([port.at for port in ports[::3]])
    tools = [port for at in stations for port in MagneticDipole.triaxial(at, axis)]
    if not all(a.at == b.at and np.allclose(a.direction, b.direction) for a, b in zip(ports, tools, strict=True)):
        return False
    gaps = np.diff(stations, axis=0)
    spacing = gaps[0] @ axis
    return bool(spacing and np.allclose(gaps, spacing * np.array(axis), rtol=0, atol=0.01 * abs(spacing)))


def log(figure: Figure, layout: Layout) -> None:
    """Apparent conductivities against depth at the first frequency, for the tool that neighbouring stations form."""
    stations = np.array([port.at for port in layout.ports[::3]])
    frequency = next(filter(None, layout.asked.points("frequencies")))
    spacing = float(np.linalg.norm(stations[1] - stations[0]))
    response = layout.at_frequencies([frequency])
    distance = spacing * (np.arange(len(stations) - 1) + 0.5)
    first = 3 * np.arange(len(stations) - 1)

    def curve(track: Axes, coupling: str) -> None:
        receiver, source = ("xyz".index(letter) for letter in coupling)
        entries = (0, first + 3 + receiver, first + source)
        # At a low induction number, Im H = −ωμσ/(4πL) for coaxial coils, and half of that for coplanar ones.
        factor = (4 if coupling == "zz" else 8) * np.pi * spacing / (2 * np.pi * frequency * layout.mu)
        value = -factor * response.value[entries].imag
        error = factor * response.entry_error[entries]
        track.errorbar(value, distance, xerr=np.where(np.isfinite(error), error, 0), fmt="o-", ms=4, label=coupling)

    tracks = figure.subplots(1, 2, sharey=True)
    for track, couplings in zip(tracks, (["xx", "yy", "zz"], ["xz", "zx"]), strict=True):
        for coupling in couplings:
            curve(track, coupling)
        track.set_xlabel("apparent conductivity (S/m)")
        track.legend(title="receiver, source")
    tracks[0].set(ylabel="measured depth from the first station (m)", title="Direct couplings")
    tracks[0].invert_yaxis()
    tracks[1].set_title("Cross-couplings")
    if abs(slope := (stations[1, 2] - stations[0, 2]) / spacing) > 1e-3:
        top = stations[0, 2]
        tracks[1].secondary_yaxis(
            "right", functions=(lambda d: top + slope * d, lambda z: (z - top) / slope)
        ).set_ylabel("z (m)")
    figure.suptitle(f"Tri-axial induction log: {spacing:.3g} m spacing, {frequency:,.6g} Hz")
