"""Install the committed project outside the checkout, as users do, and run it with no variable set by hand."""

import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import blockquad as bq
from blockquad.parallel.debian import binding_folders
from launch import ENVIRONMENT, ROOT, launcher

pytestmark = [
    pytest.mark.package,
    pytest.mark.skipif(sys.base_prefix != "/usr" or not binding_folders(), reason="needs Debian's Python and PETSc"),
]
PLAIN = {name: value for name, value in ENVIRONMENT.items() if name not in ("PYTHONPATH", "PETSC_DIR", "SLEPC_DIR")}


def call(*command, cwd, **variables):
    process = subprocess.run(command, cwd=cwd, env=PLAIN | variables, capture_output=True, text=True, timeout=900)
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout + process.stderr


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """The folder of the sdist, and of a wheel that was built from it."""
    folder = tmp_path_factory.mktemp("clone")
    call("git", "clone", ROOT, ".", cwd=folder)
    call(sys.executable, "-m", "build", cwd=folder)
    return folder / "dist"


def install_and_run(requirement, folder, **variables):
    """The kernel that a run on two ranks used, and what it and the doctor said."""
    call("/usr/bin/python3", "-m", "venv", "--system-site-packages", "venv", cwd=folder)
    call("venv/bin/pip", "install", requirement, cwd=folder, **variables)
    run = call(*launcher(2), "venv/bin/blockquad", "run", "diffusion2d", "--pole=none", "-o", "out.h5", cwd=folder)
    info = bq.load(folder / "out.h5").info
    assert (info["n"], info["ranks"], info["converged"]) == (89_401, 2, True)
    return info["kernel"], run, call("venv/bin/blockquad", "doctor", cwd=folder)


def test_the_wheel_carries_the_problems_and_job_scripts(dist):
    committed = call("git", "ls-files", "problems", "jobscripts", cwd=dist.parent).splitlines()
    with zipfile.ZipFile(next(dist.glob("*.whl"))) as wheel:
        for name in committed:
            assert wheel.read(f"blockquad/{name}") == Path(dist.parent, name).read_bytes()
    assert {"problems/maxwell3d.toml", "jobscripts/requeue.sbatch"} <= set(committed)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_on_the_tuned_kernel(dist, tmp_path, source):
    requirement = next(dist.glob("*.whl")) if source == "wheel" else f"git+{dist.parent.as_uri()}"
    kernel, _, doctor = install_and_run(requirement, tmp_path)
    assert kernel == "stencil"
    assert str(tmp_path / "venv") in next(line for line in doctor.splitlines() if line.startswith("job scripts"))


def test_with_no_compiler_the_petsc_kernel_runs_and_says_so(dist, tmp_path):
    kernel, run, doctor = install_and_run(next(dist.glob("*.tar.gz")), tmp_path, CC="no-such-cc", PIP_NO_CACHE_DIR="1")
    assert kernel == "petsc"
    assert "C kernels" in run
    assert "not built" in doctor


def test_mypy_sees_the_types_of_an_installed_wheel(dist, tmp_path):
    call("/usr/bin/python3", "-m", "venv", "--system-site-packages", "venv", cwd=tmp_path)
    call("venv/bin/pip", "install", next(dist.glob("*.whl")), cwd=tmp_path)
    (tmp_path / "user.py").write_text("import blockquad as bq\nreveal_type(bq.reduce([[1]], [1], shifts=[1]))\n")
    found = call(sys.executable, "-m", "mypy", "--python-executable", "venv/bin/python", "user.py", cwd=tmp_path)
    assert '"blockquad.model.Model"' in found
