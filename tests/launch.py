"""Run the command, or a function of a test module, on real MPI ranks."""

import atexit
import itertools
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = dict(os.environ)
CORES = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
COMMAND = str(Path(sys.executable).with_name("blockquad"))
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
DATA = Path(os.environ.get("BLOCKQUAD_TEST_DATA") or ROOT.parent / "shared" / "data").resolve()
"""The folder of public data sets, which docs/install.md describes. Only slow tests read it."""

POLL_SECONDS = 0.01


def needs_data(test):
    """Mark a test that reads the public data sets: it is slow, and it skips without them."""
    skip = pytest.mark.skipif(not DATA.is_dir(), reason="BLOCKQUAD_TEST_DATA names no folder of public data sets")
    return pytest.mark.slow(skip(test))


def slow(*values):
    """One case of a parametrised test, which `make test` leaves to `make test-slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)


def launcher(ranks):
    return [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []


def rank_processes(job):
    """The numbers of the Python processes below a launcher, however it nests them, or of a job that has none."""

    def below(pid):
        try:
            if Path(f"/proc/{pid}/exe").resolve() == Path(sys.executable).resolve():
                return [pid]
            lists = [task.read_text() for task in Path(f"/proc/{pid}/task").glob("*/children")]
        except OSError:
            return []
        return [found for child in " ".join(lists).split() for found in below(int(child))]

    return sorted(below(job.pid))


def blockquad(*arguments, ranks=1, env=None, timeout=300, **options):
    """The finished process of one `blockquad` command, with its output as text."""
    command = [*launcher(ranks), COMMAND, *map(str, arguments)]
    # After an exit code other than 0, Open MPI would wait for up to two seconds on ranks that have already ended.
    variables = ENVIRONMENT | {"OMPI_MCA_odls_base_sigkill_timeout": "0"} | (env or {})
    return subprocess.run(command, env=variables, capture_output=True, text=True, timeout=timeout, **options)


def on_ranks(ranks, function, *arguments, timeout=300):
    """Call a module-level function on every rank, and return the list of its results.

    The processes are new, so the function may change their state. That costs about a second for each rank.
    """
    with tempfile.TemporaryDirectory() as folder:
        call = Path(folder, "call")
        call.write_bytes(pickle.dumps((function.__code__.co_filename, function.__name__, arguments)))
        command = [*launcher(ranks), sys.executable, "-m", "mpi4py", __file__, str(call)]
        process = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=timeout)
        assert process.returncode == 0, process.stdout + process.stderr
        return pickle.loads(call.read_bytes())


class RunningRanks:
    """One launch that serves call after call, until one of them fails. Between calls, its ranks sleep."""

    def __init__(self, ranks):
        self.folder = Path(tempfile.mkdtemp())
        self.calls = 0
        command = [*launcher(ranks), sys.executable, "-m", "mpi4py", __file__, str(self.folder), str(os.getpid())]
        with open(self.folder / "output", "w") as output:
            self.job = subprocess.Popen(
                command, cwd=ROOT, env=ENVIRONMENT, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
        atexit.register(self.close)

    def call(self, function, arguments, timeout):
        self.calls += 1
        call = self.folder / f"call{self.calls}"
        call.write_bytes(pickle.dumps((function.__code__.co_filename, function.__name__, arguments)))
        call.with_suffix(".ready").touch()
        deadline = time.monotonic() + timeout
        while not call.with_suffix(".done").exists():
            assert self.job.poll() is None, (self.folder / "output").read_text()
            assert time.monotonic() < deadline, f"no answer in {timeout} s"
            time.sleep(POLL_SECONDS)
        return pickle.loads(call.read_bytes())

    def close(self):
        self.job.terminate()
        self.job.wait()
        shutil.rmtree(self.folder, ignore_errors=True)


_running = {}


def on_running_ranks(ranks, function, *arguments, timeout=300):
    """As `on_ranks`, but in processes that the tests share, which saves the launch.

    The function must leave them as it found them, apart from the filters of warnings. Give it absolute paths.
    """
    if ranks not in _running:
        _running[ranks] = RunningRanks(ranks)
    try:
        return _running[ranks].call(function, arguments, timeout)
    except BaseException:
        _running.pop(ranks).close()
        raise


class Checks(dict):
    """Functions by name, which one launch runs in turn. As a decorator, it adds one."""

    def __call__(self, function):
        self[function.__name__] = function
        return function

    def failures(self):
        """The traceback of each that raises or warns, by its name."""
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "the grid is too")  # The tests' grids are small on purpose.
        found = {}
        for name, function in self.items():
            try:
                function()
            except BaseException:
                found[name] = traceback.format_exc()
        return found


def _serve(call):
    import runpy

    from blockquad.runtime import MPI

    file, name, arguments = pickle.loads(call.read_bytes())
    results = MPI.COMM_WORLD.gather(runpy.run_path(file)[name](*arguments))
    if results is not None:
        call.write_bytes(pickle.dumps(results))
        call.with_suffix(".done").touch()


def _serve_in_turn(folder, caller):
    for number in itertools.count(1):
        call = folder / f"call{number}"
        while not call.with_suffix(".ready").exists():
            os.kill(caller, 0)  # This sends nothing. It raises if pytest has gone, so that no rank outlives it.
            time.sleep(POLL_SECONDS)
        with warnings.catch_warnings():
            _serve(call)


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT / "tests"))
    if len(sys.argv) == 2:
        _serve(Path(sys.argv[1]))
    else:
        _serve_in_turn(Path(sys.argv[1]), int(sys.argv[2]))
