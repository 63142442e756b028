"""Maxwell results in the forms that geophysicists read: a sounding, a profile along a line, and a well log."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from blockquad.errors import InputError
from blockquad.operators.grids.ports import Loop, MagneticDipole
from blockquad.plots.canvas import literal
from blockquad.plots.sweeps import spread
from blockquad.problem.file import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from blockquad.model import Model

MOST_CURVES = 8
UNITS = {"magnetic": "A/m", "electric": "V/m"}
MOMENTS = {"magnetic": "A·m²", "electric": "A·m"}
SYMBOLS = {"magnetic": "H", "electric": "E"}


def applies(problem: Problem) -> bool:
    """Whether the problem is a survey that `draw` has a form for."""
    return _form(problem) is not None


def draw(figure: Figure, model: Model, problem: Problem) -> None:
    """Fill an empty figure. The problem needs no grid."""
    form = _form(problem)
    if form is None:
        raise InputError(
            f"{problem.source}: a survey plot needs a maxwell3d problem with times, "
            "or with frequencies and a line of receivers or of tri-axial tools"
        )
    form(figure, model, problem)
    for axes in figure.axes:
        axes.grid(alpha=0.3)


def _form(problem: Problem) -> Callable[[Figure, Model, Problem], None] | None:
    if problem.kind != "maxwell3d":
        return None
    has_frequencies = problem.settings.points("frequencies").any()
    if has_frequencies and _is_well(problem.ports):
        return _log
    if has_frequencies and len({tuple(_middle(port)) for port in _line(problem).values()}) >= 3:
        return _profile
    return _sounding if problem.settings.points("times").any() else None


def _middle(port: Any) -> np.ndarray:
    return np.mean(port.points, axis=0)


def _is_upright_coil(port: Any) -> bool:
    if isinstance(port, Loop):
        return len({z for _, _, z in port.points}) == 1
    return isinstance(port, MagneticDipole) and abs(port.direction[2]) == 1


def _sounding(figure: Figure, model: Model, problem: Problem) -> None:
    """The decay from the first port to the others and, between upright coils, the late-time apparent resistivity."""
    ports, waveform = problem.ports + problem.receivers, problem.settings.waveform or "impulse"
    times = np.setdiff1d(problem.settings.points("times"), [0])
    rows = [1 + index for index in spread(len(ports) - 1, MOST_CURVES).tolist()] or [0]
    coils = [row for row in rows if waveform == "impulse" and _is_upright_coil(ports[0]) & _is_upright_coil(ports[row])]
    response = model.transient(times, waveform=waveform)
    decay, *others = figure.subplots(1, 2 if coils else 1, squeeze=False)[0]
    for colour, row in enumerate(rows):
        value, style = response.value[:, row, 0], {"color": f"C{colour}", "markersize": 4}
        decay.loglog(times, np.abs(value), "o-", label=" " + literal(model.names[row]), **style)
        decay.loglog(times[value < 0], -value[value < 0], "o", markerfacecolor="white", **style)
        decay.loglog(times, response.entry_error[:, row, 0], ":", **style)
        if row in coils:
            conductivity = np.pi / problem.mu * (20 * times**2.5 * np.abs(value)) ** (2 / 3)
            others[0].loglog(times, 1 / conductivity, "o-", **style)
            others[0].set(xlabel="time (s)", ylabel="apparent resistivity (Ω·m)", title="Late-time approximation")
    decay.plot([], [], ":", color="grey", label=" solver's error")
    kinds = sorted({ports[row].kind for row in rows})
    template = "|d{}/dt| ({}/s)" if waveform == "impulse" else "|{}| ({})"
    quantity = ", ".join(template.format(SYMBOLS[kind], UNITS[kind]) for kind in kinds)
    decay.set(xlabel="time (s)", ylabel=f"{quantity} per {MOMENTS[ports[0].kind]}")
    decay.legend(title="open markers are negative")
    title = "Impulse response" if waveform == "impulse" else f"Switch-{waveform} response"
    decay.set_title(f"{title} of {literal(model.names[0])}")


def _line(problem: Problem) -> dict[int, Any]:
    """By their rows, the passive receivers that measure the same component as the first."""
    components = [(port.kind, getattr(port, "direction", None)) for port in problem.receivers]
    chosen = [index for index, component in enumerate(components) if component == components[0]]
    return {len(problem.ports) + index: problem.receivers[index] for index in chosen}


def _profile(figure: Figure, model: Model, problem: Problem) -> None:
    """Amplitude and phase against the signed offset from the first port."""
    line, source = _line(problem), problem.ports[0]
    positions = np.array([_middle(port) for port in line.values()])
    heading = np.linalg.svd(positions - positions.mean(axis=0), full_matrices=False)[2][0]
    offsets = (positions - _middle(source)) @ heading * np.sign(heading[np.abs(heading).argmax()])
    order = np.argsort(offsets)
    rows, offsets = np.array(list(line))[order], offsets[order]
    frequencies = problem.settings.points("frequencies")
    frequencies = frequencies[spread(len(frequencies), MOST_CURVES)]
    response = model.frequency_response(frequencies)
    amplitude, phase = figure.subplots(2, 1, sharex=True)
    for k, frequency in enumerate(frequencies):
        style = {"color": f"C{k}", "markersize": 3}
        # Each side runs outwards from the source, which is the order in which to unwrap the phase.
        for side in (np.flatnonzero(offsets < 0)[::-1], np.flatnonzero(offsets >= 0)):
            value = response.value[k, rows[side], 0]
            amplitude.semilogy(offsets[side], np.abs(value), "o-", **style)
            amplitude.semilogy(offsets[side], response.entry_error[k, rows[side], 0], ":", **style)
            phase.plot(offsets[side], np.degrees(np.unwrap(np.angle(value))), "o-", **style)
        amplitude.plot([], [], "o-", label=f"{frequency:.4g} Hz", **style)
    amplitude.plot([], [], ":", color="grey", label="solver's error")
    kind = problem.receivers[0].kind
    amplitude.set_ylabel(f"|{SYMBOLS[kind]}| ({UNITS[kind]}) per {MOMENTS[source.kind]}")
    amplitude.set_title(f"Amplitude and phase against offset from {literal(model.names[0])}")
    amplitude.legend()
    phase.set(xlabel="offset (m)", ylabel="phase (degrees)")


def _is_well(ports: tuple[Any, ...]) -> bool:
    """Whether the ports are three or more tri-axial magnetic tools, evenly spaced along their own axis."""
    if len(ports) < 9 or len(ports) % 3 or not all(isinstance(port, MagneticDipole) for port in ports):
        return False
    axis, stations = ports[2].direction, np.array([port.at for port in ports[::3]])
    tools = [port for at in stations for port in MagneticDipole.triaxial(at, axis)]
    if not all(a.at == b.at and np.allclose(a.direction, b.direction) for a, b in zip(ports, tools, strict=True)):
        return False
    gaps = np.diff(stations, axis=0)
    spacing = gaps[0] @ axis
    return bool(spacing and np.allclose(gaps, spacing * np.array(axis), rtol=0, atol=0.01 * abs(spacing)))


def _log(figure: Figure, model: Model, problem: Problem) -> None:
    """Apparent conductivities against depth at the first frequency, for the tool that neighbouring stations form."""
    stations, frequency = (
        np.array([port.at for port in problem.ports[::3]]),
        next(filter(None, problem.settings.points("frequencies"))),
    )
    spacing = float(np.linalg.norm(stations[1] - stations[0]))
    response = model.frequency_response([frequency])
    distance = spacing * (np.arange(len(stations) - 1) + 0.5)
    first = 3 * np.arange(len(stations) - 1)

    def curve(track: Axes, coupling: str) -> None:
        receiver, source = ("xyz".index(letter) for letter in coupling)
        entries = (0, first + 3 + receiver, first + source)
        # At a low induction number, Im H = −ωμσ/(4πL) for coaxial coils, and half of that for coplanar ones.
        factor = (4 if coupling == "zz" else 8) * np.pi * spacing / (2 * np.pi * frequency * problem.mu)
        value, error = -factor * response.value[entries].imag, factor * response.entry_error[entries]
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
