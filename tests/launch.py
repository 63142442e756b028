"""Run the command, or a function of a test module, on real MPI ranks."""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = dict(os.environ)
CORES = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
COMMAND = str(Path(sys.executable).with_name("blockquad"))
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
DATA = Path(os.environ.get("BLOCKQUAD_TEST_DATA", ROOT.parent / "shared" / "data"))

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public test matrices are not here")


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
    return subprocess.run(
        command, env=ENVIRONMENT | (env or {}), capture_output=True, text=True, timeout=timeout, **options
    )


def on_ranks(ranks, function, *arguments, timeout=300):
    """Call a module-level function on every rank, and return the list of its results. Each launch costs a second."""
    with tempfile.TemporaryDirectory() as folder:
        call = Path(folder, "call")
        call.write_bytes(pickle.dumps((function.__code__.co_filename, function.__name__, arguments)))
        command = [*launcher(ranks), sys.executable, "-m", "mpi4py", __file__, str(call)]
        process = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=timeout)
        assert process.returncode == 0, process.stdout + process.stderr
        return pickle.loads(call.read_bytes())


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


if __name__ == "__main__":
    sys.path.insert(0, str(ROOT / "tests"))
    _serve(Path(sys.argv[1]))
