"""A signal or the wall time ends every phase of a run, and a run in legs gets its fields in the end."""

import os
import signal
import subprocess
import sys
import warnings

import h5py
import numpy as np
import pytest

import blockquad as bq
from blockquad.krylov.kernels import native
from launch import COMMAND, ENVIRONMENT, blockquad, launcher, on_running_ranks, rank_processes, slow
from references import solved

SMALL = ["grid.cells=[40,31]", "grid.padding=3", "port=[{at=[0,0]},{at=[5,3]}]", "evaluate.shifts=[0.003,'0.01i']"]
RUN = ["run", "diffusion2d", *(word for one in SMALL for word in ("--set", one)), "-o", "out.h5"]
STUCK = """
import ctypes, importlib, sys
from blockquad.cli.main import main
from blockquad.cli.signals import stops_deferred

module, name, turn = importlib.import_module, sys.argv[2], int(sys.argv[3])
with stops_deferred():
    owner = module(sys.argv[1])
    module("blockquad.jobs.controller").LONG_SET_UP_SECONDS = 0
    module("blockquad.jobs.controller").SLOW_DISK = 1e15
    real, calls = getattr(owner, name), []

    def stuck(*arguments, **keywords):
        calls.append(1)
        if len(calls) == turn:
            print("stuck", flush=True)
            ctypes.PyDLL(None).sleep(1000)  # As in a factorisation, Python cannot run.
        return real(*arguments, **keywords)

    setattr(owner, name, stuck)
    sys.exit(main(sys.argv[4:]))
"""

