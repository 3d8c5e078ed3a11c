"""Pickles of earlier releases: the names that they look up, and the `Optimizer` in them.

Up to version 0.2.0 an `Optimizer` was pickled as its live objects. `pickle` looks their classes up
before any of our code runs, so each name must still be found. `pickled_names.txt` has a line for
each module, with its classes and their methods. What is gone gets a stand-in that only holds state.
"""

import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from skde.engine import Population
from skde.engine._plain import Instance
from skde.persistence._identity import describe_strategy

from ._checkpoints import Content, migrate

# Where the names now are that settings, searches, samplers and users' own strategies need.
_HOMES = ("", ".strategies", ".engine", ".engine.operators", ".engine.stopping")
_KEY_BYTES = 16  # of a point in an archive
# The `memory_version` of each strategy for which it was not 1. That of `auto` is out of date.
_MEMORY_VERSIONS = {"Auto": 0, "NoisySearch": 0, "_UnderNoise": 0, "_OnTinyBudget": 201}


class _StandIn:
    def __getattr__(self, name: str) -> None:  # for a bound method
        if name.startswith("__"):
            raise AttributeError(name)

    def __setstate__(self, state: Any) -> None:
        _set_state(self, state)


def _set_state(self: Any, state: Any) -> None:
    """Take the state of a class with or without slots, but not the slots that are gone."""
    for name, value in (state[1] if isinstance(state, tuple) else state).items():
        with suppress(AttributeError):
            object.__setattr__(self, name, value)


def _moved(name: str) -> Any:
    for home in () if name.startswith("_") else _HOMES:
        if hasattr(module := import_module(f"skde{home}"), name):
            return getattr(module, name)
    raise AttributeError(name)


def forward_old_paths() -> None:
    """Let `pickle` find every name that a release's pickles hold."""
    for line in Path(__file__).with_name("pickled_names.txt").read_text("utf-8").splitlines():
        path, *names = line.split()
        try:
            module = import_module(path)
        except ModuleNotFoundError:
            module = sys.modules[path] = ModuleType(path)
            module.__getattr__ = _moved  # type: ignore[method-assign]
        for name, _, method in (name.partition(".") for name in names):
            if not hasattr(module, name):
                setattr(module, name, type(name, (_StandIn,), {}))
            kind = getattr(module, name)
            if method and not hasattr(kind, method):
                setattr(kind, method, None)
            if getattr(kind, "__slots__", None):
                kind.__setstate__ = _set_state


def pickled_optimizer(state: dict[str, Any]) -> tuple[Content, Any]:
    """Return the content that `Optimizer.save` would have written, and the strategy."""
    strategy, search = vars(state["_search"])["strategy"], _inert(state["_search"]).fields
    content = {
        "kind": "optimizer",
        "arguments": state["_arguments"],
        "strategy": describe_strategy(strategy),
        "settings": None,
    }
    if "_reader" not in state:
        return migrate(content | _first_layout(state, search)), strategy
    schedule, run = search["schedule"].fields, search["run"].fields
    core = _core(run, schedule["history"]) | {
        name: schedule[name] for name in ("position", "offers")
    }
    core["repeats"] = run["archive"] and _archive(run["archive"].fields)
    if search.get("record"):
        core["record"] = _joined([part.fields for part in search["record"].fields["_parts"]])
    running = type(vars(vars(state["_search"])["schedule"])["strategy"]).__name__
    version = _MEMORY_VERSIONS.get(running, 1)
    private = [run["monitor"], run["memory"]] if version else None
    content |= {"version": 2, "asked": list(state["_asked"]), "widths": state["_reader"].widths}
    content["search"] = {"core": core, "private": private, "private_version": [1, version]}
    return migrate(content), strategy


def _first_layout(state: dict[str, Any], search: Content) -> Content:
    run, position, asked = search["run"].fields, search["position"], state["_strays"]
    core = _core(run, search["history"]) | {"nit": search["nit"], "repeats": None}
    if search["repeats"]:
        scores = search["repeats"].fields["_scores"]
        core["repeats"] = [_keys(b"".join(scores)), np.array([*scores.values()], complex)]
    if asked is None:
        asked = np.empty((state["_asked"], 0))  # only their number counts
    private = [position, run["monitor"], run["memory"]]
    return {
        "version": 1,
        "asked": asked[: state["_asked"]],
        "strayed": state["_strays"] is not None,
        "search": {"core": core, "private": private, "private_version": [1, 1]},
    }


def _core(run: Content, history: Instance) -> Content:
    terms, log = run["terms"].fields, history.fields
    return {
        **run,
        **run["population"].fields,
        **{f"best_{name}": table for name, table in run["best"].fields.items()},
        "stopping_rule": [terms["tolerances"], terms["spend_budget"], terms["patient"]],
        "patience": terms.get("patience", np.inf) < np.inf,
        "history": log["rows"][: log["count"]],
        "history_stride": log["stride"],
        "rng": run["rng"].bit_generator.state,
    }


def _archive(old: Content) -> list[Any]:
    keys = _keys(b"".join(key.to_bytes(_KEY_BYTES, "little") for key in old["_rows"]))
    if "_results" in old:
        scores, outputs = old["_results"].fields["scores"], old["_results"].fields["outputs"]
    else:
        scores, outputs = old["_scores"], old["_outputs"]
    used = slice(1, len(keys) + 1)
    return [keys, scores[used], {name: table[used] for name, table in outputs.items()}]


def _keys(joined: bytes) -> np.ndarray:
    return np.frombuffer(joined, np.uint8).reshape(-1, _KEY_BYTES)


def _joined(parts: list[Content]) -> Instance:
    joined = Population.join(*(Population(**part) for part in parts))
    return Instance(
        "", {"points": joined.points, "scores": joined.scores, "outputs": joined.outputs}
    )


def _inert(value: Any, open_ids: tuple[int, ...] = ()) -> Any:
    """Turn skde's objects into their fields, as a file gives them. A user's stay as they are."""
    kind, inside = type(value), (*open_ids, id(value))
    if id(value) in open_ids:
        return None
    if kind in (list, tuple):
        return kind(_inert(item, inside) for item in value)
    if kind is dict:
        return {key: _inert(item, inside) for key, item in value.items()}
    if kind is not SimpleNamespace and not kind.__module__.startswith("skde."):
        return value
    slots = [name for name in getattr(kind, "__slots__", ()) if hasattr(value, name)]
    fields = getattr(value, "__dict__", {}) | {name: getattr(value, name) for name in slots}
    return Instance(kind.__name__, _inert(fields, inside))
