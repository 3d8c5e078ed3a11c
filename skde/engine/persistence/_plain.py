"""Conversion of search state to JSON and arrays, and back, with no pickle."""

import dataclasses
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

_Class = TypeVar("_Class", bound=type)
_STORED: dict[str, type] = {"SimpleNamespace": SimpleNamespace}


def stored(cls: _Class) -> _Class:
    """Allow a dataclass in a strategy's memory, and so in checkpoints.

    Parameters
    ----------
    cls : type
        A dataclass whose fields hold plain data: numbers, strings, None, arrays, lists, tuples,
        dicts with string keys and other stored classes. Its module and name identify it in files.

    Returns
    -------
    type
        The class itself.
    """
    known = _STORED.get(_key(cls), cls)
    if known.__module__ != cls.__module__:
        raise ValueError(f"{known.__module__} already stores a class named {cls.__name__}")
    _STORED[_key(cls)] = cls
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
        return {"dict": {key: to_plain(item, arrays) for key, item in value.items()}}
    kind = type(value)
    if _key(kind) not in _STORED:
        raise TypeError(
            f"cannot store a {kind.__name__}: state must be plain data or a @stored dataclass"
        )
    return {"class": _key(kind), "fields": to_plain(_fields(value), arrays)}


def from_plain(data: Any, arrays: list[np.ndarray]) -> Any:
    """Invert `to_plain`. The result holds the arrays themselves, not copies."""
    if isinstance(data, list):
        return [from_plain(item, arrays) for item in data]
    if not isinstance(data, dict):
        return data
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
    return _build(_STORED[data["class"]], from_plain(data["fields"], arrays))


def _key(cls: type) -> str:
    """Our own classes go by their name alone, so that files outlive a move between modules."""
    if cls is SimpleNamespace or cls.__module__.startswith("skde."):
        return cls.__name__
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
