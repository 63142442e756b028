"""The manual's examples run, and its links lead somewhere."""

import gzip
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.io
import scipy.sparse

import blockquad as bq
from launch import DATA, ENVIRONMENT, ROOT, launcher, needs_data, slow
from references import assert_bounded, laplacian_2d, transfer, units

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    ("page", "ranks"),
    [
        ("README.md", 1),
        slow("docs/python.md", 3),
        ("docs/matrices.md", 1),
        slow("docs/geophysics.md", 1),
        ("docs/inversion.md", 2),
    ],
)
def test_python_examples(page, ranks, tmp_path):
    assert blocks(page, "python")
    (tmp_path / "examples.py").write_text("\n".join(blocks(page, "python")))
    command = [*launcher(ranks), sys.executable, "-W", "error::UserWarning", "-m", "mpi4py", "examples.py"]
    process = subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, timeout=300)
    assert process.returncode == 0, process.stderr


def walk_through_the_command_line(folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{ENVIRONMENT['PATH']}"
    command = ["bash", "-ec", "\n".join(blocks("docs/command-line.md", "sh"))]
    process = subprocess.run(command, cwd=folder, env=ENVIRONMENT | {"PATH": path}, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    assert all((folder / name).stat().st_size for name in ("bode.png", "rail-reduced.mat", "plant.csv", "heat.png"))


@needs_data
def test_the_walks_through_the_command_line(tmp_path):
    for file in DATA.glob("*/*"):
        (tmp_path / file.name).symlink_to(file)
    walk_through_the_command_line(tmp_path)


@pytest.mark.slow
def test_the_walks_through_the_command_line_on_stand_ins(tmp_path):
    """Small files with the names and formats of the public ones."""
    stiffness = laplacian_2d(6)
    mass = (abs(stiffness) + scipy.sparse.identity(36)) / 6
    ports = units(36, [0, 1])
    scipy.io.savemat(tmp_path / "rail_1357.mat", {"A": -1e-2 * stiffness, "E": mass, "B": ports})
    lumped = scipy.sparse.diags(mass.diagonal())
    for name, matrix in (("bcsstk26", 1e4 * stiffness), ("bcsstm26", lumped)):
        with gzip.open(tmp_path / f"{name}.mtx.gz", "wb") as file:
            scipy.io.mmwrite(file, matrix, symmetry="symmetric")
    edges = [(3466, 937), (937, 5), (5, 3466), (5, 8), (16470, 17822)]
    lines = [f"{one}\t{other}\n{other}\t{one}\n" for one, other in edges]
    (tmp_path / "CA-GrQc.txt").write_text("# FromNodeId\tToNodeId\n" + "".join(lines))

    walk_through_the_command_line(tmp_path)

    rail, plant, authors = (bq.load(tmp_path / f"{name}.h5") for name in ("rail", "plant", "authors"))
    assert rail.info["pole"] and plant.info["pole"]
    assert_bounded(rail.resolvent([0.01j]), transfer(1e-2 * stiffness, ports, [0.01j], mass=mass))
    assert_bounded(plant.resolvent([1e4j]), transfer(1e4 * stiffness, ports, [1e4j], mass=lumped))
    heat = authors.exp([10])
    assert authors.names == ("3466", "937", "16470")
    assert abs(heat.value[0, 2, 0]) <= heat.entry_error[0, 2, 0] < heat.value[0, 1, 0]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text())):
        file = page.parent / target if target else page
        assert file.exists(), target
        headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
