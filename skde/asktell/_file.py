"""The file of an `Optimizer`: its arguments, its search and the points that are out."""

import dataclasses
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from skde.engine import Population, Strategy
from skde.engine._plain import revive, to_plain
from skde.engine._search import Search
from skde.engine.space._declared import Declared
from skde.persistence._files import locked, prepare_to_write, reporting_damage
from skde.persistence._format import Content, read_state, write_state
from skde.persistence._identity import (
    changed_settings,
    describe_strategy,
    describe_variables,
    differences,
)
from skde.persistence._snapshot import export_search, restore_search, warn_of_core_only
from skde.strategies._registry import REGISTRY, resolve

KIND = "optimizer"


def receipt(results: Population) -> int:
    """Return a checksum. Those of all its results show whether one optimizer has another's."""
    tables = results.points, results.scores, *results.outputs.values()
    return zlib.crc32(b"".join(table.tobytes() for table in tables))


def export_optimizer(search: Search, arguments: dict[str, Any]) -> Content:
    """Return the search, and how to rebuild it. What is not plain data must be passed to `load`."""
    strategy = search.strategy
    built_in = type(strategy) is type(REGISTRY.get(strategy.name))
    return {
        "arguments": arguments | {"bounds": _if_plain(arguments["bounds"])},
        "strategy": describe_strategy(strategy),
        "settings": _if_plain(changed_settings(strategy)) if built_in else None,
        "variables": describe_variables(search.run.box.declared),
        "search": export_search(search),
    }


def _if_plain(value: Any) -> Any:
    try:
        to_plain(value, [])
    except TypeError:
        return None
    return value


def save_optimizer(path: Path, content: Content) -> None:
    """Write the file, unless that would lose what it holds."""
    with locked(path):
        prepare_to_write(path)
        if path.exists() and path.stat().st_size:
            stored = read_state(path, KIND)
            with reporting_damage(path):
                held = np.isin(stored["receipts"], content["receipts"]).all()
            if not held:
                raise ValueError(
                    f"{path} holds results that this optimizer lacks, so it was left untouched. "
                    "Save to another path, or delete the file if they are not needed."
                )
        write_state(path, KIND, content)


class SavedOptimizer:
    """The content of a checkpoint. Errors name its `source`."""

    def __init__(self, content: Content, source: Path | str) -> None:
        self._content, self._source = content, source
        with reporting_damage(source):
            self.arguments: dict[str, Any] = revive(content["arguments"])
            self.asked: list[int] = content["asked"]
            self.widths: dict[str, int] = content["widths"]
            self.receipts: np.ndarray = content["receipts"]
            self._settings = revive(content["settings"])
            self._name = content["strategy"]["strategy"]

    def bounds(self, given: Any) -> Any:
        """Return the bounds that the file holds, or check those that are given."""
        stored = self.arguments["bounds"]
        if given is None and stored is None:
            raise ValueError(
                f"{self._source} cannot hold the options of a Choice, which are not plain data; "
                "pass the variables as Optimizer.load(path, bounds=...)"
            )
        if given is None:
            return stored
        sides = [self._content.get("variables", {}), describe_variables(now := Declared(given))]
        if stored is not None:
            for side, declared in zip(sides, (Declared(stored), now)):
                side["bounds"] = declared.bounds.tolist()
        if found := differences(*sides):
            raise ValueError(f"{self._source} is for other variables: {'; '.join(found)}")
        return given

    def strategy(self, given: Any) -> Strategy:
        """Return the built-in strategy that the file names, or check the one that is given."""
        if given is not None:
            strategy = resolve(given)
            if found := differences(self._content["strategy"], describe_strategy(strategy)):
                raise ValueError(f"{self._source} is for another strategy: {'; '.join(found)}")
            return strategy
        if self._settings is None or self._name not in REGISTRY:
            raise ValueError(
                f"{self._source} was saved with {self._name!r}, a strategy that skde cannot "
                "rebuild; pass it as Optimizer.load(path, strategy)"
            )
        return dataclasses.replace(REGISTRY[self._name], **self._settings)

    def restore(self, search: Search) -> None:
        """Fill a new search."""
        with reporting_damage(self._source):
            whole = restore_search(search, self._content["search"])
        if not whole:
            warn_of_core_only(self._source)
