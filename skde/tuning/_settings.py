"""The arguments that both tuning faces take, and their defaults at tuning budgets."""

import math
from dataclasses import dataclass, replace
from typing import Any

from skde.engine import Strategy
from skde.engine._checks import warn, whole_number
from skde.persistence._identity import changed_settings
from skde.strategies import Auto, Screened
from skde.strategies._registry import resolve

DEFAULT_BUDGET = 200
_FEWEST_MEMBERS, _MOST_MEMBERS = 5, 100


def planned_budget(budget: int | None, spent: int) -> int:
    """Return what a generational strategy plans for, if the budget is unknown or overrun too."""
    return max(DEFAULT_BUDGET, 2 * spent) if budget is None or spent >= budget else budget


def tuning_strategy(given: Any) -> Strategy:
    """Return the settings that ``strategy=`` stands for in tuning, where "auto" is "screened"."""
    strategy = resolve(given)
    if not isinstance(strategy, Auto):
        return strategy
    if ignored := changed_settings(strategy):
        warn(
            f"In tuning, Auto stands for Screened, which has none of its parts. These settings "
            f"are ignored: {', '.join(ignored)}."
        )
    return Screened()


@dataclass(frozen=True)
class Method:
    """A strategy, and the sizes that the user chose for it."""

    strategy: Strategy
    population_size: int | None = None
    n_startup_trials: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("population_size", self.strategy.min_size), ("n_startup_trials", 0)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), least))

    @property
    def generational(self) -> bool:
        """Whether it waits for whole batches, so that `screened` has to fill the gaps."""
        return not isinstance(self.strategy, Screened)

    @property
    def screened(self) -> Screened:
        """The strategy itself, or the one that fills its gaps."""
        if not isinstance(self.strategy, Screened):
            return Screened()
        return replace(self.strategy, members=self.population_size or self.strategy.members)

    def members(self, budget: int) -> int:
        """Return a generational strategy's size: by default about its number of generations."""
        usual = min(max(math.isqrt(budget), _FEWEST_MEMBERS), _MOST_MEMBERS)
        return self.population_size or max(self.strategy.min_size, usual)
