"""Exported models, evaluated by scipy.signal or by hand, against our Gauss values and a dense solve."""

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse

import blockquad as bq
from blockquad.cli.main import main
from blockquad.quadrature import realisation
from references import transfer

SIZE = 40
OMEGAS = np.array([0.03, 0.4, 5.0])
STIFFNESS = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (SIZE, SIZE)).tocsr()
MASS = scipy.sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (SIZE, SIZE)).tocsr() / 6
PORTS, RECEIVERS = np.split(np.random.default_rng(5).normal(size=(SIZE, 5)), [2], axis=1)
CASES = {
    "plain": {},
    "pole": {"pole": 0.5},
    "mass": {"mass": MASS},
    "diagonal mass": {"mass": np.linspace(1, 3, SIZE)},
    "enriched": {"enrich": 2},
    "passive": {"receivers": RECEIVERS},
    "equal ports": {"B": PORTS[:, [0, 1, 0]]},
    "late deflation": {"B": np.column_stack([PORTS[:, 0], STIFFNESS @ STIFFNESS @ PORTS[:, 0]])},
    "everything": {"B": PORTS[:, [0, 1, 0]], "mass": MASS, "pole": 0.5, "enrich": 1, "receivers": RECEIVERS},
}
DEFLATED = ("equal ports", "late deflation", "everything")


def reduced(case, steps=4):
    return bq.reduce(STIFFNESS, **{"B": PORTS} | CASES[case], steps=steps)


def exported(model, folder, name, *flags):
    model.save(folder / "model.h5")
    assert main(["export", str(folder / "model.h5"), "-o", str(folder / name), *flags]) == 0
    return scipy.io.loadmat(folder / name) if name.endswith(".mat") else dict(np.load(folder / name))


def assert_close(found, wanted, rtol=1e-9):
    assert found.shape == wanted.shape
    assert np.abs(found - wanted).max() <= rtol * np.abs(wanted).max()


@pytest.mark.parametrize("ending", [".npz", ".mat"])
@pytest.mark.parametrize("case", CASES)
def test_scipy_signal_evaluates_the_state_space_to_the_gauss_rule(case, ending, tmp_path):
    model = reduced(case)
    system = scipy.signal.StateSpace(*(exported(model, tmp_path, "out" + ending)[name] for name in "ABCD"))
    gauss = model.resolvent(1j * OMEGAS).gauss
    for source in range(system.inputs):
        numerators, denominator = scipy.signal.ss2tf(system.A, system.B, system.C, system.D, input=source)
        found = np.array([scipy.signal.freqs(numerator, denominator, OMEGAS)[1] for numerator in numerators])
        assert_close(found.T, gauss[:, :, source], 1e-7)
    _, impulse, _ = scipy.signal.lsim(system, None, [0, 0.5, 1], X0=system.B[:, 0])
    assert_close(impulse[1:], model.exp([0.5, 1]).gauss[:, :, 0], 1e-5)


@pytest.mark.parametrize("case", CASES)
def test_poles_and_residues_sum_to_the_gauss_rule(case, tmp_path):
    model, shifts = reduced(case, 8), np.array([0.01, 0.3j, -1 + 2j])
    arrays = exported(model, tmp_path, "out.npz", "--form", "poles")
    assert (arrays["poles"] <= 0).all() and (np.diff(arrays["poles"]) <= 0).all()
    found = np.tensordot(1 / (shifts[:, None] - arrays["poles"]), arrays["residues"], axes=1)
    assert_close(found, model.resolvent(shifts).gauss)


@pytest.mark.parametrize("case", [case for case in CASES if case not in DEFLATED])
def test_the_s_fraction_of_the_parameters_is_the_gauss_rule(case, tmp_path):
    model, shift = reduced(case), 0.2 + 0.1j
    arrays = exported(model, tmp_path, "out.mat", "--form", "stieltjes")
    fraction = 0
    for gamma, gamma_hat in zip(arrays["gamma"][::-1], arrays["gamma_hat"][::-1], strict=True):
        fraction = np.linalg.inv(shift * gamma_hat + np.linalg.inv(gamma + fraction))
    assert_close(fraction[:2, :2], model.resolvent([shift]).gauss[0, :2])
    assert len(arrays["outputs"]) == 2


