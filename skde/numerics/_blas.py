"""Small matrix algebra on one thread, where more threads only add waiting and change rounding."""

import functools
import math
import os
import threading
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _OneThread:
    """Threads take turns: a limit may bind the whole process, and only its own thread lift it."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.RLock()
        self._undo: list[ExitStack] = []

    def __enter__(self) -> None:
        with ExitStack() as undo:
            undo.enter_context(self._lock)
            # Leaving a limit, though of no library, lets other threads set OpenBLAS's again.
            undo.enter_context(_controller().select(user_api=[]).limit())
            for library in _controller().lib_controllers:
                count = library.get_num_threads()
                if count and count > 1:
                    library.set_num_threads(1)
                    if library.get_num_threads() == 1:  # not while another thread holds a limit
                        undo.callback(library.set_num_threads, count)
            self._undo.append(undo.pop_all())

    def __exit__(self, *_: object) -> None:
        self._undo.pop().close()


_LIMIT, _NO_LIMIT = _OneThread(), nullcontext()
_SMALL = 200_000  # multiplications, below which BLAS starts no threads by itself


def one_thread(work: float = math.inf) -> AbstractContextManager[None]:
    """Keep BLAS to one thread, unless the largest operation has few multiplications (`work`)."""
    return _LIMIT if work > _SMALL else _NO_LIMIT
