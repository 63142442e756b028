import pytest

from blockquad.problem.file import read_problem, shipped_problems
from blockquad.problem.grid_report import grid_report

SI = ["operator.mu=1.2566370614e-6", "conductivity.box=[]", "evaluate.shifts=[]"]


def report(*overrides):
    return "\n".join(grid_report(read_problem("maxwell3d", overrides)))


@pytest.mark.parametrize("name", sorted(shipped_problems().keys() - {"csem-benchmark"}))  # Its mesh is as published.
def test_no_shipped_problem_has_a_warning(name):
    assert not [line for line in grid_report(read_problem(name)) if line.startswith("warning")]


def test_depths_are_those_of_the_textbook():
    assert "skin depth at 100 Hz: 50.3 m near the ports, or 50.3 cells of 1 m" in report(
        *SI, "evaluate.frequencies=100"
    )
    assert "diffusion depth at t = 0.001: 39.9 m" in report(*SI, "evaluate.times=1e-3")
    assert "skin depth at s = 0.25: 2 near" in report("evaluate.shifts=0.25")


def test_a_coarse_grid_and_a_small_one_are_told_apart():
    coarse, small = report(*SI, "evaluate.frequencies=[100, 1e5]"), report(*SI, "evaluate.frequencies=[0.01, 100]")
    assert "too coarse for the skin depth at 1e+05 Hz; use cells of at most 0.531 m" in coarse
    assert "too small for the skin depth at 0.01 Hz; pad it to at least 1.01e+04 m" in small
    assert "too small" not in coarse and "too coarse" not in small


def test_air_asks_for_distance_and_not_for_its_own_skin_depth():
    air = [*SI, "evaluate.frequencies=1e4", "conductivity.layer={bottom=25, value=1e-8}"]
    assert "warning" not in report(*air)
    assert "too small for air" in report(*air, "grid.padding=0")


def test_a_fixed_number_of_steps_has_no_depths():
    assert "depth" not in report("evaluate.shifts=[]", "solver.steps=5")
