"""A damaged file is refused, and never gives a wrong number."""

import itertools
import logging
import shutil
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import h5py
import numpy as np
import pytest

import blockquad as bq
from blockquad.storage import checksum, seal
from launch import blockquad, on_running_ranks, slow

PROBLEM = Path(__file__).with_name("samples") / "version1.toml"
ROUTES = {
    "plain": {"pole": "none", "max_steps": 6},
    "pole": {"pole": 3e4, "max_steps": 3},
    "poles": {"pole": "auto", "frequencies": [1e-2, 1e6], "rtol": 1e-3},
    "groups": {"pole": "none", "couplings": "pairs", "rtol": 1e-2},
    "groups with a pole": {"pole": 3e4, "couplings": "pairs", "rtol": 1e-3},
}
REFUSAL = "is damaged.*remove it and run again"


def survey(route, path, **changes):
    earth = bq.Maxwell3D(bq.Grid.padded([4, 4, 5], 10.0, 0), bq.Medium(0.1, [bq.Layer(1.0, top=-5)]))
    places = np.linspace(-7, 7, 12 if route.startswith("groups") else 2)
    coils = [bq.MagneticDipole([x, 2, 3], "z", moment=2.0) for x in places]
    receivers = [bq.ElectricDipole([1, y, 0], "x") for y in places]
    options = {"frequencies": [1e3], "rtol": 1e-9} | ROUTES[route] | changes
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bq.AccuracyWarning)
        return bq.reduce(earth, coils, receivers=receivers, output=path, resume=True, **options)


