"""What a run of maxwell3d costs besides its kernel: assembly, and watching 1,000 shifts.

    mpiexec -n 2 python benchmarks/overheads.py

The runs with 1 and with 1,000 shifts share their slowest shift. Their time includes confirming all shifts at the end.
"""

import numpy as np
from common import COMM, RTOL, maxwell, options, say, timed

import blockquad as bq
from blockquad.bench.rivals import plain_step
from blockquad.bench.timing import interleaved, spread


def assembly_in_plain_steps(overrides):
    operator, ports = maxwell(overrides)
    _, assembly = timed(operator.matrix)
    with plain_step(operator, len(ports)) as step:
        plain = np.median(interleaved({"plain": step}, 3, COMM)["plain"])
    operator.close()
    return assembly, assembly / plain


def seconds_a_step(overrides, shifts):
    model = bq.reduce(*maxwell(overrides), shifts=shifts, rtol=RTOL)
    return model.info["seconds"]["iterate"] / model.steps, model.steps


def main():
    arguments = options(__doc__, rounds=5).parse_args()
    assembly, ratios = np.transpose([assembly_in_plain_steps(arguments.set) for _ in range(arguments.rounds)])
    say(f"assembly: {spread(assembly)} s, or {spread(ratios)} plain steps")
    shifts = 1j * np.geomspace(0.05, 5, 1000)
    rounds = [[seconds_a_step(arguments.set, part) for part in (shifts[:1], shifts)] for _ in range(arguments.rounds)]
    (one, many), (steps, more_steps) = np.transpose(rounds)
    say(f"1 shift: {steps[0]:.0f} steps of {spread(1e3 * one)} ms")
    say(f"1,000 shifts: {more_steps[0]:.0f} steps of {spread(1e3 * many)} ms; ratio {spread(many / one)}")


if __name__ == "__main__":
    main()
