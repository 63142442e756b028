"""What 200 passive receivers add to a step of maxwell3d with 2 sources, their bounds included.

mpiexec -n 2 python benchmarks/receivers.py
"""

import numpy as np
from common import maxwell, options, say

import blockquad as bq
from blockquad.bench.timing import spread


def seconds_a_step(overrides, receivers):
    operator, ports = maxwell(overrides)
    model = bq.reduce(operator, ports[:2], receivers=receivers, shifts=[0.05, 0.1j], steps=150)
    return model.info["seconds"]["iterate"] / model.steps


def main():
    arguments = options(__doc__, rounds=9).parse_args()
    line = [bq.MagneticDipole([x, 3.3, 12.7], [30, 40]) for x in np.linspace(-30, 30, 200)]
    rounds = [[seconds_a_step(arguments.set, part) for part in (None, line)] for _ in range(arguments.rounds)]
    alone, heard = np.transpose(rounds)
    say(f"no receivers: {spread(1e3 * alone)} ms; 200: {spread(1e3 * heard)} ms; ratio {spread(heard / alone)}")


if __name__ == "__main__":
    main()
