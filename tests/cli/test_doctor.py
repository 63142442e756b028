import os
import re
import subprocess

import pytest

from blockquad.krylov.kernels import native
from launch import COMMAND, ENVIRONMENT, ROOT, blockquad, slow


def line(report, topic):
    """All that the report says on a topic, advice included."""
    return " ".join(" ".join(re.findall(rf"^{topic} .*(?:\n .*)*", report, re.MULTILINE)).split())


@pytest.mark.parametrize("ranks", [slow(1), 3])
def test_a_working_installation_is_reported_once(ranks):
    process = blockquad("doctor", ranks=ranks)
    report = process.stdout
    assert process.returncode == 0, report + process.stderr
    assert report.count("blockquad is ready.") == report.count("\nSLEPc ") == 1
    assert all(line(report, topic) for topic in ("MPI", "PETSc", "HDF5"))
    assert line(report, "ranks").startswith(f"ranks {ranks} on 1 host")
    assert "1 thread a rank" in line(report, "BLAS")
    assert str(ROOT / "jobscripts") in line(report, "job scripts")
    assert "petsc kernel" in line(report, "test solve")
    if native.available():
        assert native.vector_width() in line(report, "C kernels")
        assert "csr kernel" in line(report, "test solve")


def test_a_missing_petsc_is_a_fault_with_a_remedy(tmp_path):
    (tmp_path / "petsc4py.py").write_text("raise ModuleNotFoundError(name='petsc4py')")
    process = blockquad("doctor", env={"PYTHONPATH": f"{tmp_path}{os.pathsep}{ENVIRONMENT.get('PYTHONPATH', '')}"})
    assert (process.returncode, process.stderr) == (1, "")
    assert "FAULT: petsc4py is not installed" in line(process.stdout, "MPI, PETSc")
    assert line(process.stdout, "job scripts")


@pytest.mark.parametrize("rank", [0, 1])
def test_under_a_foreign_launcher_every_process_fails_and_the_first_explains(rank):
    process = blockquad("doctor", env={"MV2_COMM_WORLD_SIZE": "2", "MV2_COMM_WORLD_RANK": str(rank)})
    assert process.returncode == 1
    assert ("rank 0 of 1" in line(process.stdout, "MPI, PETSc")) if rank == 0 else process.stdout == ""


def test_a_foreign_mpiexec_on_the_path_is_pointed_out(tmp_path):
    from blockquad.runtime import mpi_library

    banner = "HYDRA build details:" if mpi_library().startswith("Open MPI") else "mpiexec (Open MPI) 5.0.0"
    (tmp_path / "mpiexec").write_text(f"#!/bin/sh\necho '{banner}'\n")
    (tmp_path / "mpiexec").chmod(0o755)
    process = blockquad("doctor", env={"PATH": f"{tmp_path}{os.pathsep}{ENVIRONMENT['PATH']}"})
    assert f"{tmp_path}/mpiexec is not from {mpi_library().split()[0]}" in line(process.stdout, "launch with")


@pytest.mark.slow
def test_the_launch_lines_suit_the_mpi_in_use():
    from blockquad.runtime import mpi_library

    srun, mpiexec = (blockquad("doctor", "--launcher", kind).stdout.split() for kind in ("srun", "mpiexec"))
    assert srun[:2] == ["srun", "--mpi=pmix" if mpi_library().startswith("Open MPI") else "--mpi=pmi2"]
    command = [*mpiexec, "-n", "2", COMMAND, "doctor"]
    report = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=120).stdout
    assert line(report, "ranks").startswith("ranks 2 on") and " ".join(srun) in line(report, "under SLURM")
