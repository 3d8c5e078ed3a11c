"""Small matrix algebra on one thread, where more threads only add waiting and change rounding."""

import functools
import threading
from typing import Any


@functools.cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _OneThread:
    """The setting is global to the process, so searches in several threads share one change."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._original: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                counts = [(library, library.get_num_threads()) for library in _libraries()]
                self._original = [(library, n) for library, n in counts if n and n > 1]
                for library, _ in self._original:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for library, count in self._original:
                    library.set_num_threads(count)


one_thread = _OneThread()
