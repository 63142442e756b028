"""What a waveform does to one mode, x′ = −λx + I, stepped through its points in 600 bits."""

import numpy as np
from flint import arb, ctx


def _advanced(state, rate, current, slope, span):
    """x and ∫x after a straight part."""
    x, area = state
    offset = current / rate - slope / rate**2
    decay = (-rate * span).exp()
    area += offset * span + slope * span**2 / (2 * rate) + (x - offset) * (1 - decay) / rate
    return (offset + slope * span / rate + (x - offset) * decay).mid(), area.mid()


def _until(points, x, rate, time):
    """∫x, x, x′, x″ and then ∫I, I and I′ just before this time."""
    state, charge = (x, arb(0)), arb(0)
    for (start, current), (end, following) in zip(points, points[1:], strict=False):
        if end > start:
            slope, span = (following - current) / (end - start), (end if end < time else time) - start
            state, charge = _advanced(state, rate, current, slope, span), charge + (current + slope * span / 2) * span
            if not end < time:
                now = current + slope * span
                return [
                    state[1],
                    state[0],
                    now - rate * state[0],
                    slope - rate * (now - rate * state[0]),
                    charge,
                    now,
                    slope,
                ]
    raise AssertionError


def mode_response(waveform, rate, gates):
    """Gates × 5: the means of x, x′ and x″, and of x and x′ less their static parts. With λ = 0, x starts from 0."""
    with ctx.workprec(600):
        times, currents = ([arb(x) for x in part] for part in (waveform.times, waveform.currents))
        own, reach = arb(rate or 1e-40), arb(2 * np.abs(np.append(gates, waveform.times)).max() + 1e-30)
        if waveform.base_frequency is None:
            points = list(zip([-reach, *times, reach], [currents[0], *currents, currents[-1]], strict=True))
            start = currents[0] / own if rate else arb(0)
        else:
            half = arb(0.5 / waveform.base_frequency)
            pulse = list(zip([*times, times[0] + half], [*currents, currents[-1]], strict=True))
            start = -_until(pulse, arb(0), own, pulse[-1][0])[1] / (1 + (-own * half).exp())
            first, last = (
                int(np.floor((end - waveform.times[0]) / float(half))) for end in (np.min(gates), np.max(gates))
            )
            points = [(t + n * half, (-1) ** (n % 2) * i) for n in range(first - 1, last + 2) for t, i in pulse]
            start *= (-1) ** ((first - 1) % 2)
        found = []
        for opens, closes in gates:
            early, late = (_until(points, start, own, arb(float(end))) for end in (opens, closes))
            width = arb(float(closes)) - arb(float(opens))
            means = [(b - a) / width for a, b in zip(early, late, strict=True)] if closes > opens else late[1:]
            found.append([*map(float, [*means[:3], means[0] - means[4] / own, means[1] - means[5] / own])])
    return np.where(np.abs(found) < 1e-30, 0, found)


def modal_fields(waveform, gates, rates, amplitudes, electric, ports, *, mu=1.0, derivative=False, secondary=False):
    """Gates × receivers × sources in SI, from each mode's rate and its amplitude at each port and receiver."""
    responses = np.array([mode_response(waveform, rate, gates) for rate in rates], np.longdouble)
    residues = amplitudes[:, :, None].astype(np.longdouble) * amplitudes[:, None, :ports]
    fields = np.einsum("mkr,mrp->krp", responses[:, :, derivative + electric.astype(int)], residues)
    if secondary:
        less = np.einsum("mk,mrp->krp", responses[:, :, 3 + derivative], residues)
        fields = np.where(np.outer(~electric, ~electric[:ports]), less, fields)
    return (fields * np.outer(np.where(electric, -np.sqrt(mu), 1), np.where(electric[:ports], mu**-0.5, 1))).astype(
        float
    )
