"""Reads scikit-learn's `param_distributions` into a search space."""

import math
import numbers
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.stats import rv_continuous, rv_discrete

from skde.engine.space import (
    Choice,
    Condition,
    MixedBox,
    Permutation,
    Point,
    Range,
    Variable,
    is_number,
    point_key,
    same_value,
)
from skde.tuning._bounds import on_bounds
from skde.tuning._distributions import ContinuousQuantiles, DiscreteQuantiles, Options, from_optuna

from ._candidate import Candidate

_BRANCH = "<branch>"


@dataclass
class _Column:
    """A parameter, and the branches that give it the same values and so learn it together."""

    parameter: str
    source: Any
    dimension: Variable
    branches: list[int] = field(default_factory=list)


class ParameterSpace:
    """Translates between an estimator's parameters and the points of a `MixedBox`.

    A distribution that can only be sampled is replaced by so many `draws` from it.

    Attributes
    ----------
    branches : list of dict
        The entries of `param_distributions`.
    initial : list of dict
        The entries of `initial_params`.
    """

    def __init__(self, distributions: Any, initial: Any, draws: int, seed: int) -> None:
        self.branches, self.initial = read_branches(distributions), _read_initial(initial)
        self._count = len(self.branches)
        columns = _read_columns(self.branches, draws, np.random.RandomState(seed))
        self._columns = {f"{c.parameter}#{c.branches[0]}": c for c in columns}
        free = {name: c for name, c in self._columns.items() if c.dimension.levels > 1}
        dimensions = {name: column.dimension for name, column in free.items()}
        if self._count > 1 or not free:
            dimensions[_BRANCH] = Choice(range(self._count))
        conditions = [
            Condition(name, _BRANCH, tuple((branch, branch) for branch in column.branches))
            for name, column in free.items()
            if len(column.branches) < self._count
        ]
        self.space = MixedBox(dimensions, conditions)

    def params(self, candidate: Candidate) -> dict[str, Any]:
        """Return the parameters that a candidate stands for."""
        if candidate.given is not None:
            return self.initial[candidate.given]
        point, params = candidate.point, {}
        for name, column in self._in_branch(int(point.get(_BRANCH, 0))).items():
            code = point[name] if name in point else _only_code(column.dimension)
            params[column.parameter] = column.dimension.value(code)
        return dict(sorted(params.items()))

    def given(self, estimator: Any) -> list[Candidate]:
        """Return the candidates of `initial_params`. What they leave out is the estimator's own."""
        defaults = estimator.get_params() if self.initial else {}
        points = [self._locate(params, defaults) for params in self.initial]
        return [Candidate(point, "given", given=index) for index, point in enumerate(points)]

    def count(self, opening: Sequence[Candidate] = ()) -> Any:
        """Return the number of candidates, perhaps inf, if a search begins with these."""
        branches = (self._in_branch(branch).values() for branch in range(self._count))
        size = sum(math.prod(float(c.dimension.levels) for c in columns) for columns in branches)
        if size == math.inf:
            return size
        inside = {point_key(each.point) for each in opening if self._holds(each.point)}
        return int(size) + len(opening) - len(inside)

    def on_bounds(self, points: Sequence[Point]) -> dict[str, str]:
        """Return the parameters that all the points have at the same end of their range."""
        ends = on_bounds(self.space, points)
        return {self._columns[name].parameter: end for name, end in ends.items()}

    def _holds(self, point: Mapping[str, float]) -> bool:
        return all(
            0 <= column.dimension.positions(np.array([point.get(name, np.nan)]))[0] <= 1
            for name, column in self._in_branch(int(point.get(_BRANCH, 0))).items()
            if column.dimension.levels > 1
        )

    def _locate(self, params: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, float]:
        """Return the point for given parameters, without the codes that it cannot have."""
        values = {**defaults, **params}
        located = []
        for branch in range(self._count):
            columns = self._in_branch(branch)
            codes = {
                name: column.dimension.code(values[column.parameter])
                for name, column in columns.items()
                if column.parameter in values
            }
            found = {name: code for name, code in codes.items() if not np.isnan(code)}
            unused = params.keys() - {column.parameter for column in columns.values()}
            located.append((len(columns) - len(found), len(unused), branch, found))
        *_, branch, found = min(located)
        return {n: c for n, c in {**found, _BRANCH: branch}.items() if n in self.space.columns}

    def _in_branch(self, branch: int) -> dict[str, _Column]:
        return {name: c for name, c in self._columns.items() if branch in c.branches}


