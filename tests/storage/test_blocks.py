"""The ranks write side by side, and no two of them write into one page."""

import errno
import io
import os
import tracemalloc
import warnings
import weakref
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import h5py
import numpy as np
import pytest

import blockquad as bq
from blockquad.storage import blocks, checksum, pages, seal
from launch import Checks, on_ranks

PAGE = 65536
GROUP = 8192
SIZE = 6 * GROUP + 1234
KINDS = [((1,), "<f8"), ((3,), "<f8"), ((0,), "<f8"), ((2, 3), "<c16")]
"""The shape of a row, and the type."""
LAYOUTS = ["ragged", "reversed", "first is empty", "last has all", "alternating", "scattered", "long runs"]
ALONE = SimpleNamespace(allreduce=lambda total: total)
checks = Checks()


def world():
    from blockquad.runtime import MPI

    return MPI.COMM_WORLD


def own_rows(layout, size):
    ranks = world().size
    rows = np.arange(size)
    ragged = rows**2 * ranks // size**2
    holders = {
        "ragged": ragged,
        "reversed": ranks - 1 - ragged,
        "first is empty": np.maximum(ragged, min(1, ranks - 1)),
        "last has all": np.full(size, ranks - 1),
        "alternating": rows // 3 % ranks,
        "scattered": np.random.default_rng(1).integers(ranks, size=size),
        "long runs": rows // 3001 % ranks,
    }
    return rows[holders[layout] == world().rank]


def arrays_of(size, kinds):
    chance = np.random.default_rng(0)
    arrays = {}
    for index, (shape, dtype) in enumerate(kinds):
        values = chance.normal(size=(size, *shape)).astype(dtype)
        arrays[f"blocks/{index}"] = values * (1 + 2j) if values.dtype.kind == "c" else values
    return arrays


def head():
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", libver=seal.LIBVER) as file:
        file["note"] = "kept"
    return buffer.getvalue()


def write(path, arrays, rows, local=None):
    local = local or (lambda whole: whole[rows])
    datasets = {
        name: blocks.Spread(whole.shape, whole.dtype, lambda whole=whole: local(whole))
        for name, whole in arrays.items()
    }
    blocks.write(path, head, datasets, rows, world(), with_checksums=True)


def assert_holds(path, arrays):
    with open(path, "rb") as stream:
        assert seal.state_of(stream) is seal.State.INTACT
        with h5py.File(stream) as file:
            assert file["note"][()] == b"kept"
            for name, whole in arrays.items():
                assert file[name][()].tobytes() == whole.tobytes()
                assert file[name].attrs["checksum"] == checksum.of_rows(np.arange(len(whole)), whole, ALONE)
    world().barrier()


@contextmanager
def watched():
    """This rank's opens and fsyncs, and the offset and length of each write to a partial file, metadata included."""
    seen = SimpleNamespace(opens=0, fsyncs=0, writes=[], row_writes=[])
    real = SimpleNamespace(open=open, fsync=os.fsync, pwrite=os.pwrite)

    class Watched(io.FileIO):
        def write(self, content):
            seen.writes.append((self.tell(), len(content)))
            return super().write(content)

        def truncate(self, size):
            # What was cut off is gone before any other rank opens the file.
            seen.writes = [(offset, min(length, size - offset)) for offset, length in seen.writes if offset < size]
            return super().truncate(size)

    def watched_open(path, mode="r", **options):
        if not str(path).endswith(".partial"):
            return real.open(path, mode, **options)
        seen.opens += 1
        return Watched(path, mode)

    def fsync(descriptor):
        seen.fsyncs += 1
        real.fsync(descriptor)

    def pwrite(descriptor, content, offset):
        assert offset + len(content) <= os.fstat(descriptor).st_size, "a rank must not change the size of the file"
        seen.writes.append((offset, len(content)))
        seen.row_writes.append(np.asarray(content))
        return real.pwrite(descriptor, content, offset)

    with mock.patch("builtins.open", watched_open), mock.patch.multiple(os, fsync=fsync, pwrite=pwrite):
        yield seen


