"""What must be the same for a checkpoint to serve a search."""

import copy
import functools
import inspect
import json
import numbers
from collections.abc import Iterable, Mapping
from types import FunctionType, MethodType
from typing import Any

import numpy as np
from scipy.stats import rv_continuous, rv_discrete
from sklearn.frozen import FrozenEstimator

from skde.engine.space import Choice
from skde.persistence._digest import OPAQUE, digest, summary
from skde.persistence._identity import describe_strategy, differences
from skde.persistence.migrations._identities import search_facts_as_now_stated
from skde.strategies._registry import resolve
from skde.tuning.sklearn._cross_validation import Folds
from skde.tuning.sklearn._host import HostFit, scorer_parts
from skde.tuning.sklearn._parameters import ParameterSpace

_HARMLESS = ("n_jobs", "verbose", "memory", "pre_dispatch")  # they change no score
_QUANTILES = (1e-6, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1 - 1e-6)
_DRAWS = 20
_LONGEST_LIST = 20  # a longer one becomes a digest
_DEEPEST = 16


def repeatable(cv: Any) -> Any:
    """Seed a splitter that shuffles without a seed, or no later fit could have the same folds."""
    if getattr(cv, "random_state", 0) is None and getattr(cv, "shuffle", True):
        cv = copy.copy(cv)
        cv.random_state = 0
    return cv


class SearchIdentity:
    """The facts that must match for a search to resume.

    Facts at None are left out, so that a later release can add some.
    """

    def __init__(
        self,
        search: Any,
        arguments: Iterable[str],
        host: HostFit,
        folds: Folds,
        parameters: ParameterSpace,
    ) -> None:
        metadata = {
            f"the {user} parameter {name}": _samples(value)
            for user, given in (("fit", host.fit_params), ("score", host.score_params))
            for name, value in given.items()
            if value is not None
        }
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
        data = {"X": _samples(host.X), "y": _samples(host.y)}
        facts = {name: _data(value) for name, value in data.items() if value is not None}
        facts |= {name: digest(value) for name, value in ({"cv": folds} | metadata).items()}
        facts |= {name: _Describer().describe(value) for name, value in objects.items()}
        facts |= describe_strategy(resolve(search.strategy))
        self.facts = json.loads(
            json.dumps({k: fact for k, fact in facts.items() if fact is not None})
        )
        self._opaque = [name for name, value in (data | metadata).items() if _opaque(value)]

    def changes(self, header: dict[str, Any]) -> list[str]:
        """Describe how this search differs from that of a file."""
        stored = header["search"]
        if header["version"] == 1:
            stored = search_facts_as_now_stated(stored, self.facts, self._opaque)
        return differences(stored, self.facts)


def _data(samples: Any) -> str:
    """Return a digest. For samples that are objects, it takes in the plain data of each."""
    if _opaque(samples) and isinstance(samples, list | tuple):
        return digest([getattr(sample, "__dict__", None) for sample in samples])
    return digest(samples)


def _samples(value: Any) -> Any:
    if not hasattr(value, "__array__") or hasattr(value, "columns"):
        return value
    array = np.asanyarray(value)
    return array.ravel().tolist() if array.dtype.hasobject else array


def _opaque(samples: Any) -> bool:
    """Tell whether a value, or its first sample, is no plain data."""
    first = samples[0] if isinstance(samples, list | tuple) and samples else samples
    return not isinstance(first, np.ndarray) and digest(first) == OPAQUE


class _Describer:
    """Describes objects by their names and settings, which a new library version leaves alone."""

    def __init__(self) -> None:
        self._open: list[int] = []

    def describe(self, value: Any) -> Any:
        if value is None or isinstance(value, str | int | float | np.generic):
            return summary(value)
        if id(value) in self._open or len(self._open) > _DEEPEST:
            return "..."
        self._open.append(id(value))
        try:
            return self._container(scorer_parts(value))
        finally:
            self._open.pop()

    def _container(self, value: Any) -> Any:
        if isinstance(value, range):
            return repr(value)
        if isinstance(value, Choice):
            return {"options": self.describe(value.options), "ordered": value.ordered}
        if isinstance(value, Mapping):
            items = {str(self.describe(key)): self.describe(value[key]) for key in value}
            return dict(sorted(items.items()))
        if isinstance(value, np.ndarray) and value.ndim == 1:
            value = value.tolist()
        if isinstance(value, list | tuple):
            entries = [self.describe(entry) for entry in value]
            return entries if len(entries) <= _LONGEST_LIST else digest(entries)
        return self._object(value)

    def _object(self, value: Any) -> Any:
        if isinstance(value, type):
            return value.__qualname__
        if isinstance(value, FrozenEstimator):
            return {"frozen": self.describe(value.estimator)}
        if hasattr(value, "get_params"):
            return {"class": type(value).__qualname__} | self._changed_params(value)
        if hasattr(value, "rvs"):
            return self._distribution(value)
        if isinstance(value, functools.partial):
            return self.describe([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return self.describe([value.__func__, value.__self__])
        if isinstance(value, FunctionType):
            return _function(value)
        if (content := digest(value)) != OPAQUE and not callable(value):
            return content
        # A scorer or a callback may keep a state. What it does shows when candidates are fitted.
        attributes = {} if callable(value) else getattr(value, "__dict__", {})
        settings = {name: attributes[name] for name in attributes if name == name.strip("_")}
        kind = getattr(value, "__name__", type(value).__qualname__)
        return {"class": kind} | self.describe(settings)

    def _changed_params(self, estimator: Any) -> dict[str, Any]:
        signature = inspect.signature(type(estimator).__init__).parameters
        defaults = {name: _Describer().describe(each.default) for name, each in signature.items()}
        params = estimator.get_params(deep=False)
        described = self.describe({name: params[name] for name in params if name not in _HARMLESS})
        return {name: fact for name, fact in described.items() if fact != defaults.get(name)}

    def _distribution(self, source: Any) -> Any:
        if isinstance(getattr(source, "dist", source), rv_continuous | rv_discrete):
            with np.errstate(invalid="ignore"):
                quantiles = source.ppf(_QUANTILES)
            if np.isfinite(quantiles).all():
                return {"quantiles": [float(f"{quantile:.9g}") for quantile in quantiles]}
        random = np.random.RandomState(0)
        return {"draws": self.describe([source.rvs(random_state=random) for _ in range(_DRAWS)])}


def _function(function: FunctionType) -> Any:
    code = getattr(inspect.unwrap(function), "__code__", function.__code__)
    installed = "-packages" in code.co_filename and "<" not in function.__qualname__
    return function.__qualname__ if installed else {"function": function.__name__}
