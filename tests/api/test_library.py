"""Problem files, checkpoints and progress from Python."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse.linalg

import blockquad as bq
from launch import ENVIRONMENT, blockquad, launcher, on_ranks
from references import assert_bounded, laplacian_2d, transfer, units

SMALL = ["grid.cells=[120,80]", "evaluate.shifts=[0.05]"]
MATRIX, PORTS = laplacian_2d(20), units(400, [3, 210])


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def python(script, *arguments, ranks=1):
    command = [*launcher(ranks), sys.executable, "-c", script, *arguments]
    return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=120)


def test_run_is_the_command_and_writes_only_what_is_asked():
    model = bq.run("diffusion2d", overrides=SMALL)
    assert os.listdir() == [] and model.converged
    assert blockquad("run", "diffusion2d", *(word for one in SMALL for word in ("--set", one))).returncode == 0
    assert np.array_equal(model.resolvent([0.05]).value, bq.load("diffusion2d.h5").resolvent([0.05]).value)
    assert bq.plot(model, panel="medium").subfigs[0].axes[0].get_title() == "Medium and ports"
    assert "unknowns  9,401" in bq.dry_run("diffusion2d", overrides=SMALL)


def test_run_takes_a_matrix_file_and_paths(tmp_path):
    scipy.io.mmwrite("a.mtx", MATRIX)
    overrides = ["port=[{row=3}, {row=210}]", "evaluate.shifts=[0.5]"]
    bq.run(tmp_path / "a.mtx", overrides=overrides, output=tmp_path / "a.h5", fields=tmp_path / "x.h5")
    assert_bounded(bq.load("a.h5").resolvent([0.5]), transfer(MATRIX, PORTS, [0.5]))
    assert sorted(os.listdir()) == ["a.h5", "a.mtx", "x.h5"]


QUIET = """
import signal, sys, numpy as np, scipy.sparse, blockquad as bq
assert "mpi4py.MPI" not in sys.modules
signal.signal = lambda *_: sys.exit('a handler was set')
A = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (100, 100)).toarray()
A[0, 0] = 1e20
assert bq.reduce(A, np.eye(100)[50], shifts=[1], output="a.h5", resume=True, wall_time=99).info["notes"]
bq.plot(bq.run("diffusion2d", overrides=["solver.steps=9"], progress=sys.argv[1] == "shown"))
"""


def test_a_call_sets_no_signal_handler_and_prints_only_if_asked():
    quiet, shown = python(QUIET, "quiet"), python(QUIET, "shown")
    assert (quiet.returncode, quiet.stdout, quiet.stderr) == (0, "", "")
    assert shown.stdout.startswith("step 5, relative bound")


OWN_MAT = """
import os, signal, sys, time, numpy as np, blockquad as bq
from blockquad.runtime import PETSc
A = PETSc.Mat().createAIJ((3000, 3000), nnz=(3, 2))
rows = np.arange(*A.getOwnershipRange())
for row in rows:
    columns = [column for column in (row - 1, row, row + 1) if 0 <= column < 3000]
    A.setValues([row], columns, [2.0 if column == row else -1.0 for column in columns])
A.assemble()

def progress(steps, error):
    print(steps, flush=True)
    if sys.argv[1] == "killed" and steps > 20 and os.path.exists("out.h5"):
        os.kill(os.getpid(), signal.SIGKILL)

B = np.column_stack([rows == 1500, rows == 1510])
bq.reduce(A, B, shifts=[1e-3], rtol=1e-9, output="out.h5", resume=True, progress=progress)
A.destroy()
"""


def test_a_script_is_killed_on_two_ranks_and_resumes_on_three():
    assert python(OWN_MAT, "killed", ranks=2).returncode != 0
    saved = bq.load("out.h5")
    process = python(OWN_MAT, "whole", ranks=3)
    model = bq.load("out.h5")
    assert process.returncode == 0 and not saved.converged and model.converged and model.info["ranks"] == 3
    assert list(map(int, process.stdout.split())) == list(range(saved.steps + 1, model.steps + 1))
    chain = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (3000, 3000))
    assert_bounded(model.resolvent([1e-3]), transfer(chain, units(3000, [1500, 1510]), [1e-3]))


def test_a_linear_operator_resumes_and_knows_another():
    def reduce(matrix, **keywords):
        shell = scipy.sparse.linalg.aslinearoperator(matrix)
        return bq.reduce(shell, PORTS, shifts=[0.01], output="out.h5", resume=True, **keywords)

    heard = []
    with pytest.warns(bq.AccuracyWarning, match="the wall time"):
        first = reduce(MATRIX, wall_time="0.5")
    with pytest.raises(bq.InputError, match="its operator"):
        reduce(1.001 * MATRIX)
    model = reduce(MATRIX, progress=lambda steps, error: heard.append(steps))
    assert heard[0] == first.steps + 1
    assert_bounded(model.resolvent([0.01]), transfer(MATRIX, PORTS, [0.01]))


def faulty_progress():
    try:
        bq.reduce(MATRIX, PORTS, shifts=[0.01], output="out.h5", progress=lambda steps, error: 1 / (steps - 7))
    except Exception as error:
        return repr(error), bq.load("out.h5").steps


def test_an_exception_in_progress_reaches_every_rank_and_loses_nothing():
    assert [("ZeroDivisionError" in text, steps) for text, steps in on_ranks(3, faulty_progress)] == [(True, 7)] * 3


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: bq.reduce(MATRIX, PORTS, steps=1, resume=True), "needs the output"),
        (lambda: bq.reduce(MATRIX, PORTS, steps=1, output="no/out.h5"), "does not exist"),
        (lambda: bq.reduce(MATRIX, PORTS, steps=1, output=3), "path of a file"),
        (lambda: bq.reduce(MATRIX, PORTS, steps=1, wall_time=-1), "positive seconds"),
        (lambda: bq.reduce(MATRIX, PORTS, steps=1, progress="yes"), "True or a function"),
        (lambda: bq.run("difusion2d"), "diffusion2d"),
        (lambda: bq.run(MATRIX), "reduce takes matrices"),
        (lambda: bq.run("diffusion2d", overrides={"solver.rtol": 1}), "list of texts"),
        (lambda: bq.plot("out.h5"), "load reads one"),
        (lambda: bq.plot(bq.reduce(MATRIX, PORTS, steps=1), panel="bode"), "one of sensitivity, survey"),
        (lambda: bq.reduce(MATRIX, PORTS, steps=1).export("a.npz", form="zpk"), "one of state-space"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(bq.InputError, match=cause):
        call()
    assert os.listdir() == []
