"""Repeat the paper's experiments, and write their figures and a table of claims."""

from __future__ import annotations

import importlib
import time
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from blockquad.errors import InputError
from blockquad.paper import claims, errors
from blockquad.paper.sizes import Size
from blockquad.parallel.collective import on_root
from blockquad.plots import canvas
from blockquad.runtime import MPI
from blockquad.storage.atomic import check_writable, replacing
from blockquad.version import __version__
from blockquad.wording import counted, duration

EXPERIMENTS = ("diffusion", "exponential", "maxwell", "graph", "averaging", "enrichment")
"""Modules of `experiments`, in the paper's order."""
TABLE = "claims.md"
DPI = 90

TERMS = f"""\
The claims are those of Zimmerling, Druskin and Simoncini, "Monotonicity, bounds and acceleration of block Gauss and
Gauss-Radau quadrature for computing Bᵀφ(A)B", but for those marked "blockquad". The media are not the authors'.

- Errors are 2-norms. The *gap* is ‖F̃ₘ₊₁ − F_m‖, from the same m steps. For real s it is below the paper's ‖F̃_m − F_m‖.
- An error is used while Gauss's is over {errors.CLEAR} times the rounding floor plus the reference's own error bound.
- The *early* steps end when Gauss's error is {errors.LINEAR:.0%} of its first. Medians, rates and halves are of the \
steps after that, unless a claim is about the early ones.
- A verdict is computed: it is "agrees" if the measured number meets the condition beside it. Where the paper has only
  words, such as "tight", the condition is our reading of them."""


def repeat_experiments(folder: Path, comm: MPI.Comm, *, quick: bool) -> None:
    """Rank 0 prints the verdicts as they come. Collective."""
    reports = []
    on_root(comm, partial(_prepare, folder))
    for name in EXPERIMENTS:
        began = time.monotonic()
        experiment = importlib.import_module(f"blockquad.paper.{name}")
        if comm.rank == 0:
            print(f"{name} ...")
        measurement = experiment.measure(Size(quick), comm)
        reports.append(on_root(comm, partial(_report, experiment, measurement, folder, began)))
    on_root(comm, partial(_write_table, folder / TABLE, reports, quick, comm.size))


def _prepare(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    check_writable(folder / TABLE)


def _report(experiment: Any, measurement: Any, folder: Path, began: float) -> str:
    """Write the experiment's figures, say how it went, and return its part of the table."""
    # A ratio of two errors may be 0/0 past convergence, where no claim looks.
    with canvas.style(), np.errstate(divide="ignore", invalid="ignore"):
        report = experiment.report(measurement)
        for name, figure in report.figures.items():
            canvas.write(figure, folder / f"{name}.png", dpi=DPI)
    for claim in report.claims:
        if claim.verdict != "agrees":
            print(f"  {claim.verdict}: {claim.says} ({claim.quantity}: {claim.result})")
    agreed = Counter(claim.verdict for claim in report.claims)["agrees"]
    print(f"  {report.title}: {agreed} of {len(report.claims)} claims agree, {duration(time.monotonic() - began)}")
    return claims.markdown(report)


def _write_table(path: Path, reports: list[str], quick: bool, ranks: int) -> None:
    size = "at full size"
    if quick:
        size = "with `--quick`: on small grids and a small graph, where the paper's sizes and step counts do not apply"
    origin = f"Written by `blockquad paper` (version {__version__}) on {counted(ranks, 'rank')}, {size}."
    with replacing(path) as unfinished:
        unfinished.write_text("\n\n".join(["# The paper's claims", origin, TERMS, *reports]) + "\n", encoding="utf-8")
    print(f"saved {path} and the figures beside it")
