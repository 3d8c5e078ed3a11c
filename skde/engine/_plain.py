"""Conversion of search state to JSON and arrays, and back, with no pickle."""

import dataclasses
import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar, overload

import numpy as np

_Class = TypeVar("_Class", bound=type)
_STORED: dict[str, type] = {"SimpleNamespace": SimpleNamespace}
_NAMES: dict[str, str] = {"types.SimpleNamespace": "SimpleNamespace"}  # by the class's path
# A JSON object with exactly these keys stands for something else than a dict.
_TAGS = [{"numpy", "value"}, {"complex"}, {"array"}, {"tuple"}, {"dict"}, {"class", "fields"}]


class Instance(NamedTuple):
    """An object of a stored class, as a file has it. The class need not exist any more."""

    name: str
    fields: dict[str, Any]


@overload
def stored(cls: _Class, *, name: str | None = None) -> _Class: ...
@overload
def stored(*, name: str) -> Callable[[_Class], _Class]: ...
def stored(cls: type | None = None, *, name: str | None = None) -> Any:
    """Allow a dataclass in a strategy's memory, and so in checkpoints.

    Use it as ``@stored`` or as ``@stored(name="...")``.

    Parameters
    ----------
    cls : type
        A dataclass whose fields hold plain data: numbers, strings, None, arrays, lists, tuples,
        dicts with string keys and other stored classes.
    name : str, optional
        What files call the class, so that they outlive its move or renaming. The default is its
        module and name, joined by a dot.

    Returns
    -------
    type
        The class itself.
    """
    if cls is None:
        return functools.partial(stored, name=name)
    if not isinstance(cls, type):
        raise TypeError(f"stored takes a class, or a name as name=..., got {cls!r}")
    name = name or (cls.__name__ if cls.__module__.startswith("skde.") else _path(cls))
    # Paths are compared, since a class may be defined again, as in a notebook.
    if _path(_STORED.get(name, cls)) != _path(cls):
        raise ValueError(f"{_path(_STORED[name])} is already stored under the name {name!r}")
    _STORED[name], _NAMES[_path(cls)] = cls, name
    return cls


def to_plain(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return `value` as JSON data in which arrays are positions in `arrays`, which is extended."""
    if isinstance(value, np.number | np.bool_):  # they round and divide unlike Python's numbers
        return {"numpy": value.dtype.name, "value": to_plain(value.item(), arrays)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return {"array": _position(value, arrays)}
    if type(value) is list:
        return [to_plain(item, arrays) for item in value]
    if type(value) is tuple:
        return {"tuple": to_plain(list(value), arrays)}
    if type(value) is dict and all(isinstance(key, str) for key in value):
        items = {key: to_plain(item, arrays) for key, item in value.items()}
        return {"dict": items} if value.keys() in _TAGS else items
    kind = type(value)
    if _path(kind) not in _NAMES:
        raise TypeError(
            f"cannot store a {kind.__name__}: state must be plain data or a @stored dataclass"
        )
    return {"class": _NAMES[_path(kind)], "fields": to_plain(_fields(value), arrays)}


def from_plain(data: Any, arrays: list[np.ndarray]) -> Any:
    """Invert `to_plain`. The result holds the arrays themselves, and `Instance`s to `revive`."""
    if isinstance(data, list):
        return [from_plain(item, arrays) for item in data]
    if not isinstance(data, dict):
        return data
    if data.keys() not in _TAGS:
        return {key: from_plain(item, arrays) for key, item in data.items()}
    if "numpy" in data:
        return np.dtype(data["numpy"]).type(from_plain(data["value"], arrays))
    if "complex" in data:
        return complex(*data["complex"])
    if "array" in data:
        return arrays[data["array"]]
    if "tuple" in data:
        return tuple(from_plain(data["tuple"], arrays))
    if "dict" in data:
        return {key: from_plain(item, arrays) for key, item in data["dict"].items()}
    return Instance(data["class"], from_plain(data["fields"], arrays))


def revive(value: Any) -> Any:
    """Return `value` with an object in the place of each `Instance`."""
    return replace_instances(value, lambda name, fields: _build(_STORED[name], fields))


def replace_instances(value: Any, make: Callable[[str, dict[str, Any]], Any]) -> Any:
    """Return `value` with ``make(name, fields)`` for each `Instance`, the innermost first."""
    if isinstance(value, Instance):
        return make(value.name, replace_instances(value.fields, make))
    if type(value) is dict:
        return {key: replace_instances(item, make) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(replace_instances(item, make) for item in value)
    return value


def _path(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _position(array: np.ndarray, arrays: list[np.ndarray]) -> int:
    """Store an array once, so that its holders still share it when they are restored."""
    for position, known in enumerate(arrays):
        if known is array:
            return position
    arrays.append(array)
    return len(arrays) - 1


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, SimpleNamespace):
        return vars(value)
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _build(cls: type, fields: dict[str, Any]) -> Any:
    if cls is SimpleNamespace:
        return SimpleNamespace(**fields)
    derived = {field.name for field in dataclasses.fields(cls) if not field.init}
    instance = cls(**{name: value for name, value in fields.items() if name not in derived})
    for name, value in fields.items():  # whatever __post_init__ made of them
        object.__setattr__(instance, name, value)
    return instance
