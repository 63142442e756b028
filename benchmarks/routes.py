"""The automatic plan beside each route, and a million finite elements through KSP.

    mpiexec -n 2 python benchmarks/routes.py maxwell3d ground-tem my-problem.toml
    mpiexec -n 2 python benchmarks/routes.py --heat 100

A rival is stopped once it has taken longer than the plan. A factorisation cannot be, so it is left out where the
forecast puts it at over five times the plan's time. The last lines fit one factor to each route, by which the times in
jobs/costs.py and grids/costs.py should be multiplied on this machine.
"""

import argparse
import re
import warnings

import numpy as np
import scipy.sparse as sp
from common import COMM, say, timed

import blockquad as bq

ROUTES = {
    "plain": "solver.pole=none",
    "iterative": "solver.pole_solver=iterative",
    "direct": "solver.pole_solver=direct",
}


def forecast_seconds(problem, overrides):
    number, unit = re.search(r"time +about ([\d.,]+) (\w+)", bq.dry_run(problem, overrides=overrides)).groups()
    return float(number) * {"s": 1, "min": 60, "h": 3600}[unit]


def routes(problem, overrides, ratios):
    """Adds measured over forecast time to `ratios`, for each route that converges."""
    model, planned = timed(lambda: bq.run(problem, overrides=overrides))
    chosen = model.info["pole_solver"] or "plain"
    words, best = [f"{problem}: the plan takes {chosen}, {planned:.2f} s, {model.info['stopped']}"], planned
    if model.converged:
        ratios[chosen].append(planned / max(forecast_seconds(problem, overrides), 0.1))
    for name, setting in ((name, setting) for name, setting in ROUTES.items() if name != chosen):
        if name == "direct" and (expected := forecast_seconds(problem, [*overrides, setting])) > 5 * planned + 5:
            words.append(f"direct not run ({expected:,.0f} s expected)")
            continue
        try:
            model, seconds = timed(
                lambda setting=setting: bq.run(problem, overrides=[*overrides, setting], wall_time=planned + 1.5)
            )
        except bq.InputError:
            words.append(f"{name} refused")
            continue
        words.append(
            f"{name} {seconds:.2f} s" if model.converged else f"{name} {model.info['stopped']} after {seconds:.1f} s"
        )
        if model.converged:
            best = min(best, seconds)
            ratios[name].append(seconds / max(forecast_seconds(problem, [*overrides, setting]), 0.1))
    say("; ".join([*words, f"plan / best {planned / best:.2f}"]))


def heat(side):
    """Trilinear elements on a cube, with a full mass. Sine modes give the answer in closed form."""
    stiffness, mass = (sp.diags(bands, [-1, 0, 1], (side, side)) for bands in ([-1.0, 2, -1], [1 / 6, 4 / 6, 1 / 6]))

    def product(x, y, z):
        return sp.kron(sp.kron(x, y), z, format="csr") if COMM.rank == 0 else 0

    matrix = product(stiffness, mass, mass) + product(mass, stiffness, mass) + product(mass, mass, stiffness)
    places, shifts = np.array([[side // 2] * 3, [side // 3, side // 2, side // 2]]), 1j * np.geomspace(1e-3, 1e-1, 9)
    ports = sp.coo_matrix((np.ones(2), (np.ravel_multi_index(places.T, [side] * 3), [0, 1])), (side**3, 2))
    model, seconds = timed(lambda: bq.reduce(matrix, ports, mass=product(mass, mass, mass), shifts=shifts))
    angles = np.pi * np.arange(1, side + 1) / (side + 1)
    masses = (2 + np.cos(angles)) / 3
    rates = sum(np.ix_(*[4 * np.sin(angles / 2) ** 2 / masses] * 3)).ravel()
    modes = np.sqrt(2 / (side + 1) / masses) * np.sin((places[:, :, None] + 1) * angles)
    weights = np.einsum("pi,pj,pk->pijk", *modes.swapaxes(0, 1)).reshape(2, -1)
    response, truth = model.resolvent(shifts), np.array([weights / (rates + shift) @ weights.T for shift in shifts])
    info, ratio = model.info, (abs(response.value - truth) / response.entry_error).max()
    say(f"n = {side**3:,}: {info['pole_solver']}, {info['stopped']} in {model.steps} steps, {seconds:.0f} s")
    say(f"{info['peak_memory_bytes'] / 1e9:.1f} GB at the peak; error / bound {ratio:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--heat", type=int, metavar="SIDE")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    ratios = {route: [] for route in ROUTES}
    for name in arguments.problems:
        routes(name, arguments.set, ratios)
    for route, found in ratios.items():
        if found:
            say(f"{route}: multiply by {np.exp(np.mean(np.log(found))):.2f}, from {len(found)} of the problems")
    if arguments.heat:
        heat(arguments.heat)
