"""The interface between the Lanczos loop and the code that touches the n×p blocks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class KernelState:
    """A rank's share of a kernel's state between two steps, as a checkpoint keeps it."""

    current: np.ndarray
    """Qᵢ, as local rows × p. With notes, it may be another block from which the kernel forms Qᵢ."""
    previous: np.ndarray
    """Qᵢ₋₁."""
    notes: bytes = b""
    """The rest of the state, which only a kernel of the same kind on the same ranks can read."""


class Kernel(ABC):
    """Holds the blocks Qᵢ₋₁, Qᵢ and W of the recurrence, spread by rows over the ranks.

    The width p never changes: after deflation the loop pads its p×p matrices with zeros, so some columns are zero and
    a `scale` may be singular. Matrices passed in are the same on all ranks. Inner products come back summed over the
    ranks. Every method but `pick` is collective. The calls come in the order

        start, {transform}, advance,  then repeatedly  product, update, {transform | purge}, advance

    A resumed run begins with `restore`. Qᵢ₋₁ is not needed after `product`, so W may take its place.
    `block` and `pick` are called only after `advance`, and change nothing that follows.

    A kernel may put off a call's work until its next pass, if it can tell the result without it.
    """

    name: str
    rows: np.ndarray
    """The global numbers of this rank's rows, ascending, as int64. Local arrays follow this order. May be empty."""

    @abstractmethod
    def start(self, block: np.ndarray) -> np.ndarray:
        """Forget all earlier calls, set W to `block` (local rows × p) and Qᵢ to zero, and return WᵀW."""

    @abstractmethod
    def recall(self, previous: np.ndarray) -> None:
        """Set Qᵢ₋₁."""

    @abstractmethod
    def product(self, beta: np.ndarray) -> np.ndarray:
        """W = AQᵢ − Qᵢ₋₁βᵀ; return the α that leaves W − Qᵢα orthogonal to Qᵢ, which is QᵢᵀW but for rounding."""

    @abstractmethod
    def update(self, alpha: np.ndarray) -> np.ndarray:
        """W −= Qᵢα; return WᵀW."""

    @abstractmethod
    def transform(self, matrix: np.ndarray) -> np.ndarray:
        """W = W·matrix, really carried out; return WᵀW. Only a badly conditioned W needs this pass."""

    @abstractmethod
    def purge(self) -> np.ndarray:
        """W −= Qᵢ(QᵢᵀW), after an `update`, a `transform` or both; return WᵀW.

        Without this second orthogonalisation a badly conditioned W gives false bounds. Some matrices need it at
        most steps, so it should cost no more than a pass for QᵢᵀW and one like `update`.
        """

    @abstractmethod
    def advance(self, scale: np.ndarray) -> None:
        """Qᵢ₋₁ = Qᵢ and Qᵢ = W·scale.

        `scale` is upper triangular, and makes the live columns orthonormal but for rounding.
        """

    @abstractmethod
    def block(self, *, previous: bool = False) -> np.ndarray:
        """A copy of this rank's rows of Qᵢ, or of Qᵢ₋₁, as local rows × p in either memory order."""

    @abstractmethod
    def pick(self, local_rows: np.ndarray) -> np.ndarray:
        """`block()[local_rows]`, at a cost in proportion to their number. Not collective."""

    def state(self) -> KernelState:
        """After `advance`: all that a like kernel on the same ranks needs to go on with the very same roundings."""
        return KernelState(self.block(), self.block(previous=True))

    def restore(self, state: KernelState) -> None:
        """Without notes its blocks are Qᵢ and Qᵢ₋₁, and may come from any kernel and ranks."""
        self.start(state.current)
        self.advance(np.eye(state.current.shape[1]))
        self.recall(state.previous)

    @abstractmethod
    def close(self) -> None:
        """Free the blocks and destroy any PETSc and MPI objects."""


KernelType = Callable[..., Kernel]
"""A kernel's class. It is called with an operator and the width p. Collective."""
