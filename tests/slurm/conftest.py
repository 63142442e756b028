"""A real SLURM of one node and two cores. It listens on loopback, and all its files are in one temporary folder."""

import getpass
import ipaddress
import os
import re
import secrets
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from launch import COMMAND, ENVIRONMENT, ROOT

CONFIGURATION = """
ClusterName=blockquad
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
CredType=cred/munge
# A requeued job waits for its old credential to expire.
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
TmpFS={folder}
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=test Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


class Cluster:
    def __init__(self, folder):
        inherited = {name: value for name, value in ENVIRONMENT.items() if not re.match("SLURM|SBATCH|SALLOC", name)}
        self.environment = inherited | {
            "SLURM_CONF": str(folder / "slurm.conf"),
            "BLOCKQUAD": COMMAND,
            "PATH": f"{inherited['PATH']}:/usr/sbin",
        }

    def call(self, *command, check=True, variables=None, **options):
        environment = self.environment | (variables or {})
        process = subprocess.run(
            list(map(str, command)), env=environment, capture_output=True, text=True, timeout=120, **options
        )
        assert process.returncode == 0 or not check, process.stdout + process.stderr
        return process

    def submit(self, script, *arguments, cwd, options=(), **variables):
        """Submit a shipped script on two ranks, and return the job's number. Its log is `cwd`/job.log."""
        size = ["--nodes=1", "--ntasks=2", "--ntasks-per-node=2", "--output=job.log", "--open-mode=append"]
        command = ["sbatch", "--parsable", *size, *options, ROOT / "jobscripts" / script, *arguments]
        return self.call(*command, cwd=cwd, variables=variables).stdout.strip()

    def finish(self, job):
        """Wait for a job, and return the fields of `scontrol show job` for each of its tasks."""
        self.until(lambda: not self.call("squeue", "--noheader", f"--jobs={job}").stdout, f"job {job} to end")
        lines = self.call("scontrol", "--oneliner", "show", "job", job).stdout.splitlines()
        return [dict(re.findall(r"(\w+)=(\S*)", line)) for line in lines]

    def cancel_all(self):
        self.call("scancel", "--partition=test")
        self.until(lambda: not self.call("squeue", "--noheader").stdout, "cancelled jobs to end")

    @staticmethod
    def until(condition, what, seconds=400):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
            time.sleep(0.2)

    @contextmanager
    def daemon(self, *command):
        process = subprocess.Popen(command, env=self.environment, stdin=subprocess.DEVNULL)
        try:
            yield
        finally:
            process.terminate()
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.kill()


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        return first.getsockname()[1], second.getsockname()[1]


@pytest.fixture(scope="session")
def cluster():
    name = socket.gethostname()
    if not ipaddress.ip_address(socket.gethostbyname(name)).is_loopback:
        pytest.fail(f"SLURM would listen on the address of {name}, which is not a loopback address", pytrace=False)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o711)  # munged insists that anybody can reach its socket.
        for part in ("state", "spool"):
            (folder / part).mkdir()
        with open(os.open(folder / "munge.key", os.O_WRONLY | os.O_CREAT, 0o600), "wb") as key:
            key.write(secrets.token_bytes(128))
        text = CONFIGURATION.format(host=name.split(".")[0], ports=free_ports(), user=getpass.getuser(), folder=folder)
        (folder / "slurm.conf").write_text(text)

        cluster = Cluster(folder)
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed", "log")]
        stack.enter_context(cluster.daemon("munged", "--foreground", f"--socket={folder}/munge.socket", *files))
        cluster.until((folder / "munge.socket").exists, "munged", 30)
        stack.enter_context(cluster.daemon("slurmctld", "-D"))
        stack.enter_context(cluster.daemon("slurmd", "-D"))
        cluster.until(lambda: "idle\n" in cluster.call("sinfo", "-ho%T", check=False).stdout, "an idle node", 60)
        yield cluster


@pytest.fixture
def slurm(cluster):
    """The cluster, emptied again after the test."""
    yield cluster
    cluster.cancel_all()
