"""The distributions of SciPy and Optuna, as variables of the engine's space."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from skde.engine.space import Choice, Range, Variable, is_number
from skde.engine.space._variables import TAIL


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
        return Choice(distribution.choices)
    integer = isinstance(distribution.low, int)
    return Range(distribution.low, distribution.high, distribution.log, distribution.step, integer)
