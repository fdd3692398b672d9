"""Ctrl-C and SIGTERM, noted so that a run can end between two steps with its results written."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interrupts:
    def __init__(self) -> None:
        self.first = 0  # the number of the first signal

    def _note(self, number: int, _: Any) -> None:
        if self.first and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.first = self.first or number

    @contextmanager
    def noted(self) -> Iterator[None]:
        """A Ctrl-C after the first signal is not held back."""
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, self._note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)
