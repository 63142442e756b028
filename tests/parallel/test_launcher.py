import os

import pytest

from blockquad.errors import InputError
from blockquad.parallel import vendor
from blockquad.parallel.launcher import check_before_start, check_launch, current_launch, is_a_copy

ALLOCATION = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "64", "SLURM_NPROCS": "64"}
STEP = ALLOCATION | {"SLURM_STEP_NUM_TASKS": "64", "SLURM_PROCID": "0"}


@pytest.fixture
def environment(monkeypatch):
    for name in list(os.environ):
        if name.startswith(("SLURM_", "PMI_", "PMIX_", "OMPI_COMM_", "MV2_", "MPI_LOCAL")):
            monkeypatch.delenv(name)
    return lambda variables: [monkeypatch.setenv(*pair) for pair in variables.items()]


@pytest.mark.parametrize(
    "variables",
    [
        pytest.param({}, id="no launcher"),
        pytest.param(ALLOCATION, id="salloc shell"),
        pytest.param(ALLOCATION | {"SLURM_PROCID": "0"}, id="batch script"),
        pytest.param(STEP | {"SLURM_STEP_NUM_TASKS": "1"}, id="srun -n 1"),
        pytest.param(STEP | {"SLURM_PTY_PORT": "4000"}, id="srun --pty"),
        pytest.param(STEP | {"SLURM_PTY_PORT": "4000", "PMI_SIZE": "64", "PMI_RANK": "0"}, id="srun --pty --mpi=pmi2"),
        pytest.param(STEP | {"OMPI_COMM_WORLD_SIZE": "1"}, id="mpiexec -n 1 within a step"),
        pytest.param({"PMI_SIZE": ""}, id="emptied"),
    ],
)
def test_a_process_that_is_meant_to_be_alone_is_accepted(environment, variables):
    environment(variables)
    check_launch(1, "Some MPI")


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "0"}, "OMPI_COMM_WORLD_SIZE=4.*came with Some MPI"),
        ({"PMI_SIZE": "2", "PMI_RANK": "1"}, "PMI_SIZE=2"),
        ({"MV2_COMM_WORLD_SIZE": "3"}, "MV2_COMM_WORLD_SIZE=3"),
        (STEP, "SLURM_STEP_NUM_TASKS=64.*srun --mpi=pmi"),
        (STEP | {"PMI_SIZE": "64"}, "PMI_SIZE=64.*Try `srun --mpi=pmi"),
        (STEP | {"PMI_SIZE": "64", "MPI_LOCALNRANKS": "1"}, "PMI_SIZE=64.*came with Some MPI"),
        (STEP | {"SLURM_PTY_PORT": "4000", "SLURM_PROCID": "5"}, "SLURM_STEP_NUM_TASKS=64"),
        (STEP | {"SLURM_PTY_PORT": "4000", "PMI_SIZE": "2"}, "PMI_SIZE=2"),
    ],
)
def test_copies_of_rank_zero_are_refused_and_real_ranks_are_not(environment, variables, message):
    environment(variables)
    with pytest.raises(InputError, match=message):
        check_launch(1, "Some MPI")
    check_launch(current_launch().size, "Some MPI")


def test_the_rank_comes_from_the_innermost_launcher():
    launch = current_launch(STEP | {"OMPI_COMM_WORLD_SIZE": "8", "OMPI_COMM_WORLD_RANK": "3"})
    assert (launch.rank, launch.size) == (3, 8)


@pytest.mark.parametrize(
    ("command", "expected"), [("blockquad", True), ("/opt/bq/bin/blockquad", True), ("/opt/blockquad/farm.sh", False)]
)
def test_a_copy_of_the_command_is_known_with_or_without_its_path(command, expected):
    variables = {"OMPI_COMMAND": command, "OMPI_NUM_APP_CTX": "1", "OMPI_COMM_WORLD_RANK": "1"}
    assert is_a_copy(variables) == expected


MPICH = "MPICH Version:      5.0.1\nMPICH configure:    --prefix=/opt/pmix-free --with-pm=hydra"


@pytest.mark.parametrize(
    ("library", "interface"),
    [
        ("Open MPI v4.1.4, package: Debian OpenMPI", " --mpi=pmix"),
        ("", " --mpi=pmix"),
        ("MVAPICH2 Version      : 2.3.7", " --mpi=pmi2"),
        (MPICH, " --mpi=pmi2"),
        (MPICH + " --with-pmix=/usr", " --mpi=pmix"),
        ("Intel(R) MPI Library 2021.9 for Linux* OS", " --mpi=pmi2"),
        ("MPI VERSION    : CRAY MPICH version 8.1.25.17 (ANL base 3.4a2)", ""),
    ],
)
def test_srun_gets_the_interface_that_the_mpi_speaks(monkeypatch, library, interface):
    monkeypatch.setattr(vendor, "description", lambda: library)
    assert vendor.srun_line() == f"srun{interface} --kill-on-bad-exit"


def test_an_mpich_without_pmix_is_refused_before_it_starts_unless_it_is_alone(environment, monkeypatch):
    monkeypatch.setattr(vendor, "description", lambda: MPICH)
    environment(STEP | {"PMIX_RANK": "0"})
    with pytest.raises(InputError, match="MPICH 5.0.1.*does not speak PMIx.*srun --mpi=pmi2"):
        check_before_start()
    environment({"SLURM_STEP_NUM_TASKS": "1"})
    check_before_start()
    assert "PMIX_RANK" not in os.environ
