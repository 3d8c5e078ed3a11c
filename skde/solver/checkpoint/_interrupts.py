"""Holding back Ctrl-C while the state is half changed."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Shield:
    """Put `up` around a change of state. If it is still up after an error, the state is torn."""

    def __init__(self) -> None:
        self.up = False
        self._held = False

    def lower(self) -> None:
        self.up = False
        if self._held:
            self._held = False
            raise KeyboardInterrupt

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Take over SIGINT, unless the program handles it itself."""
        ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if ours:
            signal.signal(signal.SIGINT, self._handle)
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def _handle(self, *_: Any) -> None:
        if self._held or not self.up:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self._held = True
