"""Checkpoints, signals, limits and failures, with real processes."""

import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import blockquad as bq
from launch import COMMAND, ENVIRONMENT, ROOT, blockquad, launcher, rank_processes, slow

PROBLEM = ["run", "diffusion2d", "--set", "grid.cells=[140,101]", "--shifts", "0.004,0.004i", "-o", "out.h5"]
ENDLESS = [*PROBLEM, "--set", "solver.steps=1000000"]
KILLS = 6


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert blockquad(*PROBLEM, cwd=folder).returncode == 0
    return bq.load(folder / "out.h5")


def assert_same_result(unbroken):
    model = bq.load("out.h5")
    ours, theirs = (one.resolvent([0.004, 0.004j]) for one in (model, unbroken))
    assert model.converged and (np.abs(ours.value - theirs.value) <= ours.entry_error + theirs.entry_error).all()
    return model


def started(arguments, ranks):
    """The job once it is iterating, and its ranks' process numbers."""
    command = [*launcher(ranks), COMMAND, *arguments]
    job = subprocess.Popen(command, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert any("n = " in line for line in iter(job.stdout.readline, "")), job.stderr.read()
    assert len(pids := rank_processes(job)) == ranks
    return job, pids


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.0005)


def is_writing(pids):
    return any(name.startswith(f".out.h5.{pid}-") for name in os.listdir() for pid in pids)


@pytest.mark.slow
def test_kills_at_random_moments_lose_nothing(unbroken):
    chance, steps, during_a_write = random.Random(0), 0, 0
    arguments = [*PROBLEM, "--resume", "--set", "solver.checkpoint_seconds=0.001"]
    for kill in range(KILLS):
        job, pids = started(
            [*arguments, "--set", f"solver.kernel={chance.choice(['stencil', 'csr', 'petsc'])}"], 1 + kill % 3
        )
        wait_for(lambda: os.path.exists("out.h5"))
        time.sleep(chance.uniform(0, 0.1))
        if kill % 2:
            wait_for(lambda pids=pids: is_writing(pids))
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
        job.communicate(timeout=60)
        during_a_write += is_writing(pids)
        assert bq.load("out.h5").steps >= steps
        steps = bq.load("out.h5").steps
    process = blockquad(*PROBLEM, "--resume", ranks=2)
    assert f"resuming from step {steps}" in process.stdout and during_a_write
    assert abs(assert_same_result(unbroken).steps - unbroken.steps) <= 0.05 * unbroken.steps
    assert os.listdir() == ["out.h5"]


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGUSR1, 3), slow(signal.SIGINT, 1)])
def test_a_signal_to_any_rank_leaves_a_checkpoint(number, ranks):
    job, pids = started(ENDLESS, ranks)
    job.stdout.readline()
    os.kill(pids[-1], number)
    assert job.communicate(timeout=60)[1].count("a signal stopped the run") == 1 and job.returncode == 3
    steps = bq.load("out.h5").steps
    assert (
        blockquad(*PROBLEM, "--resume", "--set", f"solver.steps={steps + 3}").stdout.count(f"from step {steps:,}") == 1
    )
    assert bq.load("out.h5").steps == steps + 3


def test_the_wall_time_needs_no_signal(unbroken):
    process = blockquad(*PROBLEM, "--wall-time", "0:01", "--resume", ranks=2)
    assert process.returncode == 3 and "starts afresh" in process.stdout
    assert bq.load("out.h5").info["stopped"] == "wall_time" and bq.load("out.h5").steps > 0
    assert blockquad(*PROBLEM, "--resume").returncode == 0
    assert_same_result(unbroken)


