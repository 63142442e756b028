"""Hunt for false bounds: `make campaign`, or `python tests/campaign.py --family NAME --seed N` to repeat one case.

A case is a seeded problem of a family, run with seeded settings. A check compares one entry, or one 2-norm, at one
point and one number of steps with its bound. The ranks share out the cases.
"""

import argparse
import itertools
import sys
import warnings
from dataclasses import dataclass, field

import numpy as np

import blockquad as bq
from blockquad.runtime import MPI
from families import FAMILIES, Survey

SEEDS_AT_A_TIME = 20


@dataclass
class Tally:
    cases: int = 0
    refused: int = 0
    unbounded: int = 0
    ratios: list = field(default_factory=list)
    """Of error over bound, for the checks with a finite bound."""
    false: list = field(default_factory=list)

    @property
    def checks(self):
        return sum(map(len, self.ratios))

    def __add__(self, other):
        return Tally(*(ours + theirs for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))


def settings(case, random):
    """Without a pole, with one near or far, with either solver; to a tolerance or for some steps."""
    keywords = {"kernel": random.choice(["csr", "petsc"])} if random.random() < 0.5 else {}
    needs_pole = isinstance(case, Survey) or "mass" in case.keywords
    keywords["pole"] = [None, "auto", case.scale * 10 ** random.uniform(-3, 3), None if needs_pole else "none"][
        random.integers(4)
    ]
    if keywords["pole"] not in (None, "none"):
        keywords["pole_solver"] = random.choice(["direct", "iterative"])
        keywords["pole"] = "auto" if "lowest" in case.keywords else keywords["pole"]
    keywords |= {"steps": int(random.integers(2, 40))} if random.random() < 0.4 else {"max_steps": 60}
    keywords |= {"rtol": 10 ** random.uniform(-13, -2), "enrich": int(random.random() < 0.1)}
    if not isinstance(case, Survey):
        if random.random() < 0.25 and "mass" not in case.keywords:
            keywords["lowest"] = "auto"
        if "receivers" not in case.keywords and random.random() < 0.5:
            case.keywords["receivers"] = random.standard_normal((len(case.ports), int(random.integers(1, 10))))
    return keywords | case.keywords


def hunt(family, seed, comm):
    """One case, on all the ranks of `comm`."""
    random = np.random.default_rng([seed, *family.__name__.encode()])
    case, tally = family(random), Tally(cases=1)
    keywords = settings(case, random)
    phases = np.exp(1j * np.array([0, 0, 0, np.pi / 2, np.pi / 2, 1, 2.5]))
    shifts = case.scale * phases * 10 ** random.uniform(-2, 2, len(phases))
    shifts = np.append(shifts, case.shifts)
    times = 10 ** random.uniform(-1, 0.7, 2) / case.scale
    asked = {"shifts": np.append(shifts[3:5], [0] * case.asks_zero)}
    if case.has_times and random.random() < 0.3:
        asked["times"] = times
    try:
        model = bq.reduce(case.operator(comm), case.ports, comm=comm, **asked, **keywords)
    except bq.InputError:
        if not case.may_be_refused:
            raise
        return Tally(cases=1, refused=1)
    lowest = model.info["lowest"]
    shifts = np.where(shifts.imag == 0, shifts - min(lowest, 0), shifts)
    shifts = np.append(shifts, [0] * (lowest > 0 or case.asks_zero))
    questions = [("resolvent", shifts, case.resolvents(shifts))]
    if case.has_times and -lowest * times.max() < 600:
        questions.append(("exp", [0, *times], case.exponentials([0, *times])))
    for steps in np.unique(np.linspace(min(1, model.steps), model.steps, 6).round().astype(int)):
        for name, points, truth in questions:
            response = getattr(model.truncated(steps), name)(points)
            miss = np.nan_to_num(np.abs(response.value - truth), nan=np.inf)
            whole = np.linalg.norm(np.nan_to_num(response.value - truth), 2, axis=(1, 2))
            errors, bounds = np.append(miss, whole), np.append(response.entry_error, response.error)
            finite = bounds < np.inf
            with np.errstate(divide="ignore", invalid="ignore"):
                tally.ratios.append(np.where(errors == 0, 0, errors / bounds)[finite])
            tally.unbounded += int((~finite).sum())
            if not tally.ratios[-1].max(initial=0) <= 1:
                tally.false.append(
                    f"{family.__name__} {seed}: {name}, step {steps}, {tally.ratios[-1].max():.3g} times the bound"
                )
    return tally


def hunted(family, seeds, comm):
    total = Tally()
    for seed in seeds:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bq.AccuracyWarning)
            try:
                total += hunt(family, seed, comm)
            except Exception as error:
                total.false.append(f"{family.__name__} {seed}: {error!r}")
    return total


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--checks", type=float, default=1e6, help="with a finite bound, at least")
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--family", choices=[family.__name__ for family in FAMILIES])
    parser.add_argument("--seed", type=int, help="run only this case, and let it raise")
    arguments, world = parser.parse_args(), MPI.COMM_WORLD
    tallies = {family: Tally() for family in FAMILIES if arguments.family in (None, family.__name__)}
    if arguments.seed is not None:
        return "\n".join(line for family in tallies for line in hunt(family, arguments.seed, world).false) or 0
    for first in itertools.count(arguments.first, SEEDS_AT_A_TIME):
        seeds = range(first + world.rank, first + SEEDS_AT_A_TIME, world.size)
        mine = [hunted(family, seeds, MPI.COMM_SELF) for family in tallies]
        for family, found in zip(list(tallies), zip(*world.allgather(mine), strict=True), strict=True):
            tallies[family] = sum(found, tallies[family])
        if (total := sum(tallies.values(), Tally())).checks >= arguments.checks:
            break
    if world.rank == 0:
        print("| family | cases | refused | checks | `inf` | false | median bound / error |\n" + "|---" * 7 + "|")
        for name, tally in [
            *((family.__name__.replace("_", " "), one) for family, one in tallies.items()),
            ("all", total),
        ]:
            ratios = np.concatenate([[], *tally.ratios])
            median = f"{1 / np.median(ratios[ratios > 0]):,.0f}" if ratios.any() else ""
            counts = (tally.cases, tally.refused, tally.checks, tally.unbounded, len(tally.false))
            print(f"| {name} | {' | '.join(f'{count:,}' for count in counts)} | {median} |")
        print(*total.false, sep="\n")
    return int(bool(total.false))


if __name__ == "__main__":
    sys.exit(main())
