"""What makes two calls of `differential_evolution` the same problem."""

from __future__ import annotations

import json
import numbers
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from skde.engine._search import Search
from skde.parallel._task import Task
from skde.persistence._digest import digest
from skde.persistence._identity import Facts, describe_strategy, differences, refuse_if_different
from skde.solver.constraints._constraints import Constraint, Constraints
from skde.strategies.baselines._classic import Classic, Custom

# The first follows from workers and vectorized, the second from how the seed was spelled.
_FREE_SETTINGS = ("updating", "legacy_rng")
_SEED = "the seed"


class Identity:
    """The facts that must match for a run to resume.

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
        options: Facts,
    ) -> None:
        self._arguments = {f"args[{index}]": arg for index, arg in enumerate(task.args)}
        self.facts = _describe_search(search, sized) | {"the number of args": len(task.args)}
        if isinstance(seed, numbers.Integral):
            self.facts[_SEED] = int(seed)
        self.facts["constraints"] = [_describe_constraint(item) for item in constraints.items]
        if constraints.has_equality:
            self.facts["eq_tol"] = constraints.eq_tol
        for index, item in enumerate(constraints.items):
            if item.function is not None:
                self._arguments[f"constraints[{index}]['args']"] = item.args
        self.facts |= {name: digest(data) for name, data in self._arguments.items()}
        self.facts = json.loads(json.dumps(self.facts | options))

    def check(self, path: Path, stored: Facts) -> None:
        """Raise if the file at `path`, which holds the `stored` facts, is for another problem."""
        # Any seed goes with none, noise may be declared late, and a run may alter its arguments.
        optional = [_SEED, "noisy", *self._arguments]
        refuse_if_different(path, differences(stored, self.facts, optional))
        for name in self._arguments.keys() - stored.keys():
            del self._arguments[name], self.facts[name]
        if _SEED in stored:
            self.facts[_SEED] = stored[_SEED]

    def forget_scratch_data(self) -> None:
        """Drop from the facts any data that the run itself changes, such as a cache or a log."""
        for name, data in list(self._arguments.items()):
            if digest(data) != self.facts[name]:
                del self._arguments[name], self.facts[name]


def _describe_search(search: Search, sized: bool) -> Facts:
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
