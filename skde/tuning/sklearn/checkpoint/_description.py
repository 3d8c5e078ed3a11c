"""Estimators, distributions and functions as JSON data that is the same in every process."""

import dis
import functools
import inspect
from collections.abc import Mapping
from contextlib import suppress
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
from scipy.stats import rv_continuous, rv_discrete
from sklearn.frozen import FrozenEstimator

from skde.engine.persistence._fingerprint import digest, summary
from skde.engine.persistence._survey import survey
from skde.tuning.sklearn._host import scorer_parts

_HARMLESS = ("n_jobs", "verbose", "memory", "pre_dispatch")  # they change no score
_QUANTILES = (1e-6, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1 - 1e-6)
_DRAWS = 20
_LONGEST_LIST = 20  # a longer one becomes a digest
_DEEPEST = 16
OPAQUE = digest(object())  # of anything that is not plain data


class Describer:
    """Describes objects by their names and settings, which a new library version leaves alone.

    Attributes
    ----------
    functions : list
        The user's own functions that were met.
    """

    def __init__(self) -> None:
        self.functions: list[FunctionType] = []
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

    def code(self) -> str:
        """Return a digest of the bytecode of `functions`."""
        return digest([_instructions(function.__code__) for function in self.functions])

    def _container(self, value: Any) -> Any:
        if isinstance(value, range):
            return repr(value)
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
        if isinstance(value, FrozenEstimator):  # what it has learned is kept by a clone
            return {"frozen": self.describe(value.estimator), "state": digest(survey({"": value}))}
        if hasattr(value, "get_params"):
            return {"class": type(value).__qualname__} | self._changed_params(value)
        if hasattr(value, "rvs"):
            return self._distribution(value)
        if isinstance(value, functools.partial):
            return self.describe([value.func, value.args, value.keywords])
        if isinstance(value, MethodType):
            return self.describe([value.__func__, value.__self__])
        if isinstance(value, FunctionType):
            return self._function(value)
        if (content := digest(value)) != OPAQUE and not callable(value):
            return content
        attributes = getattr(value, "__dict__", {})
        settings = {name: attributes[name] for name in attributes if name == name.strip("_")}
        kind = getattr(value, "__name__", type(value).__qualname__)
        if isinstance(call := inspect.getattr_static(value, "__call__", None), FunctionType):
            self._function(call)
        return {"class": kind} | self.describe(settings)

    def _changed_params(self, estimator: Any) -> dict[str, Any]:
        signature = inspect.signature(type(estimator).__init__).parameters
        defaults = {name: Describer().describe(each.default) for name, each in signature.items()}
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

    def _function(self, function: FunctionType) -> Any:
        code = function.__code__
        installed = "-packages" in getattr(inspect.unwrap(function), "__code__", code).co_filename
        if installed and "<" not in function.__qualname__:
            return function.__qualname__
        self.functions.append(function)
        names = code.co_varnames[: code.co_argcount]
        bound = dict(zip(reversed(names), reversed(function.__defaults__ or ())))
        bound |= function.__kwdefaults__ or {}
        for name, cell in zip(code.co_freevars, function.__closure__ or ()):
            with suppress(ValueError):  # not assigned yet
                bound[name] = cell.cell_contents
        # What a function assigns to, or can append to, is mostly a count or a log of its calls.
        assigned = {i.argval for i in dis.get_instructions(code) if i.opname == "STORE_DEREF"}
        settings = {
            name: value
            for name, value in bound.items()
            if name not in assigned and not isinstance(value, list | dict | set)
        }
        return {"function": function.__name__} | self.describe(settings)


def _instructions(code: CodeType) -> list[Any]:
    constants = [_instructions(c) if isinstance(c, CodeType) else c for c in code.co_consts]
    return [code.co_code, code.co_names, constants]
