import warnings

import pytest

import blockquad as bq
from blockquad.em.meshing.report import grid_report
from blockquad.problem.build import assignment_of
from blockquad.problem.file import read_problem, shipped_problems
from blockquad.runtime import MPI
from launch import blockquad

SI = ["operator.mu=1.2566370614e-6", "conductivity.box=[]", "evaluate.shifts=[]"]


def report(*overrides, name="maxwell3d"):
    problem = read_problem(name, overrides)
    with assignment_of(problem, MPI.COMM_SELF, is_dry_run=True) as assignment:
        found = grid_report(assignment, problem.options.request)
    return "\n".join(found.lines + [f"warning: {text}" for text in found.warnings])


@pytest.mark.parametrize("name", [name for name in shipped_problems() if not name.startswith("web")])
def test_no_shipped_problem_has_a_warning(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "warning" not in report(name=name)


def test_depths_are_those_of_the_textbook():
    assert "skin depth at 100 Hz: 50.3 m near the ports, or 50.3 cells of 1 m" in report(
        *SI, "evaluate.frequencies=100"
    )
    assert "diffusion depth at t = 0.001: 39.9 m" in report(*SI, "evaluate.times=1e-3")
    assert "skin depth at s = 0.25: 2 near" in report("evaluate.shifts=0.25")


def test_a_coarse_grid_and_a_small_one_are_told_apart():
    coarse, small = report(*SI, "evaluate.frequencies=[100, 1e5]"), report(*SI, "evaluate.times=[1e-3, 10]")
    assert "too coarse for the skin depth at 1e+05 Hz; use cells of at most 0.531 m" in coarse
    assert "too small for the diffusion depth at t = 10; pad it to at least 7.98e+03 m" in small
    assert "too small" not in coarse and "too coarse" not in small


def test_air_asks_for_distance_and_not_for_its_own_skin_depth():
    air = [*SI, "evaluate.frequencies=1e4", "conductivity.layer={bottom=25, value=1e-8}"]
    assert "warning" not in report(*air)
    assert "too small for air" in report(*air, "grid.padding=0")


def test_a_fixed_number_of_steps_has_no_depths():
    assert "depth" not in report("evaluate.shifts=[]", "solver.steps=5")


def test_within_a_skin_depth_the_offsets_say_how_large_a_grid_must_be():
    assert "warning" not in report(*SI, "evaluate.frequencies=0.01")
    assert "too small for the skin depth at 0.01 Hz" in report(*SI, "evaluate.frequencies=0.01", "grid.padding=0")


def test_coils_in_the_air_need_thin_cells_in_the_ground_below():
    assert "too coarse for the skin depth at 5.6e+04 Hz" in report("resistivity.background=10", name="airborne-line")


def test_a_run_warns_as_a_dry_run_does(tmp_path):
    small = [
        "grid={cells=[8,8,8], step=10}",
        "port=[{kind='magnetic', direction='z', at=[0,0,0]}]",
        "conductivity.box=[]",
    ]
    flags = ["run", "maxwell3d", "--frequencies", "1e3", *(word for one in small for word in ("--set", one))]
    run, dry = blockquad(*flags, ranks=2, cwd=tmp_path), blockquad(*flags, "--dry-run")
    found = [line for line in run.stderr.splitlines() if line.startswith("warning: ")]
    assert run.returncode == 0 and found == [line for line in dry.stdout.splitlines() if line.startswith("warning: ")]
    assert "mu = 1 looks like a relative permeability" in found[0] and "too coarse" in found[1]
    assert bq.load(tmp_path / "maxwell3d.h5").info["warnings"] == [line[9:] for line in found]


def test_a_secondary_field_needs_a_larger_grid():
    assert "too small for the skin depth at 900 Hz" in report("grid.padding=[11, 8, 11]", name="airborne-line")
    assert "warning" not in report("grid.padding=[11, 8, 11]", "evaluate.secondary=false", name="airborne-line")
