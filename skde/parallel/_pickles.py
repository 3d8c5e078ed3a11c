"""Pickling the user's functions for workers."""

from __future__ import annotations

import ctypes
import inspect
import io
import pickle
import re
import sys
from contextlib import suppress
from typing import Any

import cloudpickle

from . import _remote, _task
from ._remote import from_script

cloudpickle.register_pickle_by_value(_task)
cloudpickle.register_pickle_by_value(_remote)

_SCRIPT = "__mp_main__"  # multiprocessing's name for the main script, imported in a worker
_MAIN_GUARD = re.compile(r"^if\b(?=.*__name__).*__main__", re.MULTILINE)


class CallOnLoad:
    """Unpickles as ``function(*args)``."""

    def __init__(self, function: Any, *args: Any) -> None:
        self._call = function, args

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def dumps(value: Any) -> bytes:
    """Pickle lambdas, closures and the main script's functions too.

    If they use a global that cannot be pickled, refer to the script, if importing that is safe.
    """
    try:
        return _pickle(value, {})
    except Exception as error:
        with suppress(Exception):
            script = sys.modules["__main__"]
            if _MAIN_GUARD.search(inspect.getsource(script)):
                return _pickle(value, vars(script))
        raise pickle.PicklingError(
            f"func, args or a constraint cannot be sent to the workers: {error}. Create such "
            "objects inside the function, or at the top of a script that has a main guard; "
            "or pass a ThreadPoolExecutor as workers."
        ) from error


def needs_script(payload: bytes) -> bool:
    """Tell whether a new process must import the main script to load this pickle."""
    return _SCRIPT.encode() in payload


def _pickle(value: Any, script: dict[str, Any]) -> bytes:
    """Refer by name to the functions and classes in `script`, and to its unpicklable globals."""
    names = {id(each): name for name, each in script.items()}

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            name = names.get(id(part))
            if name is not None and (_is_defined_in_script(part, name) or not can_pickle(part)):
                return from_script, (_SCRIPT, name)
            if isinstance(part, ctypes.CDLL):  # it would pickle, with an address of this process
                raise TypeError("cannot pickle a ctypes library")
            return super().reducer_override(part)

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def _is_defined_in_script(value: Any, name: str) -> bool:
    origin = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    return origin == ("__main__", name)


def can_pickle(value: Any) -> bool:
    with suppress(Exception):
        return bool(_pickle(value, {}))
    return False
