"""A group: some of the ports and receivers, and the entries of F that a run on those alone gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Group:
    members: np.ndarray
    """Their places among all the ports and receivers. The first few are the Lanczos block, and the rest are passive."""
    wanted: np.ndarray
    """Members × block, true for the entries that count."""
    is_reciprocal: bool
    """Whether the block is of receivers, and the passive members are the sources. F is symmetric, so they may swap."""

    @classmethod
    def whole(cls, ports: int, receivers: int) -> Group:
        """Everyone, with every entry."""
        return cls(np.arange(ports + receivers), np.ones((ports + receivers, ports), bool), False)

    @property
    def width(self) -> int:
        """How many members are the block."""
        return self.wanted.shape[1]

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the wanted entries in the whole F, in the order of `np.nonzero(wanted)`."""
        rows, columns = np.nonzero(self.wanted)
        if self.is_reciprocal:
            return self.members[columns], self.members[rows]
        return self.members[rows], self.members[columns]


def are_disjoint(groups: Sequence[Group]) -> bool:
    """Whether no port or receiver is in two groups."""
    members = np.concatenate([group.members for group in groups])
    return len(np.unique(members)) == len(members)
