import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import blockquad as bq
from blockquad.api.load import READERS
from blockquad.problem.file import read_problem
from blockquad.storage import atomic, result, seal
from launch import blockquad
from references import as_matrices, assert_bounded, graph_case, maxwell_case, transfer

SAMPLES = Path(__file__).with_name("samples")
MODELS = {
    "deflated": lambda: bq.reduce(*graph_case(), shifts=[0.1, 0.2j], enrich=1),
    "empty": lambda: bq.reduce(np.eye(3), np.zeros(3), steps=2),
    "corrected": lambda: bq.reduce(*graph_case(), steps=9).corrected(0.01),
    "maxwell": lambda: bq.reduce(*maxwell_case(), receivers=maxwell_case()[1][:1], times=[1.0], pole="auto"),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_gives_the_same_answers(tmp_path, name):
    model = MODELS[name]()
    model.save(tmp_path / "m.h5")
    loaded = bq.load(tmp_path / "m.h5")
    assert loaded.names == model.names and model.info.items() <= loaded.info.items()
    assert loaded.info["versions"]["numpy"] == np.__version__
    waveform = "off" if name == "maxwell" else "impulse"
    for ask in (lambda one: one.resolvent([0.3, 1j]), lambda one: one.transient([1.0], waveform=waveform)):
        np.testing.assert_array_equal(ask(loaded).value, ask(model).value)
        np.testing.assert_array_equal(ask(loaded).entry_error, ask(model).entry_error)


def test_a_file_of_format_1_opens_and_resumes(tmp_path):
    problem = read_problem(SAMPLES / "version1.toml")
    operator = bq.Maxwell3D(problem.grid, problem.medium, mu=problem.mu)
    matrix, ports = as_matrices(operator, problem.ports)
    truth = transfer(matrix, ports, [0.5], receivers=operator.columns(problem.receivers))
    old = bq.load(SAMPLES / "version1.h5")
    assert (old.steps, old.names, old.info["problem"]) == (6, ("coil", "1", "far"), problem.text)
    assert_bounded(old.resolvent([0.5]), truth)
    assert np.isfinite(old.transient([1], waveform="off").error).all()
    shutil.copy(SAMPLES / "version1.h5", tmp_path)
    process = blockquad("run", SAMPLES / "version1.toml", "--resume", cwd=tmp_path)
    assert process.returncode == 0 and "resuming from step 6" in process.stdout
    assert_bounded(bq.load(tmp_path / "version1.h5").resolvent([0.5]), truth)


@pytest.mark.parametrize(
    ("name", "version", "kept"), [("version1-pole", 1, False), ("version2", 2, True), ("version3", 3, True)]
)
def test_a_checkpoint_with_a_pole_opens_and_resumes(tmp_path, name, version, kept):
    problem = read_problem(SAMPLES / "version1.toml")
    operator = bq.Maxwell3D(problem.grid, problem.medium, mu=problem.mu)
    truth = transfer(*as_matrices(operator, problem.ports), [0.5, 1j], receivers=operator.columns(problem.receivers))
    with h5py.File(shutil.copy(SAMPLES / f"{name}.h5", tmp_path / "version1.h5")) as file:
        assert file.attrs["format_version"] == version
    old = bq.load(tmp_path / "version1.h5")
    assert (old.steps, old.info["pole"]) == (3, 2.0)
    assert_bounded(old.resolvent([0.5, 1j]), truth)
    assert old.export(tmp_path / "old.npz")["C"].shape[0] == 3
    process = blockquad("run", SAMPLES / "version1.toml", "--resume", cwd=tmp_path, ranks=2)
    assert process.returncode == 0 and "resuming from step 3" in process.stdout
    assert ("taken again" in process.stdout) != kept and bq.load(tmp_path / "version1.h5").info["pole"] == 2.0
    assert_bounded(bq.load(tmp_path / "version1.h5").resolvent([0.5, 1j]), truth)


def test_the_seal_of_format_3_is_still_understood():
    with open(SAMPLES / "version3.h5", "rb") as stream:
        assert seal.state_of(stream) is seal.State.INTACT


def test_a_damaged_basis_is_refused(tmp_path):
    with h5py.File(shutil.copy(SAMPLES / "version2.h5", tmp_path / "out.h5"), "r+") as file:
        file["checkpoint/voltages/0/1"][20:30] = 0.1
    with pytest.raises(bq.InputError, match="damaged"):
        bq.run(SAMPLES / "version1.toml", output=tmp_path / "out.h5", resume=True)


def test_loading_starts_neither_mpi_nor_petsc():
    program = f"""
import sys, blockquad as bq
from blockquad.cli.main import main
bq.load({str(SAMPLES / "version1.h5")!r}).function(bq.InversePower(0.5, 1)).averaging2
assert main(["eval", {str(SAMPLES / "version1.h5")!r}]) == main(["problems"]) == 0
assert not {{"mpi4py.MPI", "petsc4py"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)


def test_a_file_that_is_no_result_is_refused(tmp_path):
    path, whole = tmp_path / "x.h5", (SAMPLES / "version1.h5").read_bytes()
    with h5py.File(SAMPLES / "version1.h5") as file:
        at = file["tridiagonal/alpha"].id.get_chunk_info(0).byte_offset
    for content in (b"", b"text", whole[: len(whole) // 2], whole[:at] + b"damaged!" + whole[at + 8 :]):
        path.write_bytes(content)
        with pytest.raises(bq.InputError, match="not a blockquad result, or is damaged"):
            bq.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(bq.InputError, match="version 99"):
        bq.load(path)


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    (tmp_path / "old").write_text("old")
    (tmp_path / "link").symlink_to("old")
    with (
        pytest.raises(bq.OutputError, match="No space left.*unchanged"),
        atomic.replacing(tmp_path / "link") as partial,
    ):
        partial.write_text("half")
        raise OSError(28, "No space left on device")
    assert (tmp_path / "old").read_text() == "old" and len(list(tmp_path.iterdir())) == 2
    with atomic.replacing(tmp_path / "link") as partial:
        partial.write_text("new")
    assert (tmp_path / "old").read_text() == "new" and (tmp_path / "link").is_symlink()


def small_survey(**options):
    """What the samples of groups and sensitivities were made from."""
    earth = bq.Maxwell3D(bq.Grid.padded([4, 4, 5], 10.0, 0), bq.Medium(0.1, [bq.Layer(1.0, top=-5)]))
    coils = [bq.MagneticDipole([x, 2, 3], "z", moment=2.0) for x in (-6, 6)]
    return earth, coils, {"receivers": [bq.ElectricDipole([1, y, 0], "x") for y in (-7, 7)], **options}


def test_a_file_with_groups_moments_and_its_earth_opens_whole():
    earth, coils, options = small_survey(frequencies=[1e3], rtol=1e-9)
    with h5py.File(SAMPLES / "version2-groups.h5") as file:
        assert all(name in file for name in ("groups", "earth", "electromagnetics/moments"))
    old, new = bq.load(SAMPLES / "version2-groups.h5"), bq.reduce(earth, coils, **options)
    for ask in (lambda one: one.frequency_response([1e3]), lambda one: one.transient([1e-4], waveform="off")):
        found, wanted = ask(old), ask(new)
        known = ~np.isnan(found.value)
        assert known[0, 2:].tolist() == [[True, False], [False, True]] and np.isfinite(found.error).all()
        assert (np.abs(found.value - wanted.value) <= found.entry_error + wanted.entry_error)[known].all()


def test_a_file_of_sensitivities_opens_whole(tmp_path):
    earth, coils, options = small_survey(frequencies=[1e3])
    bq.jacobian(earth, coils, **options).save(tmp_path / "new.h5")
    old, new = (
        result.read(path, READERS).attachments["sensitivity"]
        for path in (SAMPLES / "version2-sensitivity.h5", tmp_path / "new.h5")
    )
    assert old.entry == new.entry and old.grid.shape == (4, 4, 5)
    for name in ("datum", "diagonal", "coverage"):
        np.testing.assert_allclose(getattr(old, name), getattr(new, name), atol=1e-2 * np.abs(getattr(new, name)).max())


def test_a_field_file_keeps_the_layout_of_format_1(tmp_path):
    bq.run(SAMPLES / "version1.toml", overrides=["evaluate.times=[]", "solver.rtol=1e-12"], fields=tmp_path / "new.h5")
    with h5py.File(SAMPLES / "fields1.h5") as old, h5py.File(tmp_path / "new.h5") as new:
        assert dict(old.attrs) == dict(new.attrs) and old["sources"][()] == new["sources"][()]
        for name in ("fields", "shifts", "grid/z", "grid/1/0/im"):
            np.testing.assert_allclose(old[name], new[name], atol=1e-5)