def pages_by_rank(seen):
    own = {page for offset, length in seen.writes for page in range(offset // PAGE, (offset + length - 1) // PAGE + 1)}
    return world().allgather(own)


def assert_no_shared_page(seen):
    by_rank = pages_by_rank(seen)
    assert sum(map(len, by_rank)) == len(set().union(*by_rank))


@checks
def the_bytes_are_right_and_each_page_has_one_writer():
    arrays = arrays_of(SIZE, KINDS)
    for layout in LAYOUTS:
        for round_bytes in (pages.ROUND_BYTES, 300_000):
            with mock.patch.object(pages, "ROUND_BYTES", round_bytes), watched() as seen:
                write("a.h5", arrays, own_rows(layout, SIZE))
            assert_holds("a.h5", arrays)
            assert_no_shared_page(seen)
            assert all(pages_by_rank(seen))


@checks
def sizes_at_the_edge_of_a_group_are_written_too():
    for size in (1, 2, GROUP - 1, GROUP, GROUP + 1, 2 * GROUP, 3 * GROUP - 1):
        arrays = arrays_of(size, KINDS)
        with watched() as seen:
            write("b.h5", arrays, own_rows("scattered", size))
        assert_holds("b.h5", arrays)
        assert_no_shared_page(seen)


@checks
def a_row_may_be_larger_than_a_round_and_a_file_may_have_no_dataset():
    for arrays in (arrays_of(7, [((50,), "<f8")]), {}):
        with mock.patch.object(pages, "ROUND_BYTES", 100):
            write("c.h5", arrays, own_rows("alternating", 7))
        assert_holds("c.h5", arrays)


@checks
def opens_fsyncs_and_samples_do_not_grow_with_the_datasets():
    for count in (1, 40):
        arrays = arrays_of(SIZE, [((1,), "<f8")] * count)
        with watched() as seen, mock.patch.object(os, "pread", wraps=os.pread) as pread:
            write("d.h5", arrays, own_rows("ragged", SIZE))
        assert_holds("d.h5", arrays)
        assert_no_shared_page(seen)
        # Rank 0 also prepares the file, reads it back and seals it. Then it syncs the file and its folder.
        expected = (4, 3, world().size) if world().rank == 0 else (1, 1, 0)
        assert (seen.opens, seen.fsyncs, pread.call_count) == expected


@checks
def short_runs_are_written_together():
    with watched() as seen:
        write("e.h5", arrays_of(SIZE, [((3,), "<f8")]), own_rows("scattered", SIZE))
    assert len(seen.row_writes) <= 2


@checks
def long_runs_that_stay_on_their_rank_are_not_copied():
    rows = own_rows("ragged", SIZE)
    arrays = arrays_of(SIZE, [((3,), "<f8")])
    values = arrays["blocks/0"][rows]
    with watched() as seen:
        write("f.h5", arrays, rows, lambda _: values)
    written = np.concatenate(seen.row_writes).view("<f8")
    staying_bytes = np.isin(written, values).sum() * 8
    assert sum(one.nbytes for one in seen.row_writes if np.shares_memory(one, values)) == staying_bytes


@checks
def one_copy_and_a_few_rounds_are_in_memory_at_a_time():
    rows = own_rows("scattered", SIZE)
    arrays = arrays_of(SIZE, [((40,), "<f8")] * 2)
    copies = []

    def local(whole):
        assert all(copy() is None for copy in copies)
        values = whole[rows]
        copies.append(weakref.ref(values))
        return values

    tracemalloc.start()
    with mock.patch.object(pages, "ROUND_BYTES", 1 << 18):
        write("g.h5", arrays, rows, local)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < len(rows) * 40 * 8 + (2 << 20)


@checks
def a_write_that_the_system_cuts_short_goes_on():
    arrays = arrays_of(SIZE, KINDS)
    pwrite = os.pwrite
    with mock.patch.object(os, "pwrite", lambda file, content, offset: pwrite(file, content[:50_001], offset)):
        write("h.h5", arrays, own_rows("ragged", SIZE))
    assert_holds("h.h5", arrays)


def failing(name, rank, good_calls):
    """On that rank, this function of `os` finds the disk full after some calls."""
    real = getattr(os, name)
    calls = []

    def patched(*arguments):
        calls.append(name)
        if world().rank == rank and len(calls) > good_calls:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(*arguments)

    return mock.patch.object(os, name, patched)


@checks
def a_full_disk_on_one_rank_is_an_error_on_all_and_leaves_the_old_file():
    rows = own_rows("alternating", SIZE)
    older = arrays_of(SIZE, KINDS[:1])
    write("i.h5", older, rows)
    descriptors = len(os.listdir("/dev/fd"))
    for rank in range(world().size):
        for name, good_calls in (("pwrite", 0), ("pwrite", 2), ("fsync", 0)):
            with failing(name, rank, good_calls), pytest.raises(bq.OutputError, match="i.h5: No space.*unchanged"):
                write("i.h5", arrays_of(SIZE, KINDS), rows)
            assert_holds("i.h5", older)
            assert not list(Path().glob(".*"))
            world().barrier()
    assert len(os.listdir("/dev/fd")) <= descriptors


@checks
def rows_that_miss_the_file_are_noticed_after_a_dataset_of_zeros():
    arrays = {"zeros": np.zeros((SIZE, 1))} | arrays_of(SIZE, KINDS[:1])
    last = world().size - 1
    pwrite = os.pwrite

    def lost(descriptor, content, offset):
        return len(content) if world().rank == last else pwrite(descriptor, content, offset)

    with mock.patch.object(os, "pwrite", lost), pytest.raises(bq.OutputError, match=f"rank {last} wrote did not reach"):
        write("j.h5", arrays, own_rows("ragged", SIZE))


@checks
def a_maxwell_checkpoint_of_many_writers_resumes():
    earth = bq.Maxwell3D(bq.Grid.padded([6, 5, 7], 10.0, 0), bq.Medium(0.1))
    coils = [bq.MagneticDipole([x, 2, 3], "z") for x in (-7, 7)]

    def resume_twice(path, pole):
        """Each time, the blocks must match the checksums that were taken from memory."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bq.AccuracyWarning)
            for steps in (2, 3, 4):
                model = bq.reduce(earth, coils, frequencies=[1e3], pole=pole, max_steps=steps, output=path, resume=True)
                assert model.steps == steps

    def current_block(path):
        with open(path, "rb") as stream, h5py.File(stream) as file:
            return file["checkpoint/current"][()].tobytes()

    resume_twice("one.h5", "none")
    with mock.patch.object(pages, "PAGE_BYTES", 256):
        resume_twice("many.h5", "none")
        resume_twice("pole.h5", 3e4)
    assert current_block("many.h5") == current_block("one.h5")


def failures_in(folder):
    os.chdir(folder)
    return checks.failures()


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_on_ranks(tmp_path, ranks):
    for failures in on_ranks(ranks, failures_in, tmp_path):
        assert not failures, "\n".join(failures.values())
    assert not list(tmp_path.glob(".*"))
