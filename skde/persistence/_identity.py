"""Tells whether a stored run belongs to the problem at hand.

*Facts* must match. They map names to JSON data. A fact that one side lacks is at its default there,
so state the fact of a new option only when that is set, and older files still match. Strategies and
variables are described here, for every store; each store adds the facts of its own arguments.
"""

import dataclasses
import json
import reprlib
from collections.abc import Container
from pathlib import Path
from typing import Any

from skde.engine import Strategy
from skde.engine.space import Choice, Permutation, is_number
from skde.engine.space._declared import Declared

from ._digest import PREFIX, digest, summary, without_addresses

Facts = dict[str, Any]

_SHORT = reprlib.Repr()
_SHORT.maxstring = 120


def differences(stored: Facts, current: Facts, optional: Container[str] = ()) -> list[str]:
    """Describe each fact that differs. An `optional` one counts only if both sides state it."""
    stored, current = json.loads(json.dumps([stored, current]))
    sides = {name: (stored.get(name, ...), current.get(name, ...)) for name in current | stored}
    return [
        _difference(name, old, new)
        for name, (old, new) in sides.items()
        if old != new and not (name in optional and ... in (old, new))
    ]


def _difference(name: str, old: Any, new: Any) -> str:
    if isinstance(old, dict) and isinstance(new, dict):
        key = next(key for key in old | new if old.get(key, ...) != new.get(key, ...))
        return _difference(f"{name} ({key})", old.get(key, ...), new.get(key, ...))
    if isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            return f"{name} had {len(old)} entries and now has {len(new)}"
        index = next(index for index, pair in enumerate(zip(old, new)) if pair[0] != pair[1])
        return _difference(f"{name}[{index}]", old[index], new[index])
    if any(isinstance(value, str) and value.startswith(PREFIX) for value in (old, new)):
        return f"{name} holds other data"
    old, new = ("the default" if value is ... else _SHORT.repr(value) for value in (old, new))
    return f"{name} was {old} and is now {new}"


def refuse_if_different(path: Path, found: list[str]) -> None:
    """Raise an error that lists the differences, if any were `found`."""
    if found:
        raise ValueError(
            f"{path} is the checkpoint of a different problem: {'; '.join(found)}. It was left "
            "untouched; to start afresh, give another path or delete the file."
        )


def changed_settings(strategy: Strategy) -> dict[str, Any]:
    """Return the settings that are not at their defaults; a release may add or retune the rest."""
    return {
        field.name: getattr(strategy, field.name)
        for field in dataclasses.fields(strategy)
        if field.init
        and (
            field.default is dataclasses.MISSING
            or digest(getattr(strategy, field.name)) != digest(field.default)
        )
    }


def describe_strategy(strategy: Strategy, free: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return the name and the settings, except those in `free`."""
    settings = changed_settings(strategy).items()
    return {
        "strategy": strategy.name,
        "the strategy's settings": {
            name: summary(value)
            for name, value in settings
            if name not in free and not (isinstance(value, str) and value == strategy.name)
        },
    }


def strategy_identity(strategy: Strategy) -> str:
    """Return a text that tells strategies apart, and that no later release changes."""
    settings = describe_strategy(strategy)["the strategy's settings"]
    for name, value in changed_settings(strategy).items():
        if callable(value):  # all functions have the same digest
            settings[name] = without_addresses(repr(value))
    settings = json.loads(json.dumps(settings), parse_int=float)  # 1 is 1.0
    return strategy.name + (json.dumps(settings, sort_keys=True) if settings else "")


def describe_variables(declared: Declared) -> Facts:
    """Return what identifies named or typed variables; nothing for a plain box."""
    facts: Facts = {}
    pairs = declared.bounds.tolist()
    if declared.names is not None:
        facts = {"the names in bounds": declared.names}
        facts |= {f"bounds[{name!r}]": pair for name, pair in zip(declared.names, pairs)}
    for entry in declared.entries:
        if (kind := entry.kind) is None:
            continue
        if isinstance(kind, Choice):
            fields = {"options": list(map(_identify, kind.options)), "ordered": bool(kind.ordered)}
        elif isinstance(kind, Permutation):
            fields = {"items": list(map(_identify, kind.items))}
        else:
            fields = dict(zip(("low", "high"), pairs[entry.columns.start]))
            fields |= {flag: bool(getattr(kind, flag)) for flag in ("log", "integer", "periodic")}
            fields["step"] = kind.step and float(kind.step)
        facts[f"bounds[{entry.key!r}]"] = fields
    return facts


def _identify(option: Any) -> Any:
    """Prefer the repr, which stays the same when ``func`` uses an object, as by fitting a model."""
    if is_number(option):
        return float(option)
    if type(option).__repr__ is object.__repr__:
        return digest(option)
    return without_addresses(repr(option))