def block_extents(path):
    """The first and the last byte, and the bytes in a row, of each distributed block."""
    extents = []

    def add(_, item):
        if isinstance(item, h5py.Dataset) and "checksum" in item.attrs:
            first = item.id.get_offset()
            extents.append((first, first + item.nbytes - 1, item.nbytes // len(item)))

    with h5py.File(path) as file:
        file.visititems(add)
    return extents


def flipped(content, place):
    return content[:place] + bytes([content[place] ^ 1 << place % 8]) + content[place + 1 :]


def damaged_copies(path):
    whole = path.read_bytes()
    extents = block_extents(path)
    first, last, row_bytes = extents[-1]
    places = [0, whole.index(b"fingerprint"), extents[0][0], (first + last) // 2, last, len(whole) - 1]
    copies = [flipped(whole, place) for place in places]
    rows = (last + 1 - first) // row_bytes
    start = first + rows // 2 * row_bytes
    copies.append(whole[:start] + bytes(last + 1 - start) + whole[last + 1 :])
    copies.append(whole[:first] + whole[start : last + 1] + whole[first:start] + whole[last + 1 :])
    return [*copies, whole[:-4096] + bytes(4096), whole[:-1], whole[: len(whole) // 2]]


def write_checkpoints(folder):
    for route in ROUTES:
        survey(route, folder / f"{route}.h5")


@pytest.fixture(scope="module")
def checkpoints(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkpoints")
    on_running_ranks(2, write_checkpoints, folder)
    return folder


def resume_each(cases):
    outcomes = []
    for route, path in cases:
        try:
            outcomes.append(survey(route, path, max_steps=1000, rtol=1e-4).converged)
        except bq.InputError as error:
            outcomes.append(str(error))
    return outcomes


@pytest.mark.parametrize("ranks", [1, slow(2), slow(3)])
def test_a_whole_checkpoint_resumes_and_a_damaged_one_is_refused(checkpoints, tmp_path, ranks):
    whole = [(route, shutil.copy(checkpoints / f"{route}.h5", tmp_path)) for route in ROUTES]
    damaged = []
    for route in ROUTES:
        for index, content in enumerate(damaged_copies(checkpoints / f"{route}.h5")):
            path = tmp_path / f"{route} {index}.h5"
            path.write_bytes(content)
            damaged.append((route, path))
    for outcomes in on_running_ranks(ranks, resume_each, whole + damaged):
        assert outcomes[: len(whole)] == [True] * len(whole)
        for (_, path), outcome in zip(damaged, outcomes[len(whole) :], strict=True):
            assert f"{path} is" in str(outcome) and "is damaged" in outcome and "remove it and run again" in outcome


def test_the_checkpoints_are_of_the_kinds_that_their_names_say(checkpoints):
    groups = {
        "poles": "checkpoint/voltages/1",
        "groups": "groups/1/tridiagonal",
        "groups with a pole": "groups/1/bands",
    }
    for route, group in groups.items():
        with h5py.File(checkpoints / f"{route}.h5") as file:
            assert group in file and "earth" in file


def test_the_seal_covers_every_byte_but_those_of_the_blocks(checkpoints, tmp_path):
    path = Path(shutil.copy(checkpoints / "plain.h5", tmp_path))
    in_blocks = [place for first, last, _ in block_extents(path) for place in range(first, last + 1)]
    unnoticed = []
    with open(path, "r+b", buffering=0) as stream:
        for place, byte in enumerate(path.read_bytes()):
            stream.seek(place)
            stream.write(bytes([byte ^ 1 << place % 8]))
            if seal.state_of(stream) is not seal.State.BROKEN:
                unnoticed.append(place)
            stream.seek(place)
            stream.write(bytes([byte]))
    assert unnoticed == sorted(in_blocks)


def test_a_damaged_result_does_not_load(checkpoints, tmp_path):
    path = tmp_path / "result.h5"
    bq.load(checkpoints / "groups.h5").save(path)
    whole = path.read_bytes()
    for place in range(0, len(whole), 211):
        path.write_bytes(flipped(whole, place))
        with pytest.raises(bq.InputError, match=REFUSAL):
            bq.load(path)


def test_a_file_that_a_user_has_added_to_still_resumes_and_its_blocks_are_still_checked(checkpoints, tmp_path):
    path = shutil.copy(checkpoints / "plain.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["site"] = "north"
    assert survey("plain", path, max_steps=8).steps == 8
    with h5py.File(path, "r+") as file:
        file["checkpoint/previous"][20:30] *= -1
    with pytest.raises(bq.InputError, match=REFUSAL):
        survey("plain", path)


def test_the_command_gives_one_message(tmp_path):
    path = tmp_path / "out.h5"
    path.write_bytes(flipped(PROBLEM.with_name("version3.h5").read_bytes(), 30))
    process = blockquad("run", PROBLEM, "-o", path, "--resume", ranks=2)
    assert process.returncode == 2 and process.stderr.count("is damaged") == 1 and "Traceback" not in process.stderr


ALONE = SimpleNamespace(allreduce=lambda total: total)


@pytest.mark.parametrize("shape", [(70_000, 1), (9000, 5), (3, 40_000)])
def test_the_checksum_is_the_same_however_the_rows_are_shared(shape):
    chance = np.random.default_rng(0)
    values = chance.normal(size=shape)
    owners = chance.integers(3, size=len(values))
    shares = [np.flatnonzero(owners == rank) for rank in range(4)]
    total = sum(checksum.of_rows(rows, values[rows], ALONE) for rows in shares)
    assert total % 2**64 == checksum.of_rows(np.arange(len(values)), values, ALONE)


def test_the_checksum_tells_every_change_of_one_or_two_bits_and_every_order():
    values = np.random.default_rng(0).normal(size=(2, 2))
    variants = [np.array(order).reshape(2, 2) for order in itertools.permutations(values.ravel())]
    for bits in itertools.chain(itertools.combinations(range(256), 1), itertools.combinations(range(0, 256, 3), 2)):
        variants.append(values.copy())
        for bit in bits:
            variants[-1].view(np.uint8).reshape(-1)[bit // 8] ^= 1 << bit % 8
    variants += [values * [[-1], [1]], -values]
    assert len({checksum.of_rows(np.arange(2), one, ALONE) for one in variants}) == len(variants)


@pytest.mark.filterwarnings("ignore:the grid is too")
def test_a_damaged_pass_for_the_fields_begins_again(tmp_path, caplog):
    from blockquad.jobs.controller import RunController
    from blockquad.krylov.second_pass import SecondPass
    from blockquad.krylov.stop_reason import StopReason

    def fields(**options):
        overrides = ["evaluate.times=[]", "solver.pole='none'", "solver.rtol=1e-10"]
        caplog.clear()
        bq.run(PROBLEM, overrides=overrides, output=tmp_path / "out.h5", fields=tmp_path / "u.h5", **options)

    def stop_in_the_pass(controller, report):
        return isinstance(controller._run, SecondPass) and report.steps > 10

    caplog.set_level(logging.INFO, "blockquad")
    saved = tmp_path / "out.h5.pass"
    fields()
    wanted = shutil.move(tmp_path / "u.h5", tmp_path / "wanted.h5")
    with (
        mock.patch.multiple(RunController, on_step=stop_in_the_pass, pause=lambda _: StopReason.SIGNAL),
        pytest.warns(bq.AccuracyWarning, match="stopped the pass"),
    ):
        fields(resume=True)
    whole = saved.read_bytes()
    places = [whole.index(b"asked"), *(last for _, last, _ in block_extents(saved))]
    assert len(places) == 4
    contents = {flipped(whole, place): "out.h5.pass is damaged" for place in places} | {whole: "goes on from step"}
    for content, remark in contents.items():
        saved.write_bytes(content)
        fields(resume=True)
        assert remark in caplog.text
        with h5py.File(tmp_path / "u.h5") as ours, h5py.File(wanted) as theirs:
            np.testing.assert_allclose(ours["fields"], theirs["fields"], atol=1e-10)