needs_watch = pytest.mark.skipif(not native.available(), reason="the C parts are not built")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stuck_in(module, name, turn, *flags, ranks, number=None):
    """The error output of a run whose `turn`th call of a function never returns. It must exit with 3."""
    command = [*launcher(ranks), sys.executable, "-c", STUCK, f"blockquad.{module}", name, str(turn), *RUN, *flags]
    job = subprocess.Popen(command, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    try:
        assert any("stuck" in line for line in iter(job.stdout.readline, "")), job.stderr.read()
        for pid in rank_processes(job) if number else ():
            os.kill(pid, number)
        said = job.communicate(timeout=120)[1]
    finally:
        for pid in rank_processes(job):
            os.kill(pid, signal.SIGKILL)
    assert job.returncode == 3, said
    return said


@needs_watch
@pytest.mark.parametrize(
    ("where", "ranks", "number"),
    [
        (("api.run", "open_problem"), 3, signal.SIGTERM),
        slow(("krylov.pole_solver", "MeasuredSolver"), 1, signal.SIGUSR1),
        slow(("krylov.pole_solver", "MeasuredSolver"), 2, None),
    ],
)
def test_reading_and_setting_up_end_with_3_and_leave_the_checkpoint(where, ranks, number):
    flags = ["--pole", "0.01", "--resume"]
    assert blockquad(*RUN, *flags, "--set", "solver.max_steps=2").returncode == 3
    said = stuck_in(*where, 1, *flags, *([] if number else ["--wall-time", "1"]), ranks=ranks, number=number)
    assert said.count(f"{'a signal' if number else 'the wall time'} stopped the run") == 1
    assert bq.load("out.h5").steps == 2


@pytest.mark.slow
@needs_watch
def test_the_work_is_saved_before_the_set_up_of_a_later_pole():
    flags = ["--pole-solver", "direct", "--set", "evaluate.shifts=[1e-5,1e-2,10]"]
    stuck_in("krylov.pole_solver", "MeasuredSolver", 2, *flags, ranks=2, number=signal.SIGTERM)
    steps = bq.load("out.h5").steps
    assert steps > 0 and f"resuming from step {steps} " in blockquad(*RUN, *flags, "--resume").stdout
    assert bq.load("out.h5").converged


@pytest.mark.slow
@needs_watch
def test_the_work_is_saved_before_the_sensitivities():
    flags = ["--sensitivity", "j.h5"]
    stuck_in("api.products", "jacobian_of", 1, *flags, ranks=1, number=signal.SIGTERM)
    steps = bq.load("out.h5").steps
    assert f"resuming from step {steps} " in blockquad(*RUN, *flags, "--resume").stdout and os.path.exists("j.h5")


def legs(folder, kernel, most):
    """Runs that each stop after a few steps, until the fields are there. What stopped each."""
    causes = []
    while len(causes) < most:
        calls = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            bq.run(
                "diffusion2d",
                overrides=[*SMALL, "solver.pole='none'", f"solver.kernel='{kernel}'"],
                output=folder / "out.h5",
                fields=folder / "u.h5",
                resume=True,
                stop=lambda calls=calls: calls.append(1) or len(calls) > 37,
            )
        if not (stops := [str(one.message) for one in caught if getattr(one.message, "stopped", None)]):
            break
        causes += stops
    return causes


def assert_fields_solve_the_problem(folder):
    from blockquad.problem.build import assignment_of
    from blockquad.problem.file import read_problem
    from blockquad.runtime import MPI
    from references import as_matrices

    problem = read_problem("diffusion2d", SMALL)
    with assignment_of(problem, MPI.COMM_SELF) as assignment:
        task = assignment.task
        roots = np.sqrt(task.operator.row_masses(np.arange(task.operator.size)))[:, None]
        matrix, ports = as_matrices(task.operator, list(problem.ports))
    with h5py.File(folder / "u.h5") as file:
        for found, shift in zip(file["fields"][()].swapaxes(0, 1), (0.003, 0.01j), strict=True):
            truth = solved(matrix, ports, shift) / roots
            assert np.linalg.norm(found - truth) < 3e-3 * np.linalg.norm(truth)
    assert sorted(os.listdir(folder)) == ["out.h5", "u.h5", "u.xdmf"]


@pytest.mark.parametrize(("ranks", "kernel"), [(1, "petsc"), (2, "stencil"), slow(3, "csr")])
def test_legs_that_are_shorter_than_either_pass_get_the_fields(tmp_path, ranks, kernel):
    causes = on_running_ranks(ranks, legs, tmp_path, kernel if native.available() else "petsc", 40)[0]
    assert 2 < sum("stopped the pass for the fields" in cause for cause in causes) < len(causes) < 40
    assert_fields_solve_the_problem(tmp_path)


@pytest.mark.parametrize("harm", [slow("other ranks"), "damage"])
def test_a_saved_pass_that_cannot_serve_begins_again(tmp_path, harm):
    while not os.path.exists("out.h5.pass"):
        assert legs(tmp_path, "auto", 1)
    if harm == "damage":
        os.truncate("out.h5.pass", 5000)
    process = blockquad(*RUN, "--resume", "--pole", "none", "--fields", "u.h5", ranks=1 if harm == "damage" else 2)
    assert "the pass for the fields begins again" in process.stdout
    assert_fields_solve_the_problem(tmp_path)


@pytest.mark.slow
def test_the_command_leaves_the_fields_for_later_at_its_wall_time():
    flags = ["--pole", "none", "--resume"]
    assert blockquad(*RUN, *flags).returncode == 0
    process = blockquad(*RUN, *flags, "--fields", "u.h5", "--wall-time", "0.01")
    assert process.returncode == 3 and "the wall time stopped the pass for the fields after 1 of" in process.stderr
    assert "u.h5" not in process.stdout and bq.load("out.h5").converged
    assert "goes on from step 1" in blockquad(*RUN, *flags, "--fields", "u.h5").stdout


@pytest.mark.slow
def test_every_task_of_a_farm_writes_its_own_output_and_error():
    assert blockquad(*RUN).returncode == 0
    script = """r=${OMPI_COMM_WORLD_RANK:-$PMI_RANK}
        "$0" eval out.h5 --shifts 1$r --csv $r.csv && "$0" export out.h5 -o $r.npz && "$0" plot out.h5 -o $r.png &&
        "$0" eval out.h5 --json >$r.json; "$0" eval missing$r.h5 2>$r.txt; true"""
    subprocess.run([*launcher(2), "sh", "-c", script, COMMAND], env=ENVIRONMENT, check=True, timeout=200)
    for rank in range(2):
        assert all(os.path.getsize(f"{rank}.{kind}") for kind in ("csv", "npz", "png", "json", "txt"))
