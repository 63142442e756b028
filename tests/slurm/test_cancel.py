"""Signal the job scripts under a stand-in for Open MPI 5's mpiexec. These tests need no SLURM."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from launch import ENVIRONMENT, ROOT

MPIEXEC = """
import os, signal, sys
if sys.argv[1] == "--version":
    sys.exit(print("mpiexec (Open MPI) 5.0.11"))
signal.signal(signal.SIGTERM, lambda *_: (open("killed", "w").close(), os.kill(rank, signal.SIGKILL)))
signal.signal(signal.SIGUSR1, lambda *_: os.kill(rank, signal.SIGUSR1))
rank = os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ, setsigmask=[])
sys.exit(os.waitstatus_to_exitcode(os.waitpid(rank, 0)[1]))
"""
RANK = """
import signal, sys
stops = [signal.SIGTERM, signal.SIGUSR1]
signal.pthread_sigmask(signal.SIG_BLOCK, stops)
print("iterating", flush=True)
print(signal.sigwait(stops).name)
sys.exit(3)
"""
RUN = ["problem", "out.h5"]
ARRAY = ["list.txt", "results"]


@pytest.mark.parametrize(
    ("script", "arguments", "send", "number"),
    [
        ("one-node.sbatch", RUN, os.killpg, signal.SIGTERM),
        ("one-node.sbatch", RUN, os.kill, signal.SIGTERM),
        ("one-node.sbatch", RUN, os.kill, signal.SIGUSR1),
        ("array.sbatch", ARRAY, os.killpg, signal.SIGTERM),
        ("array.sbatch", ARRAY, os.kill, signal.SIGUSR1),
        ("requeue.sbatch", RUN, os.killpg, signal.SIGTERM),
        ("requeue.sbatch", RUN, os.kill, signal.SIGUSR1),
    ],
)
def test_the_ranks_get_the_signal_and_are_not_killed(tmp_path, script, arguments, send, number):
    """`scancel` signals every process of the job, as `killpg` does, and `--signal=B:` the shell alone."""
    for name, program in {"mpiexec": MPIEXEC, "rank": RANK, "squeue": ""}.items():
        (tmp_path / name).write_text(f"#!{sys.executable}\n{program}")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "list.txt").write_text("problem")
    variables = {
        "PATH": f"{tmp_path}:{ENVIRONMENT['PATH']}",
        "LAUNCHER": "mpiexec",
        "BLOCKQUAD": str(tmp_path / "rank"),
        "SLURM_JOB_ID": "1",
        "SLURM_ARRAY_TASK_ID": "1",
    }
    command = ["bash", ROOT / "jobscripts" / script, *arguments]
    options = {"cwd": tmp_path, "stdout": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen(command, env=ENVIRONMENT | variables, **options) as job:
        try:
            assert job.stdout.readline() == "iterating\n"
            send(job.pid, number)
            output = job.communicate(timeout=60)[0]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
    assert (output, job.returncode) == (f"{number.name}\n", 3)
    assert not (tmp_path / "killed").exists()
