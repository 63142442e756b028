"""The choice of method, on real problems."""

import re
import warnings

import numpy as np
import pytest
import scipy.sparse

import blockquad as bq
from blockquad.jobs import estimates
from blockquad.parallel import memory
from blockquad.solvers import direct
from references import assert_bounded, laplacian_2d, transfer, units


def route(problem, *overrides):
    return re.search(r"route +(\w+)", bq.dry_run(problem, overrides=overrides))[1]


def test_the_shipped_problems():
    assert route("maxwell3d") == route("diffusion2d") == "plain"
    assert route("ground-tem") == route("maxwell3d", "evaluate.shifts=[1e-4]") == "iterative"
    assert route("ground-tem", "solver.pole_solver=direct") == "direct"
    assert route("ground-tem", "solver.pole=none") == "plain"


def test_a_factor_that_does_not_fit_gives_way_unless_it_was_asked_for(monkeypatch):
    matrix, ports = laplacian_2d(150), units(22_500, [11_000])
    monkeypatch.setattr(direct, "available_bytes", lambda comm: 1e6)
    with pytest.raises(bq.InputError, match=r"needs (about|up to) 0\.0[1-9] GB"):
        bq.reduce(matrix, ports, shifts=[1], pole_solver="direct")
    model = bq.reduce(matrix, ports, shifts=[0.01, 10], pole="auto")
    assert model.converged and model.info["pole_solver"] == "iterative" and "given up" in model.info["notes"][0]
    huge = bq.Maxwell3D(bq.Grid.padded([200, 200, 200], 1.0, 0), 1.0)
    with pytest.raises(bq.InputError, match="needs at least [0-9,]+ GB"):
        bq.reduce(huge, [bq.MagneticDipole([0, 0, 0], "z")], shifts=[1], pole_solver="direct")


def test_no_pole_is_planned_for_speed_without_the_memory_for_its_basis(monkeypatch):
    assert route("maxwell3d", "evaluate.shifts=[1e-3]") == "iterative"
    monkeypatch.setattr(estimates, "bytes_free_for_basis", lambda task: 1e9)
    assert route("maxwell3d", "evaluate.shifts=[1e-3]") == "plain"


def test_the_limit_of_the_jobs_own_control_group_counts(tmp_path):
    job = tmp_path / "sys/fs/cgroup/slurm/job_7"
    (job / "step_0").mkdir(parents=True)
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text("0::/slurm/job_7/step_0\n")
    for folder, limit in ((job, "3000000"), (job / "step_0", "max"), (job.parent, "9000000")):
        (folder / "memory.max").write_text(limit)
        (folder / "memory.stat").write_text("anon 1000000\nfile 500\n")
    assert memory.free_on_node(tmp_path) == 2_000_000


@pytest.mark.parametrize(("penalty", "shifts"), [(1e10, [1]), (1e13, [1j]), (1e20, [1, 1e7]), (1e36, [0.01])])
def test_rounding_at_any_point_turns_a_run_to_a_pole(penalty, shifts):
    matrix = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (100, 100)).toarray()
    matrix[0, 0] += penalty
    model = bq.reduce(matrix, units(100, [50]), shifts=shifts)
    assert model.converged and model.info["pole_solver"]
    assert_bounded(model.resolvent(shifts), transfer(matrix, units(100, [50]), shifts))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fixed = bq.reduce(matrix, units(100, [50]), shifts=shifts, steps=30, pole="none")
    assert fixed.info["stopped"] != "exact" or np.isfinite(fixed.resolvent(shifts).error).all()


def test_a_solver_and_no_pole_contradict_each_other():
    with pytest.raises(bq.InputError, match="forbids"):
        bq.reduce(np.eye(2), np.ones(2), shifts=[1], pole="none", pole_solver="direct")
