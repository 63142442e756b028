"""Files that several ranks write. Some ranks stand for nodes that see the file system differently."""

import errno
import logging
import os
import warnings
from pathlib import Path
from unittest import mock

import pytest

import blockquad as bq
from blockquad.storage import atomic, pages, visibility
from launch import Checks, on_ranks

SMALL = ["grid.cells=[100,60]", "solver.pole='none'", "evaluate.shifts=[0.01]"]
real_open = open
checks = Checks()


def world():
    from blockquad.runtime import MPI

    return MPI.COMM_WORLD


def opening(ranks, stand_in, ending=".partial"):
    """On these ranks, files with that ending open as the path that `stand_in` gives."""

    def patched(path, *arguments, **options):
        is_affected = world().rank in ranks and str(path).endswith(ending)
        return real_open(stand_in(path) if is_affected else path, *arguments, **options)

    return mock.patch("builtins.open", patched)


def missing(path):
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))


def run(steps=4, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the grid is too")
        return bq.run("diffusion2d", overrides=[*SMALL, f"solver.steps={steps}"], **options)


@checks
def a_folder_that_some_ranks_cannot_see_is_refused_before_the_first_step():
    steps = []
    for options in ({"output": "a.h5", "resume": True}, {"output": "a.h5", "wall_time": 1000}, {"fields": "a.h5"}):
        with (
            mock.patch.object(visibility, "PATIENCE_SECONDS", 0),
            opening([1, 2], missing),
            pytest.raises(bq.InputError, match=f"ranks 1-2 on {os.uname().nodename} cannot see the folder /.*share"),
        ):
            run(progress=lambda step, _: steps.append(step), **options)
    world().barrier()
    assert not steps and not list(Path().glob("*a.h5*"))


@checks
def periodic_checkpoints_need_a_shared_folder_too():
    earth = bq.Diffusion2D(bq.Grid.padded([10, 10], 1.0, 0), 1.0)
    refusal = "cannot write checkpoints to f.h5: rank 1 on"
    with mock.patch.object(visibility, "PATIENCE_SECONDS", 0), opening([1], missing):
        with pytest.raises(bq.InputError, match=refusal):
            bq.run("diffusion2d", overrides=[*SMALL, "solver.checkpoint_seconds=100"], output="f.h5")
        with pytest.raises(bq.InputError, match=refusal):
            bq.reduce(earth, [bq.Point([0, 0])], shifts=[1.0], output="f.h5", checkpoint_seconds=100)


@checks
def a_file_that_rank_0_writes_alone_needs_no_shared_folder():
    with opening([2], missing), mock.patch.object(logging.getLogger("blockquad"), "warning") as warning:
        run(output="b.h5")
    assert bq.load("b.h5").steps == 4
    assert world().rank > 0 or "rank 2 on" in warning.call_args.args[0]


@checks
def a_file_that_shows_late_is_waited_for():
    tries = []

    def late(path):
        tries.append(path)
        return missing(path) if len(tries) < 3 else path

    with opening([1], late):
        assert run(output="c.h5", resume=True).steps == 4


@checks
def a_node_that_remembers_names_writes_to_the_right_file():
    descriptors = {}

    def remembered(path):
        if path not in descriptors:
            descriptors[path] = os.open(path, os.O_RDONLY)
        return f"/dev/fd/{descriptors[path]}"

    with opening([1], remembered):
        for steps in (2, 4, 6):
            assert run(steps, output="d.h5", resume=True).steps == steps


@checks
def rows_that_miss_the_file_leave_the_old_one():
    Path("elsewhere").touch()
    for options in ({"output": "e.h5", "resume": True}, {"fields": "e.h5"}):
        run(60, **options)
        before = Path("e.h5").read_bytes()
        with (
            opening([1], lambda _: "elsewhere"),
            pytest.raises(bq.OutputError, match="rank 1 wrote did not reach the file.*unchanged"),
        ):
            run(62, **options)
        assert Path("e.h5").read_bytes() == before


@checks
def a_node_that_still_sees_the_older_checkpoint_does_not_make_it_damaged():
    run(2, output="older.h5", resume=True)
    run(4, output="newer.h5", resume=True)
    with opening([1], lambda _: "older.h5", "newer.h5"), pytest.raises(bq.InputError, match="different files.*wait"):
        run(6, output="newer.h5", resume=True)


def failures_in(folder):
    os.chdir(folder)
    with mock.patch.object(pages, "PAGE_BYTES", 512):  # So that every rank writes a part of these small files.
        return checks.failures()


def test_on_three_ranks(tmp_path):
    for failures in on_ranks(3, failures_in, tmp_path):
        assert not failures, "\n".join(failures.values())
    assert not list(tmp_path.glob(".*"))


def test_a_thousand_ranks_are_named_in_a_line():
    def named(ranks):
        return visibility.named(ranks, [f"n{rank // 32}" for rank in ranks])

    assert named([5]) == "rank 5 on n0"
    assert named([1, 2, 3, 40]) == "ranks 1-3, 40 on n0, n1"
    assert named(range(32, 1024)) == "ranks 32-1023 on n1, n2, n3, n4, n5, n6, ... (31 in all)"
    assert named(range(1, 1024, 2)).startswith("ranks 1, 3, 5, 7, 9, 11, ... (512 in all) on n0")


@pytest.mark.parametrize("name", ["out.h5", "[a].h5", "磁" * 80], ids=["usual", "brackets", "long"])
def test_each_write_has_a_new_name_and_removes_only_its_own_leftovers(tmp_path, name):
    other = atomic.partial_path(tmp_path / f"{name}.pass")
    leftovers = {atomic.partial_path(tmp_path / name) for _ in range(3)}
    assert len(leftovers) == 3
    for path in (other, *leftovers):
        path.touch()
    atomic.begin(tmp_path / name)
    assert set(tmp_path.iterdir()) == {other, *leftovers}
    assert atomic.begin(tmp_path / name, age=0) not in leftovers
    assert list(tmp_path.iterdir()) == [other]
