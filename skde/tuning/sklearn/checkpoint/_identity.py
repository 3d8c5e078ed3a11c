"""What must be the same for a checkpoint to serve a search."""

import copy
import numbers
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from skde.engine.persistence._fingerprint import Fingerprint, describe_strategy, differences, digest
from skde.engine.persistence._survey import survey
from skde.engine.persistence._watched import WatchedData
from skde.strategies._registry import resolve
from skde.tuning.sklearn._cross_validation import Folds
from skde.tuning.sklearn._host import HostFit
from skde.tuning.sklearn._parameters import ParameterSpace

from ._description import OPAQUE, Describer

_CODE = "the code of "


def repeatable(cv: Any) -> Any:
    """Seed a splitter that shuffles without a seed, or no later fit could have the same folds."""
    if getattr(cv, "random_state", 0) is None and getattr(cv, "shuffle", True):
        cv = copy.copy(cv)
        cv.random_state = 0
    return cv


class SearchIdentity:
    """The facts that must match for a search to resume, and the data that only should.

    Attributes
    ----------
    facts : dict
        Those at None are left out, so that a later release can add some.
    watched : WatchedData
        What the user's functions can reach, such as a global array of costs.
    """

    def __init__(
        self,
        search: Any,
        arguments: Iterable[str],
        host: HostFit,
        folds: Folds,
        parameters: ParameterSpace,
    ) -> None:
        facts = {"X": _data(host.X), "y": _data(host.y), "cv": digest(folds)}
        for user, metadata in (("fit", host.fit_params), ("score", host.score_params)):
            facts |= {f"the {user} parameter {name}": _data(metadata[name]) for name in metadata}
        branches = parameters.branches
        objects = {
            "estimator": search.estimator,
            "scoring": search.scoring,
            "param_distributions": branches[0] if len(branches) == 1 else branches,
            "initial_params": parameters.initial or None,
            **{name: getattr(search, name) for name in arguments},
        }
        if isinstance(search.random_state, numbers.Integral):
            objects["random_state"] = search.random_state
        functions: dict[str, Any] = {}
        for name, value in objects.items():
            describer = Describer()
            facts[name] = describer.describe(value)
            if describer.functions:
                facts[f"{_CODE}{name} ({sys.implementation.cache_tag})"] = describer.code()
                functions |= {f"{name} ({each.__name__})": each for each in describer.functions}
        facts |= describe_strategy(resolve(search.strategy))
        self.facts = {name: fact for name, fact in facts.items() if fact is not None}
        self.watched = WatchedData(functions)

    def changes(self, stored: Fingerprint) -> list[str]:
        """Describe what differs. Bytecode can be compared only under the same version of Python."""
        lone = {name for name in stored.keys() ^ self.facts.keys() if name.startswith(_CODE)}
        old, new = ({n: side[n] for n in side if n not in lone} for side in (stored, self.facts))
        return differences(old, new)


def _data(value: Any) -> Any:
    """Return a digest. For samples that are objects, it takes in their attributes."""
    if value is None:
        return None
    if hasattr(value, "__array__") and not hasattr(value, "columns"):
        value = np.asanyarray(value)
        if value.dtype.hasobject:
            value = value.ravel().tolist()
    content = digest(value)
    first = digest(value[0]) if isinstance(value, list | tuple) and value else content
    return digest([content, survey({"": value})]) if first == OPAQUE else content
