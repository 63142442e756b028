"""Many sources: reciprocity and groups, against one direct solve for them all."""

import functools
import warnings

import numpy as np
import pytest

import blockquad as bq
from blockquad.em.survey.couplings import fastest_couplings
from blockquad.em.survey.grouping import groups_of
from blockquad.grids.medium import MU0
from launch import on_running_ranks, slow
from plain_grids import direct_fields, direct_sweep

GRID = bq.Grid.padded([16, 7, 8], 20.0, 2, growth=2.5)
SIGMA = 10 ** np.random.default_rng(0).uniform(-2, -1, GRID.shape)
LAND = np.where(np.arange(8) < 4, SIGMA, 1e-8)
HERTZ = [300, 3000]
LINE = np.linspace(-100, 100, 36)
TOW = [bq.Wire([[x - 8, 3, -9], [x + 8, 3, -9]], current=2 + x / 100) for x in LINE[1:]]
TOW += [bq.MagneticDipole([0, 5, -5], "y", moment=7)]
SEABED = [bq.ElectricDipole([-30, -10, -20], "x"), bq.MagneticDipole([40, 10, -20], [30, 40])]
FLOWN, COILS = ([bq.MagneticDipole([x + dx, 0, 25], "z", moment=1) for x in LINE] for dx in (0, 8))
SURVEYS = {
    "towed": (SIGMA, TOW, SEABED, {"pole": "none"}),
    "towed under air": (LAND, TOW, SEABED, {}),
    "flown": (LAND, FLOWN, COILS, {}),
    "many of both": (LAND, TOW[:20], COILS[:18], {"couplings": "receivers"}),
    "more receivers": (SIGMA, TOW[:18], COILS[:19], {"couplings": "receivers", "pole": "none"}),
}


def survey(name, **options):
    sigma, ports, receivers, own = SURVEYS[name]
    return bq.reduce(bq.Maxwell3D(GRID, sigma), ports, receivers=receivers, **{"frequencies": HERTZ} | own | options)


def surveys(names):
    return {name: survey(name, rtol=1e-5) for name in names}


@functools.cache
def truth(name):
    sigma, ports, receivers, _ = SURVEYS[name]
    moments = [port.current * port.length if isinstance(port, bq.Wire) else port.moment or 1 for port in ports]
    operator = bq.Maxwell3D(GRID, sigma)
    return moments * direct_sweep(operator, 3 * [sigma], 2j * np.pi * np.array(HERTZ), ports, ports + receivers)


def check(model, name):
    found, exact = model.frequency_response(HERTZ), truth(name)
    is_given = ~np.isnan(found.value)
    assert (np.isfinite(found.entry_error) == is_given).all() and found.reason
    assert (np.abs(found.value - exact) <= found.entry_error)[is_given].all()
    assert (np.linalg.norm(np.nan_to_num(found.value - exact), 2, axis=(1, 2)) <= found.error).all()
    return found


MAIN = ["towed under air", "flown"]
OTHERS = [name for name in SURVEYS if name not in MAIN]


