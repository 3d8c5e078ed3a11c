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
from skde.solver.constraints._constraints import Constraint, Constraints
from skde.solver.evaluation._task import Task
from skde.strategies.baselines._classic import Classic, Custom

# The first follows from workers and vectorized, the second from how the seed was spelled.
_FREE_SETTINGS = ("updating", "legacy_rng")


class Identity:
    """The facts that must match for a run to resume, and the names that only should.

    `seed` is whatever the caller gave. `sized` says that the caller chose the population's size.
    """

    def __init__(
        self, search: Search, task: Task, constraints: Constraints, seed: Any, sized: bool
    ) -> None:
        self._data = {f"args[{index}]": arg for index, arg in enumerate(task.args)}
        self._names = {"func": _name(task.func)}
        self._facts = _describe_search(search, sized) | {"the number of args": len(task.args)}
        if isinstance(seed, numbers.Integral):
            self._facts["the seed"] = int(seed)
        if isinstance(search.strategy, Custom):
            self._names["strategy"] = _name(search.strategy.function)
        self._facts["constraints"] = [_describe_constraint(item) for item in constraints.items]
        if constraints.has_equality:
            self._facts["eq_tol"] = constraints.eq_tol
        for index, item in enumerate(constraints.items):
            if item.function is not None:
                self._names[f"constraints[{index}]"] = _name(item.function)
                self._data[f"constraints[{index}]['args']"] = item.args
        self._facts |= {name: digest(data) for name, data in self._data.items()}

    def export(self) -> dict[str, Any]:
        return {"facts": self._facts, "names": self._names}

    def check(self, path: Path, stored: dict[str, Any]) -> None:
        """Raise if the file at `path`, which holds `stored`, is for another problem."""
        if found := differences(stored["facts"], self._facts):
            raise ValueError(
                f"{path} is the checkpoint of a different problem: {'; '.join(found)}. It was left "
                "untouched; to start afresh, give another path or delete it."
            )
        for name in self._data.keys() - stored["facts"].keys():
            del self._data[name], self._facts[name]
        if renamed := differences(stored["names"], self._names):
            warn(f"resuming from {path}, although {'; '.join(renamed)}")

    def forget_scratch_data(self) -> None:
        """Leave out arguments that the run itself changes, such as a cache or a log."""
        for name, data in list(self._data.items()):
            if digest(data) != self._facts[name]:
                del self._data[name], self._facts[name]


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