def test_a_converged_export_is_the_users_own_system(tmp_path):
    a, b, c, d = (exported(reduced("everything", 40), tmp_path, "out.npz")[name] for name in "ABCD")
    found = np.array([c @ np.linalg.solve(1j * omega * np.eye(len(a)) - a, b) + d for omega in OMEGAS])
    assert_close(found, transfer(STIFFNESS, PORTS[:, [0, 1, 0]], 1j * OMEGAS, mass=MASS, receivers=RECEIVERS))


def test_steps_truncates(tmp_path):
    found = exported(reduced("plain", 9), tmp_path, "out.npz", "--steps", "3")
    assert_close(found["A"], exported(reduced("plain", 3), tmp_path, "short.npz")["A"])


def test_names_and_the_conversion_to_fields(tmp_path):
    operator = bq.Maxwell3D(bq.Grid.padded([6, 6, 6], 10.0), 0.1)
    ports = [bq.MagneticDipole([0, 0, 0], "z", name="=Tx ü"), bq.ElectricDipole([5, 8, 0], "x", name="wire")]
    model = bq.reduce(operator, ports, receivers=[bq.ElectricDipole([9, 2, 3], "y", name="R")], steps=6)
    cells = exported(model, tmp_path, "out.mat")["outputs"]
    assert [cell.item() for cell in cells.flat] == ["=Tx ü", "wire", "R"]
    arrays = exported(model, tmp_path, "out.NPZ", "--form", "poles")
    assert arrays["inputs"].tolist() == ["=Tx ü", "wire"]
    s, root, electric = 2j * np.pi * 1e3, np.sqrt(arrays["mu"]), arrays["electric"]
    fields = np.tensordot(1 / (s - arrays["poles"]), arrays["residues"], axes=1)
    fields *= np.outer(np.where(electric, -s * root, 1), np.where(electric[:2], 1 / root, 1))
    estimate = model.frequency_response([1e3])
    assert (np.abs(fields - estimate.value[0]) <= 2 * estimate.entry_error[0]).all()


@pytest.mark.parametrize("form", ["state-space", "poles"])
def test_ports_of_zeros_give_an_empty_model(form, tmp_path):
    arrays = exported(bq.reduce(STIFFNESS, np.zeros((SIZE, 2)), steps=3), tmp_path, "out.npz", "--form", form)
    assert arrays["A" if form == "state-space" else "residues"].size == 0


@pytest.mark.parametrize(
    ("case", "flags", "message"),
    [
        *[(case, ["-o", "out.npz", "--form", "stieltjes"], "after deflation") for case in DEFLATED],
        ("plain", ["-o", "out.txt"], "end it in .npz or .mat"),
        ("plain", ["-o", "nowhere/out.npz"], "does not exist"),
        ("plain", ["-o", "out.npz", "--steps", "5"], "has 4 steps"),
        ("enriched", ["-o", "out.npz"], "order 16"),
    ],
)
def test_refusals_leave_the_old_file(case, flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(realisation, "MOST_ENTRIES", 100)
    reduced(case).save("model.h5")
    (tmp_path / "out.npz").write_text("old")
    assert main(["export", "model.h5", *flags]) == 2
    assert message in capsys.readouterr().err
    assert (tmp_path / "out.npz").read_text() == "old"


@pytest.mark.parametrize("case", CASES)
def test_pymor_loads_the_state_space_and_matches_the_gauss_rule(case, tmp_path):
    iosys = pytest.importorskip("pymor.models.iosys")
    (model := reduced(case)).export(tmp_path / "out.mat")
    system = iosys.LTIModel.from_mat_file(str(tmp_path / "out.mat"))
    assert_close(system.transfer_function.freq_resp(OMEGAS), model.resolvent(1j * OMEGAS).gauss)
