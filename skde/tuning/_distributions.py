"""The distributions of SciPy and Optuna, as variables of the engine's space."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import rankdata

from skde.engine.space import Choice, Range, Variable, is_number
from skde.engine.space._variables import TAIL

_FEWEST_EMBEDDED = 3  # options; two are as far apart as any two
_MOST_ENTRIES = 4  # of a tuple that count one by one; the rest count only in its mean


class Options(Choice):
    """Options without an order, of which those that are numbers or tuples of them can be near."""

    @cached_property
    def embedding(self) -> np.ndarray | None:
        """The ranks of each option's length, mean and first entries, as `Box.embeddings` has."""
        rows = [_numbers_in(option) for option in self.options]
        embedded = [index for index, row in enumerate(rows) if row]
        # A list of nothing but numbers is unordered only if the user has declared it so.
        if len(embedded) < _FEWEST_EMBEDDED or all(map(is_number, self.options)):
            return None
        table = np.full((len(rows), 2 + _MOST_ENTRIES), -np.inf)
        for index in embedded:
            row = rows[index]
            described = [len(row), sum(row) / len(row), *row[:_MOST_ENTRIES]]
            table[index, : len(described)] = described
        ranks = np.unique(rankdata(table[embedded], axis=0), axis=1)
        ranks = ranks[:, np.ptp(ranks, axis=0) > 0]
        embedding = np.full((len(rows), ranks.shape[1]), np.nan)
        embedding[embedded] = ranks / len(embedded)
        return embedding


def _numbers_in(option: Any) -> list[float]:
    """Return the numbers that an option consists of; none if it holds anything else."""
    is_sequence = isinstance(option, tuple | list | np.ndarray) and np.iterable(option)
    entries = list(option) if is_sequence else [option]
    return entries if all(is_number(e) and abs(e) < math.inf for e in entries) else []


@dataclass(frozen=True, eq=False)
class ContinuousQuantiles:
    """A continuous distribution of `scipy.stats`. A value's code is its quantile."""

    distribution: Any
    ordered = True
    levels = math.inf

    def codes(self, positions: np.ndarray) -> np.ndarray:
        return np.clip(positions, TAIL, 1 - TAIL)

    def positions(self, codes: np.ndarray) -> np.ndarray:
        return codes

    def value(self, code: float) -> float:
        return float(self.distribution.ppf(code))

    def code(self, value: Any) -> float:
        return float(self.distribution.cdf(value)) if is_number(value) else math.nan


@dataclass(frozen=True, eq=False)
class DiscreteQuantiles:
    """A discrete distribution of `scipy.stats`. Likelier values take up more positions."""

    distribution: Any
    integer: bool
    ordered = True

    @property
    def levels(self) -> float:
        low, high = self.distribution.support()
        return float(high - low + 1) if self.integer else math.inf

    def codes(self, positions: np.ndarray) -> np.ndarray:
        return self.distribution.ppf(np.clip(positions, TAIL, 1 - TAIL))

    def positions(self, codes: np.ndarray) -> np.ndarray:
        return self.distribution.cdf(codes) - self.distribution.pmf(codes) / 2

    def value(self, code: float) -> float:
        return int(code) if self.integer else float(code)

    def code(self, value: Any) -> float:
        return float(value) if is_number(value) else math.nan


def from_optuna(distribution: Any) -> Variable:
    """Translate one of Optuna's distributions, without importing Optuna."""
    if hasattr(distribution, "choices"):
        return Options(distribution.choices)
    integer = isinstance(distribution.low, int)
    return Range(distribution.low, distribution.high, distribution.log, distribution.step, integer)
