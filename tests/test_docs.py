"""The manual's examples run, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from launch import DATA, ENVIRONMENT, ROOT, launcher, needs_data

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    ("page", "ranks"),
    [
        ("README.md", 1),
        ("docs/python.md", 3),
        ("docs/matrices.md", 1),
        ("docs/geophysics.md", 1),
        ("docs/inversion.md", 2),
    ],
)
def test_python_examples(page, ranks, tmp_path):
    assert blocks(page, "python")
    (tmp_path / "examples.py").write_text("\n".join(blocks(page, "python")))
    command = [*launcher(ranks), sys.executable, "-W", "error::UserWarning", "-m", "mpi4py", "examples.py"]
    process = subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, timeout=300)
    assert process.returncode == 0, process.stderr


@needs_data
def test_the_walks_through_the_command_line(tmp_path):
    for file in DATA.glob("*/*"):
        (tmp_path / file.name).symlink_to(file)
    path = f"{Path(sys.executable).parent}{os.pathsep}{ENVIRONMENT['PATH']}"
    command = ["bash", "-ec", "\n".join(blocks("docs/command-line.md", "sh"))]
    process = subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT | {"PATH": path}, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    assert all((tmp_path / name).stat().st_size for name in ("bode.png", "rail-reduced.mat", "plant.csv", "heat.png"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text())):
        file = page.parent / target if target else page
        assert file.exists(), target
        headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
