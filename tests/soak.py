"""Kill runs at random moments, on both routes and on changing ranks, and see that nothing is lost: `make soak`.

After each kill the output must open and have no fewer steps than before. Each chain, of up to ten kills, must end
with the result and the fields of a run that was never stopped, and must leave no other file.
"""

import argparse
import contextlib
import os
import random
import signal
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

import h5py
import numpy as np

import blockquad as bq
import conftest  # noqa: F401
from launch import COMMAND, ENVIRONMENT, launcher, rank_processes

SHIFTS = [3e-3, 0.04j]
RUN = ["run", "diffusion2d", "--set", "grid.cells=[200,161]", "--shifts", "3e-3,0.04i", "-o", "out.h5", "--resume"]
RUN += ["--fields", "u.h5", "--set", "solver.rtol=1e-9", "--set", "solver.checkpoint_seconds=0.02"]
ROUTES = {"plain": ["--pole", "none"], "pole": ["--pole", "0.3", "--pole-solver", "direct"]}


def leg(folder, flags, ranks, delay=None, number=None, chance=None):
    """Whether the run finished. Otherwise some of its ranks got the signal, `delay` seconds after its first line."""
    command = [*launcher(ranks), COMMAND, *RUN, *flags]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=folder, env=ENVIRONMENT, **pipes) as job:
        said, pids = job.stdout.readline(), []
        if delay is not None:
            time.sleep(delay)
            pids = rank_processes(job)
            for pid in chance.sample(pids, chance.randint(1, len(pids))) if pids else ():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, number)
        said += job.communicate(timeout=600)[0]
    has_finished = "saved out.h5 and u.h5" in said
    is_orderly = job.returncode == 3 and number == signal.SIGTERM
    assert has_finished or is_orderly or (pids and number == signal.SIGKILL), said
    assert "error:" not in said or number == signal.SIGKILL, said
    return has_finished


def outcome(folder):
    with h5py.File(folder / "u.h5") as file:
        return bq.load(folder / "out.h5").resolvent(SHIFTS), file["fields"][()]


def unbroken(route):
    """The outcome of a run that is left alone, and about the seconds that it works."""
    with tempfile.TemporaryDirectory() as folder:
        leg(folder, ROUTES[route], 1)
        seconds = bq.load(Path(folder, "out.h5")).info["seconds"]["iterate"]
        return outcome(Path(folder)), 2 * seconds


def chain(folder, route, expected, seconds, chance, counts, kills):
    steps, ranks = 0, 1
    while True:
        ranks = ranks if chance.random() < 0.5 else chance.randint(1, 3)
        number = chance.choice([signal.SIGKILL] * 3 + [signal.SIGTERM])
        delay = chance.expovariate(3 / seconds) if counts["kills"] < kills else None
        has_finished = leg(folder, ROUTES[route], ranks, delay, number, chance)
        before, steps = steps, bq.load(folder / "out.h5").steps if (folder / "out.h5").exists() else 0
        assert steps >= before, f"the checkpoint went from {before} steps to {steps}"
        if has_finished:
            break
        counts.update(["kills", route, f"on {ranks}", number.name])
        counts["while writing"] += any(folder.glob(".*.partial"))
        counts["with a saved pass"] += (folder / "out.h5.pass").exists()
    (found, fields), (wanted, wanted_fields) = outcome(folder), expected
    assert (np.abs(found.value - wanted.value) <= found.entry_error + wanted.entry_error).all()
    assert np.linalg.norm(fields - wanted_fields) < 1e-4 * np.linalg.norm(wanted_fields)
    assert sorted(os.listdir(folder)) == ["out.h5", "u.h5", "u.xdmf"], os.listdir(folder)
    counts["chains"] += 1


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments, counts = parser.parse_args(), Counter()
    chance = random.Random(arguments.seed)
    expected = {route: unbroken(route) for route in ROUTES}
    while counts["kills"] < arguments.kills:
        route = min(ROUTES, key=counts.__getitem__)
        with tempfile.TemporaryDirectory() as folder:
            chain(Path(folder), route, *expected[route], chance, counts, min(counts["kills"] + 10, arguments.kills))
        print(", ".join(f"{name}: {count}" for name, count in sorted(counts.items())), flush=True)
    print("Nothing was lost.")


if __name__ == "__main__":
    main()
