"""What it costs to save a run of maxwell3d and to use it later: a checkpoint, and 1,000 shifts from a 400-step model.

    mpiexec -n 2 python benchmarks/saved_work.py --folder /the/disk/to/test

All the shifts are slow ones, so none of them leaves the S-fraction early.
"""

import os
from contextlib import closing
from pathlib import Path

import numpy as np
from common import COMM, maxwell, options, say

import blockquad as bq
from blockquad.bench.rivals import plain_step
from blockquad.bench.timing import interleaved, spread
from blockquad.jobs.control import Control
from blockquad.jobs.job import Job
from blockquad.options import Options
from blockquad.problem.assign import assign
from blockquad.storage import checkpoint


def compare(rivals, rounds):
    (name, ours), (other, theirs) = ((key, np.array(times)) for key, times in interleaved(rivals, rounds, COMM).items())
    say(f"{name}: {spread(ours)} s; {other}: {spread(theirs)} s; ratio {spread(ours / theirs)}")


def main():
    parser = options(__doc__, rounds=7)
    parser.add_argument("--folder", type=Path, default=Path())
    arguments = parser.parse_args()
    saved, plain = (arguments.folder / f"blockquad-benchmark.{ending}" for ending in ("h5", "bytes"))
    operator, ports = maxwell(arguments.set)
    with closing(Job(assign(operator, ports, None, Options.of(steps=400)), Control())) as job:
        record, run = job.finish(), job.run

        def write_checkpoint():
            checkpoint.write(saved, record, run)

        def write_plain():
            if COMM.rank == 0:
                with open(plain, "wb") as stream:
                    stream.write(content)
                    stream.flush()
                    os.fsync(stream.fileno())

        write_checkpoint()
        content = saved.read_bytes() if COMM.rank == 0 else b""
        compare(
            {f"checkpoint of {len(content):,} bytes": write_checkpoint, "write and fsync": write_plain},
            arguments.rounds,
        )

    def evaluate():
        if COMM.rank == 0:
            bq.load(saved).resolvent(1j * np.geomspace(1e-3, 0.1, 1000))

    with plain_step(operator, len(ports)) as step:
        compare({"load and 1,000 shifts": evaluate, "plain step": step}, arguments.rounds)
    operator.close()
    if COMM.rank == 0:
        saved.unlink()
        plain.unlink()


if __name__ == "__main__":
    main()
