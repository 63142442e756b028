"""Shift-and-invert block Lanczos as a run. Each pole gets a Krylov basis, which grows until its points have converged.

A pole is the shift s₀ of the inverted matrix A + s₀M. The poles ascend. A shift is answered by the pole that is
nearest to it. A time or a gate is a sum over many shifts, and so may be shared between several poles.

The vectors of the bases are spread over the ranks. All the bases are kept, but only one pole has a solver at a time.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from blockquad.errors import InputError
from blockquad.krylov.basis import Basis
from blockquad.krylov.combined import combined_projection
from blockquad.krylov.monitor import Monitor, Verdict, outcome_of
from blockquad.krylov.outputs import high_frequency_limit
from blockquad.krylov.pole_basis import PoleBasis
from blockquad.krylov.pole_checks import PoleChecks, queries_served_by, tests_each_port
from blockquad.krylov.pole_solver import PoleSolver
from blockquad.krylov.run import Controller, Outcome, ReadBlock, Run, SavedBlock
from blockquad.krylov.solve_tolerances import first_tolerance
from blockquad.krylov.status import ConvergenceStatus
from blockquad.krylov.stop_reason import StopReason
from blockquad.krylov.task import Task
from blockquad.parallel.collective import collective_closing, on_root
from blockquad.quadrature.galerkin import Galerkin
from blockquad.quadrature.projection import Projection
from blockquad.quadrature.queries import Query
from blockquad.quadrature.reduction import Reduction
from blockquad.quadrature.shift_invert import CombinedProjection, ShiftInvertReduction
from blockquad.solvers.cholesky import NotDefinite
from blockquad.solvers.lower_bound import Indefinite, refusal
from blockquad.solvers.measured import MeasuredSolver

ROUNDS_FOR_SHARED_POINTS = 3
"""A point that draws on several poles is judged by its sum, which is known only once all have begun."""
MOST_RECEIVERS_IN_BLOCK = 64
"""Up to this many passive receivers join the block, if a basis without them falls short of the tolerance."""
TIGHTER_SOLVES = 0.01


@dataclass(frozen=True)
class Effort:
    """Two ways to buy accuracy with time. A basis that falls short without one of them is begun again with it.

    It holds for the whole run from then on. A checkpoint does not keep it: a resumed run finds the need again.
    """

    has_receivers_in_block: bool
    solve_tolerance_factor: float
    """On the tolerances that the solves seem to need. It is 1, then TIGHTER_SOLVES, then 0 for full accuracy."""

    @classmethod
    def initial(cls, task: Task) -> Effort:
        """A few receivers are cheaper as columns of the block, where they need half the steps and looser solves."""
        has_fixed_steps = task.settings.steps is not None
        has_few_receivers = task.receivers.count <= 2 * task.ports.count
        return cls(
            has_receivers_in_block=task.settings.keeps_bases or (has_few_receivers and not has_fixed_steps),
            solve_tolerance_factor=0.0 if has_fixed_steps else 1.0,
        )


class ShiftInvertRun(Run):
    kernel_name = "pole"
    """What `info["kernel"]` calls this method."""
    solver: str
    """The kind, "direct" or "iterative"."""

    def __init__(
        self, task: Task, poles: tuple[float, ...], solver: str, inherited: MeasuredSolver | None = None
    ) -> None:
        """An `inherited` solver is for this operator and the first pole."""
        self.task = task
        self.poles = poles
        self.solver = solver
        self._comm = task.operator.comm
        self._bases: list[PoleBasis] = []
        """Of the poles that have begun."""
        self._combined: CombinedProjection | None = None
        """One model on all the bases together, for the uses that need a single rational function, such as export."""
        self._effort = Effort.initial(task)
        self._has_stalled = False
        """Whether the solver has, at any pole. The other kind of solver is then a better remedy than more effort."""
        with _explaining_indefinite(task), collective_closing(ExitStack(), self._comm) as on_failure:
            self._pole_solver = PoleSolver(task, solver, poles[0], inherited)
            on_failure.callback(self._pole_solver.close)
            self._rows = self._pole_solver.pencil.rows
            self._high_frequency_limit = high_frequency_limit(task, self._pole_solver.pencil, self._pole_solver.outputs)
            if self._high_frequency_limit is None and any(query.needs_initial_value for query in task.requested):
                raise InputError("t = 0 gives BᵀM⁻¹B, but the mass is singular, or too nearly so")
            on_failure.pop_all()

    @property
    def rows(self) -> np.ndarray:
        return self._rows

    @property
    def steps(self) -> int:
        return sum(basis.projection.steps for basis in self._bases)

    def start(self) -> None:
        with _explaining_indefinite(self.task):
            self._bases = [self._new_basis(0, Controller())]

    def restore(self, saved: Reduction, read_block: ReadBlock) -> None:
        """Take over the bases of a checkpoint. If they are for other poles or outputs, start afresh."""
        if not (isinstance(saved, ShiftInvertReduction) and self._can_go_on_from(saved)):
            self.start()
            return
        pencil = self._pole_solver.pencil
        for index, projection in enumerate(saved.projections):
            basis = Basis(pencil.length)
            for block in np.flatnonzero(projection.widths):
                by_rows = read_block(self._block_name(index, block), self.rows)
                basis.append(pencil.from_rows(np.ascontiguousarray(by_rows.T)))
            self._bases.append(PoleBasis(projection, basis))
            self._bases[-1].check_restored(pencil)

    def iterate(self, controller: Controller) -> Outcome:
        self._combined = None
        with _explaining_indefinite(self.task):
            reason = self._converge_each_pole(controller)
            if len(self._bases) > 1:
                middle = float(np.sqrt(self.poles[0]) * np.sqrt(self.poles[-1]))
                self._combined = combined_projection(self.task, self._bases, middle)
        if reason is StopReason.EXACT and not all(basis.projection.exact for basis in self._bases):
            reason = None
        outcome = outcome_of(Verdict(reason, on_root(self._comm, self._status)), self.task.settings)
        if outcome.reason is StopReason.ROUNDING and self._has_stalled:
            return replace(outcome, reason=StopReason.SOLVER)
        return outcome

    def reduction(self) -> ShiftInvertReduction:
        projections = tuple(basis.projection for basis in self._bases)
        lowest = self.task.lower_bound.lowest
        return ShiftInvertReduction(self.size, projections, self._combined, self._high_frequency_limit, lowest)

    def saved_blocks(self) -> dict[str, SavedBlock]:
        blocks = {}
        for index, one in enumerate(self._bases):
            starts = np.append(0, np.cumsum(one.projection.widths))
            for block in np.flatnonzero(one.projection.widths):
                vectors = one.basis.block(starts[block], starts[block + 1])
                blocks[self._block_name(index, block)] = SavedBlock(len(vectors), partial(self._by_rows, vectors))
        return blocks

    def fields(self) -> np.ndarray:
        """Points × this rank's rows × ports, straight from the bases. A task for fields has one query."""
        query = self.task.queries[0]
        is_complex = not query.has_real_answers
        shape = (len(query.points), self.task.ports.count, len(self.rows))
        fields = np.zeros(shape, complex if is_complex else float)
        for share in query.shares(self.poles[: len(self._bases)]):
            one = self._bases[share.pole]
            coordinates = on_root(self._comm, partial(_field_coordinates, one.projection, share.query))
            for point, own in zip(share.places, coordinates, strict=True):
                fields[point] += self._combination(one.basis, own.real)
                if is_complex:
                    fields[point] += 1j * self._combination(one.basis, own.imag)
        return fields.transpose(0, 2, 1)

    def close(self) -> None:
        self._pole_solver.close()

    def successor(self, task: Task) -> ShiftInvertRun:
        if task.operator is self.task.operator and self._pole_solver.pencil.pole == self.poles[0]:
            return ShiftInvertRun(task, self.poles, self.solver, self._pole_solver.hand_on())
        self.close()
        return ShiftInvertRun(task, self.poles, self.solver)

    def bases(self) -> dict[int, list[PoleBasis]]:
        return {0: self._bases}  # This run is the only subproblem.

    def as_fields(self, block: np.ndarray) -> np.ndarray:
        return self._pole_solver.pencil.fields(block)

    def _converge_each_pole(self, controller: Controller) -> StopReason | None:
        """The reason is None if the bases stopped growing only because more steps are of no use."""
        reason = None
        for _ in range(ROUNDS_FOR_SHARED_POINTS if _has_shared_points(self.task, self.poles) else 1):
            for index in range(len(self.poles)):
                reason = self._converge(index, controller)
                if reason not in (None, StopReason.EXACT):
                    return reason
        return reason

    def _converge(self, index: int, controller: Controller) -> StopReason | None:
        """Grow one pole's basis as far as that helps. If it falls short, begin it again with more effort."""
        if index == len(self._bases):
            self._bases.append(self._new_basis(index, controller))
        while True:
            checks = PoleChecks(self.task, self.poles, self._bases, index)
            monitor = Monitor(checks, self.task, controller)
            while (verdict := monitor.verdict()) is None:
                self._step(index, checks.solve_tolerances(), controller)
            self._has_stalled |= self._pole_solver.solver.has_stalled

            effort = self._greater_effort(index, verdict, checks)
            if effort is None:
                return verdict.reason
            self._effort = effort
            self._use_pole(index, controller)  # This may write a checkpoint, which needs the old basis.
            self._bases[index].basis = Basis(0)  # Free it before the new one is made.
            self._bases[index] = self._new_basis(index, controller)

    def _greater_effort(self, index: int, verdict: Verdict, checks: PoleChecks) -> Effort | None:
        """None unless the basis has fallen short of the tolerance in a way that more effort would mend."""
        has_run_its_course = verdict.reason in (None, StopReason.EXACT) and self.task.settings.steps is None
        if not has_run_its_course or self._has_stalled:
            return None
        factor = self._effort.solve_tolerance_factor
        if verdict.status.is_met:
            are_entries_hidden = factor > 0 and checks.do_solves_hide_entries()
            return replace(self._effort, solve_tolerance_factor=0.0) if are_entries_hidden else None
        projection = self._bases[index].projection
        if self._has_passive_receivers(projection) and projection.receivers <= MOST_RECEIVERS_IN_BLOCK:
            return replace(self._effort, has_receivers_in_block=True)
        if factor > 0 and checks.are_solves_too_loose(verdict.status):
            return replace(self._effort, solve_tolerance_factor=TIGHTER_SOLVES if factor == 1 else 0.0)
        return None

    def _new_basis(self, index: int, controller: Controller) -> PoleBasis:
        task = self.task
        self._use_pole(index, controller)
        outputs = task.ports.count + task.receivers.count
        active = outputs if self._effort.has_receivers_in_block else task.ports.count
        queries = queries_served_by(index, task, self.poles)
        tolerance = first_tolerance(queries, task.settings, self.poles[index], has_passive_receivers=active < outputs)
        tolerance *= self._effort.solve_tolerance_factor
        return PoleBasis.begun(task, self._pole_solver.solver, self._pole_solver.outputs, active, tolerance)

    def _step(self, index: int, tolerances: np.ndarray, controller: Controller) -> None:
        self._use_pole(index, controller)
        tolerances = self._effort.solve_tolerance_factor * tolerances
        self._bases[index].step(self._pole_solver.solver, self._pole_solver.outputs, tolerances)

    def _use_pole(self, index: int, controller: Controller) -> None:
        if self._pole_solver.pencil.pole == self.poles[index]:
            return
        with controller.setting_up():
            self._pole_solver.switch_to(self.poles[index])

    def _can_go_on_from(self, saved: ShiftInvertReduction) -> bool:
        lacks_receivers = any(map(self._has_passive_receivers, saved.projections))
        if self.task.settings.keeps_bases and lacks_receivers:
            return False
        has_our_poles = saved.shape.poles == self.poles[: len(saved.projections)]
        return has_our_poles and saved.lowest == self.task.lower_bound.lowest

    def _has_passive_receivers(self, projection: Projection) -> bool:
        return projection.active < self.task.ports.count + self.task.receivers.count

    def _status(self) -> ConvergenceStatus:
        """Of all the points, with the errors of all the poles."""
        reduction = self.reduction()
        each_port = tests_each_port(self.task, self._bases[0].projection)
        return ConvergenceStatus.joined(
            ConvergenceStatus.of(reduction.answer(query), self.task.settings, tests_each_port=each_port)
            for query in self.task.queries
        )

    def _block_name(self, pole: int, block: int) -> str:
        return f"{self._pole_solver.pencil.unknowns}/{pole}/{block}"

    def _by_rows(self, vectors: np.ndarray) -> np.ndarray:
        return self._pole_solver.pencil.to_rows(vectors).T

    def _combination(self, basis: Basis, coordinates: np.ndarray) -> np.ndarray:
        block = np.zeros((self.task.ports.count, self._pole_solver.pencil.length))
        basis.add_to(block, coordinates)
        return self.as_fields(block)


def _has_shared_points(task: Task, poles: tuple[float, ...]) -> bool:
    return any(sum(len(share.places) for share in query.shares(poles)) > len(query.points) for query in task.queries)


def _field_coordinates(projection: Projection, query: Query) -> np.ndarray:
    return query.field_coordinates(Galerkin(projection).solution)


@contextmanager
def _explaining_indefinite(task: Task) -> Iterator[None]:
    """Turn a negative xᵀGx, wherever it is met, into a refusal that names the remedy."""
    try:
        yield
    except NotDefinite:
        evidence = "the run with a pole has met a negative energy"
        if task.operator.mass() is not None:
            evidence += ", which a null vector that they share would give too"  # They are A and M, named before this.
        # Its size is not known, so it may come from a file's few digits. The job then seeks a lower eigenvalue bound.
        raise Indefinite(str(refusal(task.operator, task.lower_bound.lowest, evidence)), is_slight=True) from None
