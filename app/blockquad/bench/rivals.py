"""One block Lanczos step, as blockquad's kernels do it and as one would write it with PETSc or SciPy.

Each rival is a context manager that gives a function. A call takes the next step from the same start and returns α.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

import numpy as np
import scipy.sparse
from scipy.linalg import blas

from blockquad.errors import InputError
from blockquad.krylov.kernels import native
from blockquad.krylov.polynomial import PolynomialRun
from blockquad.krylov.task import Task
from blockquad.operators.base import Operator
from blockquad.operators.columns import Columns
from blockquad.operators.kernel import Kernel
from blockquad.runtime import MPI, PETSc, SLEPc

Step = Callable[[], np.ndarray]


def first_block(rows: np.ndarray, width: int) -> np.ndarray:
    """These rows of a full, well-conditioned block that is the same however the rows are spread."""
    turns = np.outer(np.sqrt(rows + 1.0), 1e5 * np.sqrt(np.arange(width) + 0.5))
    return turns - np.rint(turns)


def _factored(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """β with βᵀβ = `gram`, and its inverse. Where a real run would deflate, a small shift keeps the steps going."""
    beta = np.linalg.cholesky(gram + (1e-13 * np.trace(gram) + 1e-100) * np.eye(len(gram))).T
    return beta, np.triu(np.linalg.inv(beta))


@contextmanager
def kernel_step(kind: Callable[[Operator, int], Kernel], operator: Operator, width: int) -> Iterator[Step]:
    with closing(kind(operator, width)) as kernel:
        beta = np.zeros((width, width))
        kernel.advance(_factored(kernel.start(first_block(kernel.rows, width)))[1])

        def step() -> np.ndarray:
            alpha = kernel.product(beta)
            beta[:], inverse = _factored(kernel.update(alpha))
            kernel.advance(inverse)
            return alpha

        yield step


@contextmanager
def run_step(name: str, task: Task) -> Iterator[Step]:
    """The loop of a real run with this kernel, from the task's ports."""
    with closing(PolynomialRun(replace(task, settings=replace(task.settings, kernel=name, enrich=0)))) as run:
        run.start()
        steps = run.recurrence()

        def step() -> np.ndarray:
            if (taken := next(steps, None)) is None:
                raise InputError(f"the Krylov space of these ports ends after {run.steps} steps; ask for no more")
            return taken.alpha

        yield step


@contextmanager
def plain_step(operator: Operator, width: int, ports: Columns | None = None) -> Iterator[Step]:
    """MatMatMult and SLEPc's BV, with Cholesky QR. It starts from the `ports`, if there are any."""
    matrix = operator.matrix()
    rows = np.arange(*matrix.getOwnershipRange())
    with ExitStack() as stack:

        def owned(thing: PETSc.Object) -> PETSc.Object:
            stack.callback(thing.destroy)
            return thing

        small = owned(PETSc.Mat().createDense((width, width), comm=PETSc.COMM_SELF)).setUp()
        small.assemble()
        bases = [owned(SLEPc.BV().create(matrix.comm)) for _ in range(3)]
        for basis in bases:
            basis.setSizes((len(rows), operator.size), width)
            basis.setType(SLEPc.BV.Type.SVEC)
            basis.setMatMultMethod(SLEPc.BV.MatMultType.MAT)
        for column, values in enumerate((first_block(rows, width) if ports is None else ports.block(rows)).T):
            vector = bases[2].getColumn(column)
            vector.array[:] = values
            bases[2].restoreColumn(column, vector)
        beta = np.zeros((width, width))

        def holding(values: np.ndarray) -> PETSc.Mat:
            small.getDenseArray()[:] = values
            return small

        def inner(left: SLEPc.BV, right: SLEPc.BV) -> np.ndarray:
            product = right.dot(left)
            values = product.getDenseArray().copy()
            product.destroy()
            return values

        def normalise() -> None:
            beta[:], inverse = _factored(inner(bases[2], bases[2]))
            bases[2].multInPlace(holding(inverse), 0, width)
            bases.append(bases.pop(0))

        def step() -> np.ndarray:
            previous, q, w = bases
            q.matMult(matrix, w)
            w.mult(-1, 1, previous, holding(beta.T))
            alpha = inner(q, w)
            w.mult(-1, 1, q, holding(alpha))
            normalise()
            return alpha

        normalise()
        yield step


@contextmanager
def scipy_step(operator: Operator, width: int) -> Iterator[Step]:
    """SciPy's CSR product and BLAS in place. SciPy has no ranks: rank 0 gathers A and works while the others wait."""
    comm = operator.comm
    starts, columns, values = operator.matrix().getValuesCSR()
    parts = comm.gather(scipy.sparse.csr_matrix((values, columns, starts), shape=(len(starts) - 1, operator.size)))
    del starts, columns, values
    if parts is None:
        yield lambda: comm.bcast(None)
        return
    matrix = scipy.sparse.vstack(parts, format="csr")
    del parts
    q = first_block(np.arange(operator.size), width)
    blocks = [np.zeros_like(q), q @ _factored(q.T @ q)[1]]
    beta = np.zeros((width, width))

    def step() -> np.ndarray:
        previous, q = blocks
        w = matrix @ q
        blas.dgemm(-1, beta, previous.T, 1, w.T, overwrite_c=True)
        alpha = q.T @ w
        blas.dgemm(-1, alpha.T, q.T, 1, w.T, overwrite_c=True)
        beta[:], inverse = _factored(w.T @ w)
        blocks[:] = q, np.matmul(w, inverse, out=previous)
        return comm.bcast(alpha)

    yield step


@contextmanager
def floor_step(size: int, width: int, comm: MPI.Comm) -> Iterator[Callable[[], None]]:
    """The memory traffic of a step and nothing else: two sweeps that each read two blocks and write one of them."""
    x, y = (native.zeros(-(-size // comm.size) * width) for _ in range(2))
    x += 1

    def step() -> None:
        for sign in (1, -1):
            blas.daxpy(x, y, a=sign)

    yield step
