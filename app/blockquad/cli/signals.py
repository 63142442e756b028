"""Remember a request to stop, so that the run can write a checkpoint first; or end a run that has nothing to save."""

from __future__ import annotations

import ctypes
import math
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from blockquad.parallel.launcher import current_launch

STOPS = {signal.SIGTERM, signal.SIGUSR1}
GRACE = 1.0
"""A phase with nothing to save is cut off this many seconds after a signal, or at the deadline."""
SHORT_PHASE = 2.0
SHORT_LEG = 5.0
"""It may always last the first of these before a signal cuts it off, and the second before the deadline does, so that
a small run gains a step."""
MESSAGE = "blockquad: {} stopped the run in a phase with nothing to save, such as set-up; any checkpoint stands\n"


class Orders(ctypes.Structure):
    """`orders` in c/watch.c."""

    _fields_ = [
        *[(name, ctypes.c_double) for name in ("on_signal", "on_time", "grace")],
        *[(name, ctypes.c_char_p) for name in ("by_signal", "by_time")],
        *[(name, ctypes.c_int) for name in ("code", "is_over")],
    ]


_ORDERS: list[Orders] = []
"""Never freed, as a watch ends in its own time."""


@contextmanager
def stops_deferred() -> Iterator[None]:
    """Leave the two signals pending. Enter it before NumPy or MPI starts a thread, which would take them.

    A handler would not do: while METIS orders a matrix it has one of its own for SIGTERM, which then crashes the run.
    """
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOPS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class StopSignals:
    """A `Watch` for SIGTERM and SIGUSR1, as a context. While no work is `unsaved`, they also end the process."""

    def __init__(self, deadline: float) -> None:
        """By `time.monotonic`."""
        from blockquad.native import library

        self._was_caught = False
        self._deadline = deadline
        self._before: dict[int, Any] = {}
        self._native = library(Path(__file__).with_name("c") / "watch")
        launch = current_launch()
        speaks = launch is None or launch.rank == 0
        texts = (speaks * MESSAGE.format(cause).encode() for cause in ("a signal", "the wall time"))
        self._orders = Orders(math.inf, math.inf, GRACE, *texts, code=3)

    @property
    def received(self) -> bool:
        return self._was_caught or bool(STOPS & signal.sigpending())

    def __enter__(self) -> StopSignals:
        for number in STOPS:  # For a program that had threads before it called `main`.
            self._catch(number)
        if self._native is not None:
            self._native.bq_now.restype = ctypes.c_double
            _ORDERS.append(self._orders)
            self._native.bq_watch(ctypes.byref(self._orders))
        return self

    def __exit__(self, *_: object) -> None:
        self._orders.is_over = True
        received = self.received
        # After a request, a repeat of it must not turn the orderly exit into a kill.
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_IGN if received else handler or signal.SIG_DFL)

    def __call__(self) -> bool:
        """Whether a signal has come. From the first call on there are steps to save, so Ctrl-C counts as one too."""
        if signal.SIGINT not in self._before:
            self._catch(signal.SIGINT)
        return self.received

    def unsaved(self, has_work: bool) -> None:
        now = math.inf if has_work or self._native is None else self._native.bq_now()
        self._orders.on_signal = now + SHORT_PHASE
        self._orders.on_time = now + max(SHORT_LEG, self._deadline - time.monotonic() - GRACE)

    def _catch(self, number: int) -> None:
        self._before[number] = signal.signal(number, self._note)

    def _note(self, number: int, _: object) -> None:
        self._was_caught = True
        if number == signal.SIGINT:
            signal.signal(number, signal.default_int_handler)
