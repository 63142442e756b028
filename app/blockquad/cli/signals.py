"""Remember a request to stop, so that the run can write a checkpoint first."""

from __future__ import annotations

import signal
from typing import Any


class StopSignals:
    """A context in which SIGTERM and SIGUSR1 only set `received`."""

    def __init__(self) -> None:
        self.received = False
        self._before: dict[int, Any] = {}

    def __enter__(self) -> StopSignals:
        self._catch(signal.SIGTERM)
        self._catch(signal.SIGUSR1)
        return self

    def __exit__(self, *_: object) -> None:
        # After a request, a repeat of it must not turn the orderly exit into a kill.
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_IGN if self.received else handler or signal.SIG_DFL)

    def poll(self) -> bool:
        """Whether a signal has come. From the first call on there are steps to save, so Ctrl-C counts as one too."""
        if signal.SIGINT not in self._before:
            self._catch(signal.SIGINT)
        return self.received

    def _catch(self, number: int) -> None:
        self._before[number] = signal.signal(number, self._note)

    def _note(self, number: int, _: object) -> None:
        self.received = True
        if number == signal.SIGINT:
            signal.signal(number, signal.default_int_handler)
