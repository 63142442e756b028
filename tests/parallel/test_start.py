"""Starting up can be seen only once in a process, so each test has a Python of its own."""

import ast
import subprocess
import sys
import textwrap

import pytest

from blockquad.parallel.debian import binding_folders
from launch import CORES, ENVIRONMENT, launcher

REPORT_REFUSAL = """
import sys
from blockquad.errors import InputError
try:
    import blockquad.runtime
except InputError as error:
    MPI = sys.modules.get("mpi4py.MPI")
    if MPI is None or MPI.COMM_WORLD.rank == 0:
        print(repr(str(error)))
"""


def python(*parts, arguments=(), ranks=1, **variables):
    """The Python literal that a script prints, with no number of threads chosen but by `variables`."""
    environment = {name: value for name, value in ENVIRONMENT.items() if not name.endswith("_NUM_THREADS")}
    on_all_cores = f"import os; os.sched_setaffinity(0, {CORES})" if CORES else ""
    command = [
        *launcher(ranks),
        sys.executable,
        "-c",
        "\n".join(map(textwrap.dedent, (on_all_cores, *parts))),
        *arguments,
    ]
    process = subprocess.run(command, env=environment | variables, capture_output=True, text=True, timeout=120)
    assert process.returncode == 0, process.stderr
    return ast.literal_eval(process.stdout)


def test_our_flags_stay_ours_and_petsc_options_works():
    script = """
        from blockquad.runtime import PETSc
        PETSc.Options().getString("ksp_type")  # PETSc complains at its exit of an option that nobody read.
        print(PETSc.Options().getAll())
    """
    options = python(script, arguments=["-help", "-o", "out.h5"], PETSC_OPTIONS="-ksp_type cg")
    assert options["ksp_type"] == "cg"
    assert not {"help", "o"} & options.keys()


def test_signal_handlers_survive():
    script = """
        import signal
        numbers, caught = [signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP], []
        for number in numbers:
            signal.signal(number, lambda number, frame: caught.append(number))
        import blockquad.runtime
        for number in [*numbers, signal.SIGPIPE]:
            signal.raise_signal(number)
        print(caught == numbers)
    """
    assert python(script)


def test_a_petsc_that_the_user_started_keeps_its_options_and_communicator():
    script = """
        from mpi4py import MPI
        import petsc4py
        petsc4py.init(["mine", "-ksp_type", "cr"], comm=MPI.COMM_SELF)
        from blockquad.runtime import PETSc
        from blockquad.runtime import SLEPc
        SLEPc.BV().create().destroy()
        PETSc.Options().getString("ksp_type")
        if MPI.COMM_WORLD.rank == 0:
            print((PETSc.Options().getAll(), PETSc.COMM_WORLD.size))
    """
    assert python(script, ranks=2) == ({"ksp_type": "cr"}, 1)


THREADS = """
    import os, threadpoolctl, blockquad.runtime, scipy.sparse.linalg
    threads = {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}
    print((threads, [name for name in os.environ if name.endswith("_NUM_THREADS")]))
"""


@pytest.mark.parametrize("first", ["", "import numpy"])
def test_each_blas_has_one_thread_and_the_environment_is_left_alone(first):
    assert python(first, THREADS) == ({1}, [])


def test_the_users_threads_are_kept():
    unlimited = python("import numpy", THREADS.replace("blockquad.runtime, ", ""), OMP_NUM_THREADS="2")
    assert python(THREADS, OMP_NUM_THREADS="2") == unlimited


@pytest.mark.skipif(not binding_folders(), reason="Debian's petsc4py is not installed for this Python")
def test_debians_bindings_are_found_off_the_path():
    script = """
        import importlib.util, sys
        sys.path[:] = [folder for folder in sys.path if "petscdir" not in folder and "slepcdir" not in folder]
        hidden = importlib.util.find_spec("petsc4py") is None
        from blockquad.runtime import SLEPc
        print((hidden, SLEPc.__file__))
    """
    hidden, file = python(script)
    if not hidden:
        pytest.skip("another petsc4py comes first")
    assert file.startswith(str(binding_folders()[1]))


def with_fake_petsc4py(folder, body, *, on_rank=0):
    """The start of a script in which one rank finds a petsc4py whose library, as it loads, runs `body`."""
    (folder / "petsc4py").mkdir()
    (folder / "petsc4py/__init__.py").touch()
    (folder / "petsc4py/lib.py").write_text(f"from numpy import *\ndef ImportPETSc(): return PETSc\n{body}")
    return f"""
        import sys
        from mpi4py import MPI
        if MPI.COMM_WORLD.rank == {on_rank}:
            sys.path.insert(0, {str(folder)!r})
    """


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("raise ValueError('numpy.dtype size changed')", ["numpy<2"]),
        ("class PETSc: ScalarType, __file__ = complex128, 'a.so'", ["a.so", "complex128", "--with-scalar-type=real"]),
        ("class PETSc: ScalarType, __file__ = float32, 'a.so'", ["float32", "--with-precision=double"]),
    ],
)
def test_an_unusable_petsc4py_is_explained(tmp_path, body, words):
    message = python(with_fake_petsc4py(tmp_path, body), REPORT_REFUSAL)
    assert all(word in message for word in words), message


def test_a_library_that_one_rank_lacks_is_reported_by_the_first(tmp_path):
    start = with_fake_petsc4py(tmp_path, "raise ImportError('libpetsc.so.3: cannot open')", on_rank=1)
    assert "petsc4py does not load (libpetsc.so.3" in python(start, REPORT_REFUSAL, ranks=2)


def test_a_petsc_that_sees_other_ranks_than_mpi4py_is_refused():
    script = """
        import functools, petsc4py
        from mpi4py import MPI
        petsc4py.init = functools.partial(petsc4py.init, comm=MPI.COMM_SELF)  # As in a build without MPI.
    """
    assert "sees 2 ranks, but PETSc sees 1" in python(script, REPORT_REFUSAL, ranks=2)


def test_another_mpis_launcher_is_refused():
    assert "rank 0 of 1" in python(REPORT_REFUSAL, MV2_COMM_WORLD_SIZE="2", MV2_COMM_WORLD_RANK="0")


def test_a_launcher_with_pmix_is_refused_before_an_mpich_without_it_can_abort():
    from blockquad.parallel import vendor

    if not vendor.lacks_pmix():
        pytest.skip("this MPI speaks PMIx")
    variables = {"OMPI_COMM_WORLD_SIZE": "2", "PMIX_RANK": "0", "PMIX_NAMESPACE": "1"}
    assert "does not speak PMIx" in python(REPORT_REFUSAL, **variables)
