"""What makes two calls of `differential_evolution` the same problem."""

from __future__ import annotations

import functools
import numbers
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from skde.engine._search import Search
from skde.engine._warning import warn
from skde.engine.persistence._fingerprint import Fingerprint, describe_strategy, differences, digest
from skde.engine.persistence._storage import blaming
from skde.engine.persistence._watched import WatchedData
from skde.solver.constraints._constraints import Constraint, Constraints
from skde.solver.evaluation._task import Task
from skde.strategies.baselines._classic import Classic, Custom

# The first follows from workers and vectorized, the second from how the seed was spelled.
_FREE_SETTINGS = ("updating", "legacy_rng")
_SEED, _DATA = "the seed", "watched data"


class Identity:
    """The facts that must match for a run to resume, and the names and data that only should.

    `seed` is whatever the caller gave. `sized` says that the caller chose the population's size.
    `options` are further facts; pass only those that are not at their defaults.
    """

    def __init__(
        self,
        search: Search,
        task: Task,
        constraints: Constraints,
        seed: Any,
        sized: bool,
        options: Fingerprint | None = None,
    ) -> None:
        self._arguments = {f"args[{index}]": arg for index, arg in enumerate(task.args)}
        functions = {"func": task.func}
        self._facts = _describe_search(search, sized) | {"the number of args": len(task.args)}
        if isinstance(seed, numbers.Integral):
            self._facts[_SEED] = int(seed)
        if isinstance(search.strategy, Custom):
            functions["strategy"] = search.strategy.function
        self._facts["constraints"] = [_describe_constraint(item) for item in constraints.items]
        if constraints.has_equality:
            self._facts["eq_tol"] = constraints.eq_tol
        for index, item in enumerate(constraints.items):
            if item.function is not None:
                functions[f"constraints[{index}]"] = item.function
                self._arguments[f"constraints[{index}]['args']"] = item.args
        self._facts |= {name: digest(data) for name, data in self._arguments.items()}
        self._facts |= options or {}
        self._names = {label: _name(function) for label, function in functions.items()}
        self._watched = WatchedData(functions | self._arguments)

    def export(self) -> dict[str, Any]:
        return {"facts": self._facts | {_DATA: self._watched.digests}, "names": self._names}

    def check(self, path: Path, stored: dict[str, Any]) -> None:
        """Raise if the file at `path`, which holds `stored`, is for another problem."""
        with blaming(path):
            facts, names = dict(stored["facts"]), dict(stored["names"])
        data = facts.pop(_DATA, None)
        altered = [name for name in self._arguments if name not in facts]  # by the stored run
        # Any seed goes with none, and data that a run alters is left to `WatchedData`.
        free = [*altered, *([] if _SEED in facts and _SEED in self._facts else [_SEED])]
        old, new = (
            {k: v for k, v in side.items() if k not in free} for side in (facts, self._facts)
        )
        if found := differences(old, new):
            raise ValueError(
                f"{path} is the checkpoint of a different problem: {'; '.join(found)}. It was left "
                "untouched; to start afresh, give another path or delete it."
            )
        for name in altered:
            del self._arguments[name], self._facts[name]
        if _SEED in facts:
            self._facts[_SEED] = facts[_SEED]
        if renamed := differences(names, self._names):
            warn(f"resuming from {path}, although {'; '.join(renamed)}")
        elif doubt := self._watched.compare(data, checked=self._arguments):
            warn(
                f"resuming from {path}, although {doubt}. If the problem has changed, the result "
                "is not its answer; to start afresh, give another path or delete the file."
            )

    def forget_scratch_data(self) -> None:
        """Stop insisting on data that the run itself changes, such as a cache or a log."""
        self._watched.note_changes()
        for name, data in list(self._arguments.items()):
            if digest(data) != self._facts[name]:
                del self._arguments[name], self._facts[name]


def _describe_search(search: Search, sized: bool) -> Fingerprint:
    box, terms, strategy = search.run.box, search.run.terms, search.strategy
    usual = not sized or terms.size == strategy.default_size(max(1, box.dimension))
    return {
        "bounds": box.bounds.tolist(),
        "integrality": box.integrality.tolist(),
        "log_scale": box.log_scale.tolist(),
        **describe_strategy(
            strategy, _FREE_SETTINGS if isinstance(strategy, Classic | Custom) else ()
        ),
        "the population size": "default" if usual else terms.size,
        "init": terms.init if isinstance(terms.init, str) else digest(terms.init),
        "x0": None if terms.x0 is None else box.decode(terms.x0[None])[0].tolist(),
    }


def _describe_constraint(item: Constraint) -> dict[str, Any]:
    lower, upper = (
        limits[0].item() if len(np.unique(limits)) == 1 else limits.tolist()
        for limits in (item.lower, item.upper)
    )
    matrix = None if item.matrix is None else digest(sparse.csr_array(item.matrix))
    return {"lb": lower, "ub": upper, "A": matrix}


def _name(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    return str(getattr(function, "__name__", type(function).__name__))