@pytest.mark.slow
@pytest.mark.parametrize("pole", ["none", "0.1"])
def test_resume_to_a_tighter_tolerance_and_on_to_fields(unbroken, pole):
    assert blockquad(*PROBLEM, "--resume", "--pole", pole, "--set", "solver.rtol=1e-2", ranks=3).returncode == 0
    coarse = bq.load("out.h5").steps
    process = blockquad(*PROBLEM, "--resume", "--pole", pole, "--fields", "u.h5", ranks=2)
    assert f"resuming from step {coarse} " in process.stdout
    model = assert_same_result(unbroken)
    with h5py.File("u.h5") as file:
        x, y = list(file["grid/x"]).index(0), np.searchsorted(file["grid/y"], 20)
        assert file["grid/0/0/re"][0, y - 1 : y + 1, x].mean() == pytest.approx(
            model.resolvent([0.004]).gauss[0, 1, 0], rel=1e-5
        )


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("conductivity.background=1.0000001", "its operator"),
        slow("port.0.at=[-40,21]", "its ports"),
        slow("solver.enrich=1", "its enrichment"),
        slow("solver.pole=1.0", "the pole none"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused(setting, cause):
    blockquad(*PROBLEM, "--set", "solver.max_steps=3")
    before = Path("out.h5").read_bytes()
    process = blockquad(*PROBLEM, "--resume", "--set", setting)
    assert process.returncode == 2 and cause in process.stderr
    assert Path("out.h5").read_bytes() == before


@pytest.mark.parametrize("ranks", [slow(1), 2])
def test_a_file_size_limit_leaves_the_last_checkpoint_whole(ranks):
    large = ["run", "diffusion2d", "--set", "grid.cells=[700,700]", "-o", "out.h5", "--resume"]
    blockquad(*large, "--set", "solver.steps=2")
    before, limit = Path("out.h5").read_bytes(), 16 << 20  # MPI needs a few MB of its own.
    process = blockquad(
        *large,
        "--set",
        "solver.steps=4",
        ranks=ranks,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert process.returncode == 1 and process.stderr.count("cannot write out.h5: File too large") == 1
    assert Path("out.h5").read_bytes() == before and os.listdir() == ["out.h5"]


def test_a_finished_run_whose_blocks_do_not_fit_keeps_its_result():
    large = ["run", "diffusion2d", "--set", "grid.cells=[700,700]", "-o", "out.h5", "--resume", "--shifts", "100"]
    process = blockquad(*large, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (16 << 20, 16 << 20)))
    assert process.returncode == 0 and "without its checkpoint" in process.stderr
    assert bq.load("out.h5").converged


FAULTY = """
import sys
from blockquad.cli.main import main
from blockquad.krylov.kernels.fused import FusedKernel
from blockquad.runtime import MPI
import blockquad as bq

def update(self, alpha):
    raise {error}("the fault")

if MPI.COMM_WORLD.rank in {ranks}:
    FusedKernel.update = update
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("error", "ranks"),
    [("ZeroDivisionError", [1]), slow("OSError", [1]), slow("bq.InputError", [1]), slow("KeyError", [0, 1, 2])],
)
def test_an_exception_on_any_rank_ends_them_all_with_one_message(error, ranks):
    script = FAULTY.format(error=error, ranks=ranks)
    command = [*launcher(3), sys.executable, "-c", script, *ENDLESS, "--set", "solver.kernel=csr"]
    process = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=60)
    assert process.returncode == (2 if "Input" in error else 1)
    assert process.stderr.count("the fault") == 1 and "Traceback" not in process.stderr


@pytest.mark.slow
def test_a_kill_of_one_rank_ends_them_all():
    job, pids = started(ENDLESS, 3)
    os.kill(pids[1], signal.SIGKILL)
    job.communicate(timeout=60)
    assert job.returncode != 0
    wait_for(lambda: not any(os.path.exists(f"/proc/{pid}/fd/0") for pid in pids))


@pytest.mark.slow
def test_files_are_written_where_mpi_io_would_refuse():
    """The variable makes MPICH's and Open MPI's ROMIO take any disk for NFS."""
    on_nfs = {"ROMIO_FSTYPE_FORCE": "nfs:", "OMPI_MCA_io": "romio321"}
    assert blockquad(*PROBLEM, "--wall-time", "0.01", ranks=2, env=on_nfs).returncode == 3
    process = blockquad(*PROBLEM, "--resume", "--fields", "u.h5", ranks=2, env=on_nfs)
    assert process.returncode == 0 and "resuming from step" in process.stdout
    with h5py.File("u.h5") as file:
        assert np.abs(file["fields"][()]).min() > 0


@pytest.mark.slow
@pytest.mark.parametrize("pole", ["none", "0.1"])
def test_a_checkpoint_passes_between_two_installations(unbroken, pole):
    stacks = [ROOT / name / "bin" for name in (".venv", ".venv-conda")]
    if stacks[1] != Path(COMMAND).parent or not (stacks[0] / "blockquad").exists():
        pytest.skip("this is for `make test-conda`, after `make install`")
    for leg, limit in enumerate((4, 8, 12, 100_000)):
        folder = stacks[leg % 2]
        command = [shutil.which("mpiexec", path=folder) or "mpiexec", "-n", str(2 + leg % 2), folder / "blockquad"]
        command += [*PROBLEM, "--resume", "--pole", pole, "--set", f"solver.max_steps={limit}"]
        process = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=300)
        assert (f"resuming from step {4 * leg} " if leg else "starts afresh") in process.stdout, process.stderr
    assert_same_result(unbroken)
