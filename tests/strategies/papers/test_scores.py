"""What the variants and baselines may assume about scores: very little."""

from dataclasses import dataclass

import numpy as np
import pytest
from support.strategies import bowl, run

from skde import Optimizer
from skde.engine import Strategy
from skde.strategies import EDE, EPSDE, JADE, JDE, LSHADE, MDE, MPDLSDE, NMSIDE, CoDE, DnDADE, SaDE

STRATEGIES = [kind() for kind in (NMSIDE, MDE, DnDADE, EDE, JDE, JADE, SaDE, CoDE, EPSDE, LSHADE)]
STRATEGIES += [MDE(persistent=True), MPDLSDE()]


@dataclass(frozen=True)
class InChangingUnits(Strategy):
    """Shows `inner` each update's scores in another unit, a power of 2 so that none is rounded."""

    inner: Strategy

    def start(self, run):
        return self.inner.start(run)

    def settle(self, run, evaluated):
        self.inner.settle(run, evaluated)

    def phases(self):
        return [phase._replace(update=self._scaled(phase.update)) for phase in self.inner.phases()]

    def _scaled(self, update):
        def scaled(run, evaluated):
            unit = 16.0 ** (run.generation % 5 - 2)
            batch = evaluated.copy()
            batch.scores *= unit
            run.population.scores *= unit
            again = update(run, batch)
            run.population.scores /= unit
            return again

        return scaled


def optimizer(strategy, maxfev=600):
    return Optimizer([(-5, 5)] * 3, strategy, maxfev=maxfev, population_size=12, tol=-1, rng=0)


@pytest.mark.parametrize("strategy", STRATEGIES, ids=lambda strategy: strategy.name)
def test_scores_need_only_be_comparable_within_one_update(strategy):
    expected = run(optimizer(strategy), bowl)
    assert np.array_equal(run(optimizer(InChangingUnits(strategy)), bowl), expected)


@pytest.mark.parametrize("strategy", STRATEGIES, ids=lambda strategy: strategy.name)
def test_a_third_of_the_points_may_go_without_a_value(strategy):
    rng, search = np.random.default_rng(0), optimizer(strategy, 3000)
    points = run(search, lambda x: np.where(rng.random(len(x)) < 1 / 3, np.nan, bowl(x)))
    assert (np.abs(points) <= 5).all()
    assert search.result.fun < 1e-2