@pytest.mark.parametrize(
    ("ranks", "names"), [(1, MAIN + OTHERS), (2, MAIN), (3, MAIN), slow(2, OTHERS), slow(3, OTHERS)]
)
def test_the_couplings_that_are_given_are_right(ranks, names):
    for name, model in on_running_ranks(ranks, surveys, names)[0].items():
        found, count = check(model, name), len(SURVEYS[name][1])
        wanted = np.eye(count, dtype=bool) if name == "flown" else True
        assert model.converged and model.info["couplings"] == ("pairs" if name == "flown" else "receivers")
        assert np.isnan(found.value[:, :count]).all() and (~np.isnan(found.value[:, count:]) == wanted).all()
        assert (found.error <= 1e-5 * np.linalg.norm(np.nan_to_num(found.value), 2, axis=(1, 2))).all()
        assert any('couplings = "all"' in note for note in model.info["notes"])
        for steps in (1, model.steps // 2):
            check(model.truncated(steps), name)


@pytest.mark.parametrize("name", [slow("towed"), "flown"])
def test_transients_and_static_fields_are_those_of_one_block(name, tmp_path):
    survey(name, frequencies=None, times=[1e-4], entry_rtol=1e-4).save(tmp_path / "groups.h5")
    grouped, whole = bq.load(tmp_path / "groups.h5"), survey(name, frequencies=None, times=[1e-4], couplings="all")
    for ask in (
        lambda model: model.transient([1e-4]),
        lambda model: model.transient([0, 1e-4], "off"),
        lambda model: model.transient([[1e-4, 2e-4]], bq.Waveform([0, 1e-5], [1, 0]), secondary=True),
        lambda model: model.frequency_response([0, 1e4], secondary=True),
        lambda model: model.resolvent([5e4]),
    ):
        ours, theirs = ask(grouped), ask(whole)
        is_given = ~np.isnan(ours.value)
        assert (np.abs(ours.value - theirs.value) <= ours.entry_error + theirs.entry_error)[is_given].all()
        assert np.median((ours.entry_error / (np.abs(ours.value) + 1e-300))[-1][is_given[-1]]) < 1e-2
    with pytest.raises(bq.InputError, match='couplings = "all"'):
        grouped.export(tmp_path / "model.npz")


def interrupted(name, path, steps):
    seen = []
    with pytest.warns(bq.AccuracyWarning, match="a signal"):
        return survey(
            name, output=path, progress=lambda at, _: seen.append(at), stop=lambda: max(seen, default=0) >= steps
        )


def resumed(name, path, rtol):
    return survey(name, output=path, resume=True, rtol=rtol)


@pytest.mark.parametrize("name", ["flown", slow("more receivers")])
def test_a_checkpoint_keeps_the_groups_that_are_done(name, tmp_path):
    path, steps = str(tmp_path / "line.h5"), survey(name).steps
    early = on_running_ranks(2, interrupted, name, path, int(0.4 * steps))[0]
    assert not early.converged and np.isinf(check(early, name).error).all()
    seen = []
    model = survey(name, output=path, resume=True, progress=lambda at, _: seen.append(at))
    assert model.converged and min(seen) >= early.steps and abs(model.steps - steps) <= 2
    finer = on_running_ranks(3, resumed, name, path, 1e-7)[0]
    assert finer.converged and check(finer, name).error.max() < check(model, name).error.max()
    with pytest.raises(bq.InputError, match="differs in its couplings"):
        survey(name, output=path, resume=True, couplings="all")


def test_what_auto_stands_for():
    land, deep = bq.Maxwell3D(GRID, LAND), [bq.MagneticDipole([x, 0, -35], "z") for x in LINE]
    assert fastest_couplings(land, TOW[:32], SEABED) == "all"
    assert fastest_couplings(land, TOW, []) == "all"
    assert fastest_couplings(land, deep, [bq.MagneticDipole([x, 9, -35], "z") for x in LINE]) == "all"  # two wells
    assert fastest_couplings(land, 2 * TOW, 3 * COILS) == "receivers"
    assert survey("towed", frequencies=None, shifts=[1 / MU0]).info["couplings"] == "all"


def unit_coils(**options):
    """Nothing here says that it is a field survey."""
    coils = [bq.MagneticDipole([x, 0, -5], "z") for x in LINE]
    return bq.reduce(bq.Maxwell3D(GRID, SIGMA), coils, receivers=SEABED, frequencies=HERTZ, rtol=1e-4, **options), coils


def test_unit_sources_get_every_entry_however_many_they_are():
    model, coils = unit_coils()
    operator = bq.Maxwell3D(GRID, SIGMA)
    exact = [direct_fields(operator, 3 * [SIGMA], 2j * np.pi * f, coils, coils + SEABED) for f in HERTZ]
    found = model.frequency_response(HERTZ)
    assert (np.abs(found.value - exact) <= found.entry_error).all() and np.isfinite(found.entry_error).all()
    assert any('couplings = "receivers" is far faster' in note for note in model.info["notes"])


def test_auto_goes_on_with_the_groups_of_a_checkpoint(tmp_path):
    first = unit_coils(couplings="receivers", output=tmp_path / "line.h5", resume=True)[0]
    again = unit_coils(output=tmp_path / "line.h5", resume=True)[0]
    assert again.info["couplings"] == "receivers" and again.steps == first.steps


def test_a_nan_that_the_caller_did_not_choose_comes_with_its_remedy(tmp_path):
    survey("towed", rtol=1e-3, output=tmp_path / "line.h5")
    model = bq.load(tmp_path / "line.h5")
    for ask in (lambda: model.frequency_response(HERTZ), lambda: model.resolvent([1e3]), lambda: model.exp([1e-4])):
        with pytest.warns(bq.AccuracyWarning, match='couplings = "all"'):
            ask()
    chosen = survey("towed", rtol=1e-3, couplings="receivers")
    with warnings.catch_warnings(action="error"):
        chosen.frequency_response(HERTZ)


@pytest.mark.parametrize("by_source", [False, True])
def test_pairs_are_found_in_either_order(by_source):
    offsets = [(x, dx) for x in LINE for dx in (8, 30)] if by_source else [(x, dx) for dx in (8, 30) for x in LINE]
    coils = [coil for x, dx in offsets for coil in bq.MagneticDipole.triaxial([x + dx, 0, 25])]
    entries = np.hstack([group.entries() for group in groups_of("pairs", FLOWN, coils)])
    gaps = [coils[row - len(FLOWN)].at[0] - FLOWN[column].at[0] for row, column in entries.T]
    assert len(gaps) == len(coils) and set(np.round(gaps, 9)) == {8, 30}


def test_refusals():
    with pytest.raises(bq.InputError, match="there are 2 for 36"):
        survey("towed", couplings="pairs")
    with pytest.raises(bq.InputError, match="needs a Maxwell problem"):
        bq.reduce([[1.0]], [1], shifts=[1], couplings="pairs")
    with pytest.raises(bq.InputError, match="needs receivers"):
        bq.reduce(bq.Maxwell3D(GRID, SIGMA), TOW, frequencies=HERTZ, couplings="receivers")
    with pytest.raises(bq.InputError, match="fields need all the ports"):
        bq.fields(bq.Maxwell3D(GRID, SIGMA), TOW, receivers=SEABED, frequencies=HERTZ, couplings="receivers")
