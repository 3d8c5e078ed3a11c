"""dn-DADE: Wang, Wang, Xiao and Ding, "Improved Differential Evolution Algorithm based on Dynamic
Adaptive Strategies and Control Parameters"."""

import copy
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skde.engine import Batch, Population, Run, Stop, Strategy
from skde.engine.operators import (
    between,
    binomial,
    differential,
    draw_below,
    draw_donors,
    midpoint,
    mutate,
    normal_rates,
)
from skde.engine.settings import (
    FACTOR,
    FRACTION,
    choice,
    flag,
    interval,
    optional,
    read_settings,
    real,
)
from skde.numerics import Floats

_FEWEST_JUDGED = 10  # fewer members gather by chance too often


@dataclass(frozen=True, kw_only=True)
class DnDADE(Strategy):
    """current-to-dnbest/1 with a shrinking elite, a falling F and a CR learned from the winners.

    Parameters
    ----------
    mutation : float or (float, float), default (0.5, 0.8)
        F_min and F_max, to which each trial's F is clipped.
    mutation_scale : float, default 0.05
        r, the scale of the Cauchy distribution of F.
    margin : float, default 2
        theta. The centre of F falls from ``F_max - theta * r`` to ``F_min + theta * r``, or stays
        midway if the range is too narrow for that.
    initial_recombination, initial_spread : float, default 0.5 and 0.1
        The mean and standard deviation of CR at the start.
    min_spread : float, default 0.1
        A floor under the learned standard deviation. The paper has none, which is 0; CR then
        freezes early.
    weights : {"relative", "absolute"}, default "relative"
        A winner's weight in the mean of CR: its gain as a share of its parent's value, or the gain
        itself, which is the same whatever constant is added to the objective.
    adaptive : bool, default True
        False keeps the distributions of F and CR as they start: the ablation dn-DE.
    scheme : {"dnbest", "rand1"}, default "dnbest"
        The mutation. "rand1" is the ablation DADE.
    elite : float or None, default None
        A fixed share of the members for the elite, in place of one that shrinks from a half to a
        single member. 0.25 is the ablation dnc-DADE.
    """

    mutation: float | tuple[float, float] = (0.5, 0.8)
    mutation_scale: float = 0.05
    margin: float = 2.0
    initial_recombination: float = 0.5
    initial_spread: float = 0.1
    min_spread: float = 0.1
    weights: str = "relative"
    adaptive: bool = True
    scheme: str = "dnbest"
    elite: float | None = None

    min_size: ClassVar[int] = 4
    generations: ClassVar[int] = 3000

    def __post_init__(self) -> None:
        read_settings(
            self,
            mutation=interval(FACTOR),
            mutation_scale=real(0),
            margin=real(0),
            initial_recombination=FRACTION,
            initial_spread=real(0),
            min_spread=real(0),
            weights=choice("relative", "absolute"),
            adaptive=flag,
            scheme=choice("dnbest", "rand1"),
            elite=optional(FRACTION),
        )

    @property
    def name(self) -> str:
        return "dn_dade"

    def default_size(self, dimension: int) -> int:
        return 100

    def settle(self, run: Run, evaluated: Population) -> None:
        run.population = evaluated
        run.memory.mean, run.memory.spread = self.initial_recombination, self.initial_spread

    def propose(self, run: Run) -> Batch:
        rng, memory, points = run.rng, run.memory, run.population.points
        factors = self._draw_factors(run)
        memory.rates = normal_rates(rng, np.full(len(points), memory.mean), memory.spread)  # eq. 10
        if self.scheme == "dnbest":
            mutants = self._toward_dnbest(run, factors)
        else:
            mutants = mutate(rng, self.scheme, run.population, factors, box=run.box)  # eq. 3
        trials = binomial(rng, points, mutants, memory.rates)  # eq. 6
        return Batch(midpoint(run.box, trials, points), factors, memory.rates)

    def select(self, run: Run, trials: Population) -> None:
        parents = run.population.scores.copy()
        gains = run.population.gains(trials)
        won = run.population.replace(trials, ties=False)  # eq. 7
        if not (self.adaptive and won.any()):
            return
        weights = gains[won]
        if self.weights == "relative":
            parents = parents[won]
            by_value = parents.real == trials.violations[won]
            weights = _relative(weights, np.where(by_value, parents.imag, parents.real))
        self._learn_rates(run, run.memory.rates[won], weights)

    def verdict(self, run: Run) -> Stop | None:
        return super().verdict(_without_stragglers(run))

    def is_close_enough(self, run: Run) -> bool:
        return super().is_close_enough(_without_stragglers(run))

    def _draw_factors(self, run: Run) -> Floats:
        """Draw F (eq. 15) around a centre that falls (eq. 16)."""
        low, high = between(self.mutation, 0), between(self.mutation, 1)
        margin = min(self.margin * self.mutation_scale, (high - low) / 2)
        fallen = math.sqrt(run.progress) if self.adaptive else 0.0
        centre = between((high - margin, low + margin), fallen)
        factors = centre + self.mutation_scale * run.rng.standard_cauchy(len(run.population))
        return np.fmin(np.fmax(factors, low), high)

    def _toward_dnbest(self, run: Run, factors: Floats) -> Floats:
        """Eq. 8: x + F (one of the best dn - x) + F (a - b), with two further members a and b."""
        points, size = run.population.points, len(factors)
        share = (math.cos(math.pi * run.progress) + 1) / 4 if self.elite is None else self.elite
        dn = max(1, math.ceil(round(share * size, 9)))  # eq. 9; 0.07 * 100 is just above 7
        leaders = run.population.order()[draw_below(run.rng, dn, size)]
        donors = draw_donors(run.rng, size, 3)
        a, b = np.where(donors[:2] == leaders, donors[2], donors[:2])
        pairs = (leaders, np.arange(size)), (a, b)
        return differential(points, factors, points, *pairs, box=run.box, rng=run.rng)

    def _learn_rates(self, run: Run, rates: Floats, weights: Floats) -> None:
        largest = weights.max()
        if largest > 0:
            weights = weights / largest  # so that their sum cannot overflow
            run.memory.mean = float(weights @ rates / weights.sum())  # eqs. 12 and 13
            deviations = rates - run.memory.mean
            spread = math.sqrt(deviations @ deviations / len(rates))  # eq. 14
            run.memory.spread = max(self.min_spread, spread)


def _without_stragglers(run: Run) -> Run:
    """Return a view of the run in which convergence is judged on the better half.

    Once the others have gathered, every trial of a distant member goes at least F_min of the way
    straight to them. In a curved valley that is always uphill, so the member stays for ever.
    """
    view, count = copy.copy(run), max(_FEWEST_JUDGED, len(run.population) // 2)
    view.population = run.population[run.population.order()[:count]]
    return view


def _relative(gains: Floats, before: Floats) -> Floats:
    """Eq. 11: return gains as shares of the values before, unless one of those is 0."""
    if not before.all():
        return gains
    shares = gains / np.abs(before)
    return np.where(np.isfinite(shares), shares, 0.0)