def _only_code(dimension: Variable) -> float:
    return dimension.codes(np.array([0.5]))[0]


def read_branches(distributions: Any) -> list[Mapping[str, Any]]:
    branches = [distributions] if isinstance(distributions, Mapping) else list(distributions)
    if not branches:
        raise ValueError("param_distributions is an empty list; it needs at least one dict.")
    for branch in branches:
        if not isinstance(branch, Mapping):
            raise TypeError(f"Each entry of param_distributions must be a dict, got {branch!r}.")
        for name in branch:
            if not isinstance(name, str):
                raise TypeError(f"The keys of param_distributions must be names, got {name!r}.")
    return branches


def _read_initial(given: Any) -> list[dict[str, Any]]:
    entries = [] if given is None else [given] if isinstance(given, Mapping) else list(given)
    for entry in entries:
        if not isinstance(entry, Mapping):
            raise TypeError(f"Each entry of initial_params must be a dict, got {entry!r}.")
    return [dict(entry) for entry in entries]


def _read_columns(
    branches: list[Mapping[str, Any]], draws: int, random: np.random.RandomState
) -> list[_Column]:
    columns: dict[str, list[_Column]] = {}
    for number, branch in enumerate(branches):
        for name, source in sorted(branch.items()):
            namesakes = columns.setdefault(name, [])
            column = next((c for c in namesakes if _same_source(c.source, source)), None)
            if column is None:
                column = _Column(name, source, _read_dimension(name, source, draws, random))
                namesakes.append(column)
            column.branches.append(number)
    return [column for namesakes in columns.values() for column in namesakes]


def _same_source(first: Any, second: Any) -> bool:
    def described(source: Any) -> Any:
        family = getattr(source, "dist", None)
        # Only SciPy's own families are known to be described by their name and arguments.
        built_in = type(family).__module__.endswith("_distns")
        return (type(family), source.args, source.kwds) if built_in else source

    return same_value(described(first), described(second))


def _read_dimension(name: str, source: Any, draws: int, random: np.random.RandomState) -> Variable:
    if isinstance(source, Permutation) or (isinstance(source, Range) and source.size is not None):
        raise TypeError(
            f"{name!r} is an order or an array, which a search cannot tune. List the candidates, "
            "or use skde.differential_evolution."
        )
    if isinstance(source, Range | Choice):
        return source
    optuna = sys.modules.get("optuna.distributions")
    if optuna is not None and isinstance(source, optuna.BaseDistribution):
        return from_optuna(source)
    if hasattr(source, "rvs"):
        try:
            return _read_distribution(source, draws, random)
        except (TypeError, ValueError) as error:
            raise ValueError(f"Cannot draw from the distribution of {name!r}: {error}") from error
    is_array = hasattr(source, "__array__") and np.ndim(source) > 0
    if isinstance(source, str | bytes) or not (isinstance(source, Sequence) or is_array):
        raise TypeError(
            f"The values of {name!r} must be a list or a distribution, got {source!r}. "
            "Wrap a single value in a list."
        )
    if isinstance(source, range) and source[sys.maxsize :]:
        raise ValueError(f"The range of {name!r} is too long; the limit is {sys.maxsize} values.")
    if len(source) == 0:
        raise ValueError(f"The list of values for {name!r} is empty.")
    return _read_list(source)


def _read_list(options: Any) -> Choice:
    if isinstance(options, range):  # may be too long to spell out
        return Choice(options, ordered=True)
    options = list(options)
    return (
        Choice(sorted(options), ordered=True) if all(map(is_number, options)) else Options(options)
    )


def _has_quantiles(source: Any, family: Any) -> bool:
    # One of zero width, such as uniform(3, 0), can be drawn from but has none.
    with np.errstate(invalid="ignore"):
        return isinstance(family, rv_continuous | rv_discrete) and np.isfinite(source.ppf(0.5))


def _read_distribution(source: Any, draws: int, random: np.random.RandomState) -> Variable:
    example = source.rvs(random_state=random)
    family = getattr(source, "dist", source)
    if is_number(example) and _has_quantiles(source, family):
        if isinstance(family, rv_continuous):
            return ContinuousQuantiles(source)
        return DiscreteQuantiles(source, integer=isinstance(example, numbers.Integral))
    # Without quantiles, a large sample stands in for the distribution.
    sample = [source.rvs(random_state=random) for _ in range(draws)]
    try:
        return _read_list({(type(value), value): value for value in sample}.values())
    except TypeError:  # the values cannot be hashed
        return _read_list(sample)
