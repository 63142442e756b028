"""Submit each shipped job script to a real SLURM, and compare what it wrote with a run that was started by hand."""

import h5py
import numpy as np
import pytest

import blockquad as bq
from blockquad.parallel import vendor
from launch import COMMAND, MPIEXEC, blockquad

pytestmark = pytest.mark.slurm

QUICK = ["--set", "grid.cells=[140, 140]"]
SLOW = ["--set", 'solver.kernel="petsc"', "--pole", "none"]
LONG = [*SLOW, "--set", "grid.cells=[700, 700]"]
ENDLESS = [*SLOW, "--set", "grid.cells=[1200, 1200]", "--shifts", "1e-9"]
OFTEN = ["--set", "solver.checkpoint_seconds=2"]
LAUNCHERS = {"srun": vendor.srun_line(), "mpiexec": f"{MPIEXEC} -n 2"}


def by_hand(folder, *options):
    process = blockquad("run", "diffusion2d", "-o", folder / "by-hand.h5", *options, ranks=2, timeout=900)
    assert process.returncode == 0, process.stderr
    return bq.load(folder / "by-hand.h5")


def assert_agrees(path, expected):
    model = bq.load(path)
    assert (model.info["ranks"], model.info["converged"]) == (2, True)
    found, wanted = model.resolvent([1e-3, 1e-3j]), expected.resolvent([1e-3, 1e-3j])
    assert np.all(np.linalg.norm(found.value - wanted.value, 2, axis=(1, 2)) <= found.error + wanted.error)


def outcome(slurm, job, folder):
    """The exit codes and numbers of restarts of a job's tasks. Prints its log, for a test that fails."""
    tasks = slurm.finish(job)
    print((folder / "job.log").read_text())
    return sorted((int(task["ExitCode"].split(":")[0]), int(task["Restarts"])) for task in tasks)


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    return by_hand(tmp_path_factory.mktemp("quick"), *QUICK)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return by_hand(tmp_path_factory.mktemp("unbroken"), *LONG)


@pytest.mark.parametrize("script", ["one-node.sbatch", "many-nodes.sbatch", "requeue.sbatch"])
def test_a_script_finishes(slurm, tmp_path, quick, script):
    job = slurm.submit(script, "diffusion2d", "my result.h5", *QUICK, cwd=tmp_path)
    assert outcome(slurm, job, tmp_path) == [(0, 0)]
    assert_agrees(tmp_path / "my result.h5", quick)


def test_an_array_runs_each_line(slurm, tmp_path, quick):
    lines = "\ufeff# tools\r\ndiffusion2d\r\n\r\n  diffusion2d --set 'port.0.at=[-5, 7]'"
    (tmp_path / "list.txt").write_text(lines, encoding="utf-8")
    job = slurm.submit("array.sbatch", "list.txt", "results", *QUICK, options=["--array=1-3"], cwd=tmp_path)
    assert outcome(slurm, job, tmp_path) == [(0, 0), (0, 0), (2, 0)]
    assert_agrees(tmp_path / "results/1.h5", quick)
    assert_agrees(tmp_path / "results/2.h5", by_hand(tmp_path, *QUICK, "--set", "port.0.at=[-5, 7]"))
    assert "list.txt has no run number 3" in (tmp_path / "job.log").read_text()


def test_a_job_requeues_itself_before_its_time_limit(slurm, tmp_path, unbroken):
    leg = 3 + int(unbroken.info["seconds"]["iterate"] / 3)
    arguments = ["requeue.sbatch", "diffusion2d", "out.h5", *LONG]
    job = slurm.submit(*arguments, options=["--time=10"], cwd=tmp_path, MARGIN_SECONDS=str(600 - leg))
    [(code, restarts)] = outcome(slurm, job, tmp_path)
    assert (code, restarts > 0) == (0, True)
    assert_agrees(tmp_path / "out.h5", unbroken)


