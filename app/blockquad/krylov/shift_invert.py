"""The route with poles: one band after another, each until its own points are done."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from blockquad.errors import InputError
from blockquad.krylov import solve_tolerances
from blockquad.krylov.basis import Basis
from blockquad.krylov.pole_basis import PoleBasis, outputs_of, top_of
from blockquad.krylov.run import Outcome, Outlook, ReadBlock, Run, Supervisor
from blockquad.krylov.status import Standing, are_unlike
from blockquad.krylov.task import Task
from blockquad.parallel.collective import on_root
from blockquad.parallel.memory import available_bytes
from blockquad.quadrature.coefficients import coefficients
from blockquad.quadrature.enclosure import Enclosure
from blockquad.quadrature.galerkin import Galerkin
from blockquad.quadrature.projection import Projection
from blockquad.quadrature.queries import Query
from blockquad.quadrature.reduction import Reduction
from blockquad.quadrature.shift_invert import CombinedProjection, ShiftInvertReduction
from blockquad.solvers.cholesky import NotDefinite
from blockquad.solvers.lower_bound import Indefinite, refusal
from blockquad.solvers.measured import MeasuredSolver, pencil_of

WATCHED = 24
"""The shifts of a query that are tested at each step, or a sixth as many times."""
SMALL_ORDER = 300
"""A larger model is tested only as it grows by a tenth, since that costs the cube of its order."""
WORK_BLOCKS = 8
ROUNDS = 3
MOST_PROMOTED = 64
"""If rounding keeps no more passive receivers than this from their tolerance, they become columns of the block."""


def starts_promoted(task: Task) -> bool:
    """A few receivers are cheaper as columns of the block, where they need half the steps and looser solves."""
    return task.settings.keeps_bases or (task.settings.steps is None and task.receivers.count <= 2 * task.ports.count)


@dataclass(frozen=True)
class _Look:
    standing: Standing
    targets: np.ndarray
    """For the next solves."""
    steps_left: float


class ShiftInvertRun(Run):
    kernel_name = "pole"
    solver: str

    def __init__(self, task: Task, poles: tuple[float, ...], solver: str, ready: MeasuredSolver | None = None) -> None:
        """It takes over a solver that is `ready`."""
        self.task, self.comm, self.poles, self.solver = task, task.operator.comm, poles, solver
        self._bands: list[PoleBasis] = []
        self._promoted, self._is_tight, self._has_stalled = (
            starts_promoted(task),
            task.settings.steps is not None,
            False,
        )
        self._open, self._supervisor = ready, Supervisor()
        self._models: dict[int, Galerkin] = {}
        if ready is not None:
            self._outputs = outputs_of(task, ready.pencil)
        self._union: CombinedProjection | None = None
        with self._explained():
            self.rows = self._solver_for(0).pencil.rows
            self._top = top_of(task, self._solver_for(0).pencil, self._outputs)
        if self._top is None and not task.settings.points("times").all():
            self.close()
            raise InputError("t = 0 gives BᵀM⁻¹B, but the mass is singular, or too nearly so")

    @property
    def count(self) -> int:
        return sum(band.projection.steps for band in self._bands)

    def start(self) -> None:
        with self._explained():
            self._bands = [self._begun(0)]

    def restore(self, saved: Reduction, read_block: ReadBlock) -> None:
        pencil = self._solver_for(0).pencil
        is_ours = isinstance(saved, ShiftInvertReduction) and saved.lowest == self.task.bottom.lowest
        if isinstance(saved, ShiftInvertReduction) and self.task.settings.keeps_bases:
            is_ours &= all(one.active == len(self.task.names) for one in saved.projections)
        if not (
            isinstance(saved, ShiftInvertReduction)
            and is_ours
            and saved.shape.poles == self.poles[: len(saved.projections)]
        ):
            return self.start()
        for index, projection in enumerate(saved.projections):
            self._bands.append(PoleBasis(projection, Basis(pencil.length)))
            for block in np.flatnonzero(projection.widths):
                values = read_block(f"{pencil.unknowns}/{index}/{block}", self.rows)
                self._bands[-1].basis.append(pencil.from_rows(np.ascontiguousarray(values.T)))
        self._bands[0].check(pencil)

    def iterate(self, supervisor: Supervisor) -> Outcome:
        stop, self._union, self._supervisor = None, None, supervisor
        with self._explained():
            # A gate that draws on several bands is judged by its sum, which is known only when all have begun.
            for index in [*range(len(self.poles))] * (ROUNDS if self._has_shared_points() else 1):
                if (stop := self._settle(index, supervisor)) not in (None, "exact"):
                    break
            self._join()
        self._supervisor = Supervisor()
        standing = on_root(self.comm, self._standing)
        if stop == "exact" and not all(band.projection.exact for band in self._bands):
            stop = None
        outcome = self._outcome(stop, standing) or Outcome("rounding", standing)
        return replace(outcome, stopped="solver") if outcome.stopped == "rounding" and self._has_stalled else outcome

    def reduction(self) -> ShiftInvertReduction:
        projections = tuple(band.projection for band in self._bands)
        return ShiftInvertReduction(
            self.task.operator.size,
            projections,
            self._union,
            self._top,
            self.task.bottom.lowest,
            medium=self.task.medium,
        )

    def blocks(self) -> dict[str, tuple[int, Callable[[], np.ndarray]]]:
        assert self._open is not None
        pencil, found = self._open.pencil, {}
        for index, band in enumerate(self._bands):
            ends = np.append(0, np.cumsum(band.projection.widths))
            for block in np.flatnonzero(band.projection.widths):
                view = band.basis.block(*ends[block : block + 2])
                found[f"{pencil.unknowns}/{index}/{block}"] = len(view), partial(lambda v: pencil.to_rows(v).T, view)
        return found  # type: ignore[return-value]

    def fields(self) -> np.ndarray:
        """Straight from the basis."""
        assert self._open is not None
        pencil, query = self._open.pencil, self.task.queries[0]
        is_real = query.is_transient or not query.shifts().imag.any()
        found = np.zeros((len(query.points), self.task.ports.count, len(self.rows)), float if is_real else complex)
        for index, places, share in query.shares(self.poles[: len(self._bands)]):
            band = self._bands[index]
            weights = on_root(self.comm, partial(_coefficients, band.projection, share))
            for place, weight in zip(places, weights, strict=True):
                for unit, part in ((1, weight.real), (1j, weight.imag))[: 1 if is_real else 2]:
                    block = np.zeros((self.task.ports.count, pencil.length))
                    band.basis.add_to(block, part)
                    found[place] += unit * pencil.fields(block)
        return found.transpose(0, 2, 1)

    def close(self) -> None:
        if self._open is not None:
            self._open.close()
        self._open = None

    def successor(self, task: Task) -> ShiftInvertRun:
        ready, self._open = self._open, None
        return ShiftInvertRun(task, self.poles, self.solver, ready)

    def bases(self) -> dict[int, list[PoleBasis]]:
        return {0: self._bands}

    def as_fields(self, block: np.ndarray) -> np.ndarray:
        assert self._open is not None
        return self._open.pencil.fields(block)

    def _solver_for(self, index: int) -> MeasuredSolver:
        """Only one pole's solver exists at a time."""
        if self._open is None or self._open.pencil.pole != self.poles[index]:
            with self._supervisor.setting_up():
                self.close()
                self._open = MeasuredSolver(self.task.operator, self.poles[index], self.solver, self.task.bottom.lowest)
            self._outputs = outputs_of(self.task, self._open.pencil)
            if 0 < index < len(self._bands):
                self._bands[index].check(self._open.pencil)
        return self._open

    def _queries(self, index: int) -> list[Query]:
        """With the points that this band has a share in."""
        shares = [(query, share) for query in self.task.queries for share in query.shares(self.poles)]
        return [query.subset(share.places) for query, share in shares if share.pole == index]

    def _has_shared_points(self) -> bool:
        counts = [(len(query.points), query.shares(self.poles)) for query in self.task.queries]
        return any(sum(len(share.places) for share in shares) > count for count, shares in counts)

    def _answer(self, model: Galerkin, query: Query) -> Enclosure:
        """With this band's errors alone, times the number of bands that have to share each point's tolerance."""
        shares, own = query.shares(self.poles), self.poles.index(model.projection.pole)
        counts, parts = np.bincount(np.concatenate([share.places for share in shares])), []
        for index, places, share in shares:
            answering = model if index == own or index >= len(self._bands) else self._model(index)
            parts.append(answering.answer(share).with_errors_times(counts[places] * (index == own)))
        return query.assembled(parts, [share.places for share in shares])

    def _model(self, index: int) -> Galerkin:
        if index not in self._models or self._models[index].projection is not self._bands[index].projection:
            self._models[index] = Galerkin(self._bands[index].projection)
        return self._models[index]

    def _begun(self, index: int) -> PoleBasis:
        task, solver = self.task, self._solver_for(index)
        active = len(task.names) if self._promoted else task.ports.count
        first = solve_tolerances.first_target(
            self._queries(index), task.settings, solver.pencil.pole, passive=active < len(task.names)
        )
        return PoleBasis.begun(task, solver, self._outputs, active, 0.0 if self._is_tight else first)

    def _settle(self, index: int, supervisor: Supervisor) -> str | None:
        """Take a band as far as it goes. If its own choices keep it from the tolerance, start again with others."""
        while True:
            if index == len(self._bands):
                self._bands.append(self._begun(index))
            stop, standing = self._walk(index, supervisor)
            self._has_stalled |= self._open is not None and self._open.has_stalled
            if stop not in (None, "exact") or standing.is_met or self._has_stalled or self.task.settings.steps:
                return stop
            projection = self._bands[index].projection
            if projection.active < len(self.task.names) and projection.receivers <= MOST_PROMOTED:
                self._promoted = True
            elif not self._is_tight and on_root(self.comm, partial(self._solves_are_to_blame, index, standing)):
                self._is_tight = True
            else:
                return stop
            self._solver_for(index)  # This may write a checkpoint, which needs the basis.
            self._bands[index].basis = Basis(0)
            self._bands[index] = self._begun(index)

    def _walk(self, index: int, supervisor: Supervisor) -> tuple[str | None, Standing]:
        """Steps until the band's points are done, or until there is another reason to stop."""
        band, queries, due, pause = self._bands[index], self._queries(index), 0.0, False
        watched = [query.subset(_spread(query)) for query in queries]
        while True:
            projection = band.projection
            stop = "exact" if projection.exact else self._limit()
            if projection.order >= due:
                look, looked_at = on_root(self.comm, partial(self._look, projection, watched)), projection.order
                due = self._next_look(projection, watched, look.steps_left)
            if projection.steps:
                errors = look.standing.relative_error
                outlook = Outlook(self.count, float(errors.max()) if len(errors) else np.inf, look.steps_left)
                pause = on_root(self.comm, partial(supervisor.hear, outlook))
            stop = stop or (supervisor.pause() if pause else None) or self._out_of_memory(projection)
            is_done = look.standing.is_final and looked_at == projection.order and self.task.settings.steps is None
            if stop or (is_done and projection.steps):
                whole = on_root(self.comm, partial(self._look, projection, queries))
                if stop or whole.standing.is_final:
                    return stop, whole.standing
                watched, look = queries, whole
            aims = (
                look.targets if len(look.targets) == projection.widths[-1] and looked_at == projection.order else None
            )
            aims = np.full(projection.widths[-1], look.targets.min()) if aims is None else aims
            band.step(self._solver_for(index), self._outputs, 0 * aims if self._is_tight else aims)

    def _next_look(self, projection: Projection, queries: list[Query], steps_left: float) -> float:
        """The order at which to test again. Gates have so many shifts that a look may cost several steps."""
        order, width = projection.order, max(projection.widths[-1], 1)
        seconds = sum(len(query.shifts()) for query in queries) * (6e-5 + 1.5e-9 * len(self.task.names) * order**2)
        steps = min(seconds / (5e-3 + 6e-7 * width * self.task.operator.size), steps_left / 3, 1 + projection.steps / 4)
        return max(order + width * int(steps), 1.1 * order * (order > SMALL_ORDER))

    def _look(self, projection: Projection, queries: list[Query]) -> _Look:
        """Rank 0 only."""
        model, settings, each_port = Galerkin(projection), self.task.settings, self._each_port(projection)
        if model.is_indefinite:
            raise NotDefinite
        answers = [self._answer(model, query) for query in queries]
        standing = Standing.joined([Standing.of(answer, settings, each_port=each_port) for answer in answers])
        if settings.steps is not None or projection.exact or not queries:
            return _Look(standing, np.zeros(projection.widths[-1]), (settings.steps or 0) - self.count)
        is_passive = projection.active < len(self.task.names)
        allowed = min(
            solve_tolerances.allowance(answer, settings, projection.active, each_port=each_port) for answer in answers
        )
        shares = [share for query in queries for share in query.shares(self.poles)]
        queries = [share.query for share in shares if self.poles[share.pole] == projection.pole]
        rate = solve_tolerances.pole_rates(queries, projection.pole).min() / (1 + is_passive)
        left = float(np.log(standing.to_go.max().clip(1, 1e16)) / rate)
        shifts = np.concatenate([query.subset(_spread(query)).shifts() for query in queries])
        return _Look(
            standing, solve_tolerances.shared_out(allowed / (1 + min(left, 100)), model.influence(shifts)), left
        )

    def _each_port(self, projection: Projection) -> bool:
        return self.task.each_port or are_unlike(
            np.linalg.norm(projection.outputs[: projection.ports], axis=1), self.task.settings
        )

    def _solves_are_to_blame(self, index: int, standing: Standing) -> bool:
        own = self._bands[index].projection
        ideal = replace(own, errors=0 * own.errors, start_errors=0 * own.start_errors)
        found = self._look(ideal, self._queries(index)).standing
        return bool(found.is_met or found.shortfall.max() < standing.shortfall.max() / 2)

    def _standing(self) -> Standing:
        reduction, each_port = self.reduction(), self._each_port(self._bands[0].projection)
        answers = map(reduction.answer, self.task.queries)
        return Standing.joined([Standing.of(answer, self.task.settings, each_port=each_port) for answer in answers])

    def _out_of_memory(self, projection: Projection) -> str | None:
        need = 8 * (WORK_BLOCKS * self.task.operator.size * projection.widths[-1] + 10 * projection.order**2)
        return "memory" if projection.steps and need > 1e7 and need > available_bytes(self.comm) else None

    def _join(self) -> None:
        """Measure all the bands' columns against each other, at a pole in the middle."""
        if len(self._bands) == 1:
            return
        pole = float(np.sqrt(self.poles[0]) * np.sqrt(self.poles[-1]))
        columns: list[list[np.ndarray]] = [[], []]
        with closing(pencil_of(self.task.operator, pole, self.task.bottom.lowest)) as pencil:
            for view in (view for band in self._bands for _, view in band.basis.parts(0, band.projection.order)):
                for found, image in zip(columns, (pencil.product(view).image, pencil.mass_times(view)), strict=True):
                    found.append(
                        np.vstack([one.basis.inner(pencil, image, one.projection.order) for one in self._bands])
                    )
        gram, mass = (np.hstack(found) if found else np.zeros((0, 0)) for found in columns)
        self._union = CombinedProjection(pole, (gram + gram.T) / 2, (mass + mass.T) / 2)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except NotDefinite:
            self.close()
            operator, evidence = self.task.operator, "the run with a pole has met a negative energy"
            evidence += ", which a null vector that they share would give too" * (operator.mass() is not None)
            raise Indefinite(str(refusal(operator, self.task.bottom.lowest, evidence)), is_slight=True) from None
        except InputError:
            self.close()
            raise


def _spread(query: Query) -> np.ndarray:
    """Some of the points, evenly by size, and the one that is nearest to the spectrum."""
    shifts, most = query.typical_shifts(), WATCHED // (6 if query.is_transient else 1)
    places = np.linspace(0, len(shifts) - 1, min(len(shifts), most)).round().astype(int)
    return np.union1d(np.argsort(np.abs(shifts))[places], [np.abs(np.angle(shifts)).argmax()])


def _coefficients(projection: Projection, query: Query) -> np.ndarray:
    return coefficients(Galerkin(projection).solution, query)
