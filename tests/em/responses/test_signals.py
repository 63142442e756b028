"""Waveforms and gates on diagonal matrices, whose answers are known to the last digit."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import blockquad as bq
from blockquad.em.responses.conversion import UnitConversion
from blockquad.em.responses.request import Request
from blockquad.model import reduction_of
from plain_signals import modal_fields

ELECTRIC = np.array([False, True, False, True])


def random_waveform(random):
    """Ramps, jumps and rests of very different lengths, and gates before, among and after them."""
    steps = 10 ** random.uniform(-4, 0, random.integers(1, 6))
    times = np.cumsum([random.uniform(-1, 0), *(steps * (random.random(len(steps)) > 0.2))])
    currents = random.choice([0, 1, -0.3, 0.7], len(times))
    currents[random.integers(len(times))] = 1
    hertz = random.uniform(0.1, 0.49) / (np.ptp(times) + 0.01) if random.random() < 0.4 else None
    opens = np.append(
        times[-1] + 10 ** random.uniform(-4, 1, 2), [random.uniform(times[0] - 0.1, times[-1]), times[-1]]
    )
    widths = 10 ** random.uniform(-5, 0, 4) * (random.random(4) > 0.3)
    return bq.Waveform(times, currents, base_frequency=hertz), np.column_stack([opens, opens + widths])


def spectrum(random, decades):
    rates = np.append([0, 0], 10 ** random.uniform(-2, decades - 2, 14))
    amplitudes = random.standard_normal((len(rates), 4)) * np.sqrt(np.maximum(rates, 1))[:, None] ** ~ELECTRIC
    amplitudes[:2, ~ELECTRIC] = 0
    steady = bq.Waveform([0, 1], [1, 1])
    static, terms = (
        modal_fields(steady, [[2, 2]], rates, one, ELECTRIC, 2)[0] for one in (amplitudes, abs(amplitudes))
    )
    return rates, amplitudes, UnitConversion(1.0, ELECTRIC, static, 4e-16 * np.abs(terms))


@pytest.mark.slow
@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.booleans(), st.booleans(), st.sampled_from([None, 1.0, 300.0]))
def test_bounds_hold_at_every_step_down_to_the_floor(seed, derivative, secondary, pole):
    assert_bounds_hold_at_every_step(seed, derivative, secondary, pole)


@pytest.mark.parametrize(
    ("seed", "derivative", "secondary", "pole"),
    [(0, False, False, None), (1, True, True, None), (2, True, False, 1.0), (3, False, True, 300.0)]
    + [(815904, True, True, None)],  # Its third gate closes within a steep ramp, several half cycles away.
)
def test_bounds_hold_for_each_kind_of_question(seed, derivative, secondary, pole):
    assert_bounds_hold_at_every_step(seed, derivative, secondary, pole)


@pytest.mark.parametrize("seed", range(4))
def test_bounds_hold_just_after_a_corner_of_a_distant_half_cycle(seed):
    """The lag is then a small difference of large times."""

    def near_corners(random):
        waveform = bq.Waveform([-0.0103, -0.0101, 0.0012, 0.0013], [0, 1, 0.9, 0], base_frequency=23.7)
        corners = np.array(waveform.times) + random.integers(-90, 90, 4) * 0.5 / waveform.base_frequency
        closes = corners + 10 ** random.uniform(-7, -4, 4)
        return waveform, np.column_stack([closes - [0, 1e-3, 0, 1e-5], closes])

    assert_bounds_hold_at_every_step(seed, True, seed > 1, [None, 300.0][seed % 2], near_corners)


def assert_bounds_hold_at_every_step(seed, derivative, secondary, pole, make_waveform=random_waveform):
    random = np.random.default_rng(seed)
    waveform, gates = make_waveform(random)
    rates, amplitudes, medium = spectrum(random, 12 if pole else 5)
    model = bq.reduce(np.diag(rates), amplitudes[:, :2], receivers=amplitudes[:, 2:], steps=12, pole=pole or "none")
    options = {"derivative": derivative, "secondary": secondary}
    [query] = Request(times=gates, waveform=waveform, **options).queries(medium)
    truth = modal_fields(waveform, gates, rates, amplitudes, ELECTRIC, 2, **options)
    for steps in {1, 3, 6, model.steps}:
        found = reduction_of(model).truncated(min(steps, model.steps)).answer(query)
        assert np.isfinite(found.error).all()
        assert (np.abs(found.centre - truth) <= found.entry_error).all()
        assert (np.linalg.norm(found.centre - truth, 2, axis=(1, 2)) <= found.error).all()


def test_a_short_ramp_costs_late_gates_no_digits():
    """Its two corners cancel to a millionth, and so would the bounds of two separate responses."""
    rates, amplitudes, medium = spectrum(np.random.default_rng(1), 4)
    reduction = reduction_of(bq.reduce(np.diag(rates), amplitudes[:, :2], receivers=amplitudes[:, 2:], steps=5))
    [ramp] = Request(times=[[1, 1 + 1e-6]], waveform=bq.Waveform([-1e-6, 0], [1, 0])).queries(medium)
    [step] = Request(times=[1], waveform="off").queries(medium)
    ramp, step = reduction.answer(ramp), reduction.answer(step)
    assert (ramp.entry_error < 10 * step.entry_error).all()
    assert (np.abs(ramp.centre - step.centre) < ramp.entry_error + step.entry_error + 1e-5).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bq.Waveform([0, 1], [1]), "a current for each"),
        (lambda: bq.Waveform([0, 2, 1], [0, 1, 0]), "must ascend, but 1 follows 2"),
        (lambda: bq.Waveform([0, 1], [0, 0]), "all zero"),
        (lambda: bq.Waveform([0, np.nan], [0, 1]), "finite numbers"),
        (lambda: bq.Waveform([0, 1], [1, 0], base_frequency=1), "half a cycle at 1 Hz is 0.5 s"),
        (lambda: bq.Waveform([0, 1], [1, 0], base_frequency=0), "positive number"),
        (lambda: Request(times=[[2, 1]]), "opens at 2 and closes at 1"),
        (lambda: Request(times=[[1, 2, 3]]), r"gates \[open, close\]"),
        (lambda: Request(times=[[1, 2], [3]]), r"gates \[open, close\]"),
        (lambda: Request(times=[-1], waveform="off"), "positive or 0"),
        (lambda: bq.reduce([[1.0]], [1], times=[[1, 2]]), "need a Maxwell problem"),
        (lambda: bq.reduce([[1.0]], [1], frequencies=[1], secondary=True), "needs a Maxwell problem"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(bq.InputError, match=message):
        make()
