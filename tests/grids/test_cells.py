"""A model file that is spread over the ranks gives what the whole array gives."""

import numpy as np
import pytest

import blockquad as bq
from blockquad.grids.medium import distinct_parts
from blockquad.jobs.fingerprint import fingerprint
from blockquad.problem.build import assignment_of
from blockquad.problem.file import read_problem
from blockquad.runtime import MPI
from launch import blockquad, on_running_ranks

PROBLEM = """
operator = {kind = "maxwell3d", mu = 1.0}
grid = {cells = [4, 13, 5]}
resistivity = {file = ["h.txt", "v.txt"], box = [{y = [2, 4], value = 0.2}]}
port = [{at = [0, -5, 0], kind = "magnetic", direction = "z"}, {at = [0.5, 5, 1], kind = "electric", direction = "y"}]
evaluate = {times = [1.0], waveform = "off"}
solver = {rtol = 1e-8}
"""
WAYS = ["kernel=stencil", "kernel=csr", "pole_solver=direct", "pole_solver=iterative"]


@pytest.fixture
def problem(tmp_path):
    for seed, name in enumerate(("h.txt", "v.txt")):
        np.savetxt(tmp_path / name, np.random.default_rng(seed).uniform(0.5, 5, 260))
    (tmp_path / "p.toml").write_text(PROBLEM)
    return tmp_path / "p.toml"


def spread_runs(path):
    with assignment_of(read_problem(path, with_cells=False), MPI.COMM_WORLD) as assignment:
        task = assignment.task
        held, identity = sum(part.own.size for part in distinct_parts(task.operator.medium)), fingerprint(task)
    fields = {"overrides": ["evaluate.waveform=on"], "fields": path.with_name("fields.h5")}
    return held, identity, [bq.run(path, overrides=[f"solver.{way}"]) for way in WAYS], bq.run(path, **fields).converged


@pytest.mark.parametrize("ranks", [2, 3])
def test_every_route_agrees_with_one_rank(problem, ranks):
    whole, shares = bq.run(problem), on_running_ranks(ranks, spread_runs, problem)
    truth = whole.transient([1], waveform="off")
    assert sum(held for held, *_ in shares) == 520 and max(held for held, *_ in shares) <= 520 / ranks + 40
    assert shares[0][1] == whole.info["fingerprint"] and shares[0][3]
    for found in (model.transient([1], waveform="off") for model in shares[0][2]):
        assert (abs(found.value - truth.value) <= found.entry_error + truth.entry_error).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [("1\n" * 259, "has 259 values"), ("1\n" * 300, "has 300 values"), ("1\n" * 259 + "-100", "in cell (3, 12, 0)")],
)
def test_a_bad_file_is_refused_on_all_ranks(problem, text, cause):
    problem.with_name("v.txt").write_text(text)
    process = blockquad("run", problem, ranks=3, cwd=problem.parent, timeout=60)
    assert process.returncode == 2 and process.stderr.count(cause) == 1