def test_a_requeued_job_gets_its_fields_in_the_end(slurm, tmp_path, unbroken):
    leg = 5 + int(unbroken.info["seconds"]["iterate"] / 2)
    arguments = ["requeue.sbatch", "diffusion2d", "out.h5", *LONG, "--shifts", "1e-3", "--fields", "u.h5"]
    job = slurm.submit(*arguments, options=["--time=10"], cwd=tmp_path, MARGIN_SECONDS=str(600 - leg))
    [(code, _)] = outcome(slurm, job, tmp_path)
    assert code == 0 and "the pass for the fields goes on" in (tmp_path / "job.log").read_text()
    by_hand(tmp_path, *LONG, "--shifts", "1e-3", "--fields", tmp_path / "whole.h5")
    with h5py.File(tmp_path / "u.h5") as ours, h5py.File(tmp_path / "whole.h5") as theirs:
        assert np.linalg.norm(ours["fields"][()] - theirs["fields"]) < 1e-2 * np.linalg.norm(theirs["fields"])


def test_a_leg_that_ends_in_its_set_up_exits_with_3_and_is_not_requeued(slurm, tmp_path):
    arguments = ["maxwell3d", "out.h5", "--set", "grid.cells=[60,60,60]", "--pole", "0.1", "--pole-solver", "direct"]
    job = slurm.submit("requeue.sbatch", *arguments, options=["--time=10"], cwd=tmp_path, MARGIN_SECONDS="592")
    assert outcome(slurm, job, tmp_path) == [(3, 0)]


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_job_requeues_itself_on_a_signal(slurm, tmp_path, unbroken, launcher):
    arguments = ["requeue.sbatch", "diffusion2d", "out.h5", *LONG, *OFTEN]
    job = slurm.submit(*arguments, cwd=tmp_path, LAUNCHER=LAUNCHERS[launcher])
    slurm.until((tmp_path / "out.h5").exists, "a first checkpoint")
    slurm.call("scancel", "--batch", "--signal=USR1", job)
    assert outcome(slurm, job, tmp_path) == [(0, 1)]
    assert_agrees(tmp_path / "out.h5", unbroken)


@pytest.mark.parametrize(("setting", "code"), [("solver.max_steps=3", 3), ("solver.rtoll=1", 2)])
def test_no_requeue_where_more_time_would_not_help(slurm, tmp_path, setting, code):
    job = slurm.submit("requeue.sbatch", "diffusion2d", "out.h5", *QUICK, "--set", setting, cwd=tmp_path)
    assert outcome(slurm, job, tmp_path) == [(code, 0)]


def test_requeues_are_limited(slurm, tmp_path):
    arguments = ["requeue.sbatch", "diffusion2d", "out.h5", *ENDLESS]
    job = slurm.submit(*arguments, options=["--time=10"], cwd=tmp_path, MARGIN_SECONDS="590", MAX_REQUEUES="1")
    assert outcome(slurm, job, tmp_path) == [(3, 1)]


@pytest.mark.parametrize("launcher", LAUNCHERS)
@pytest.mark.parametrize("script", ["one-node.sbatch", "requeue.sbatch"])
def test_a_cancelled_job_saves_its_work_and_stays_cancelled(slurm, tmp_path, script, launcher):
    job = slurm.submit(script, "diffusion2d", "out.h5", *ENDLESS, *OFTEN, cwd=tmp_path, LAUNCHER=LAUNCHERS[launcher])
    slurm.until((tmp_path / "out.h5").exists, "a first checkpoint")
    slurm.call("scancel", job)
    [(_, restarts)] = outcome(slurm, job, tmp_path)
    assert (restarts, bq.load(tmp_path / "out.h5").info["stopped"]) == (0, "signal")


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_slurms_own_warning_reaches_the_ranks(slurm, tmp_path, launcher):
    # SLURM looks every 30 s and signals up to that much early, so this one comes 15 to 45 s after the start.
    options = ["--time=2", "--signal=B:USR1@75"]
    arguments = ["one-node.sbatch", "diffusion2d", "out.h5", *ENDLESS]
    job = slurm.submit(*arguments, options=options, cwd=tmp_path, LAUNCHER=LAUNCHERS[launcher])
    assert outcome(slurm, job, tmp_path) == [(3, 0)]
    assert bq.load(tmp_path / "out.h5").info["stopped"] == "signal"


def test_a_plain_run_in_an_allocation_is_no_false_alarm(slurm, tmp_path):
    run = [COMMAND, "run", "diffusion2d", "-o", "out.h5"]
    slurm.call("salloc", "--ntasks=2", *run, cwd=tmp_path)
    slurm.call("sbatch", "--ntasks=2", "--wait", "--wrap", " ".join(f"'{word}'" for word in run), cwd=tmp_path)
