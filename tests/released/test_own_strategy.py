"""Strategies as a user wrote them against the first release's `skde.engine`. Never adapt them."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import optuna
import pytest
from released import calls
from scipy.optimize import NonlinearConstraint

import skde
from skde.benchmark import compare
from skde.engine import (
    Batch,
    Box,
    Phase,
    Population,
    Run,
    Strategy,
    binomial,
    draw_donors,
    midpoint,
    redraw,
    stored,
)


@stored
@dataclass
class Notes:
    gains: list = field(default_factory=list)
    tries: int = 0


@dataclass(frozen=True, kw_only=True)
class Thorough(Strategy):
    """Overrides every hook, and reads every documented attribute."""

    recombination: float = 0.9

    min_size: ClassVar[int] = 6
    generations: ClassVar[int] = 80
    memory_version: ClassVar[int] = 3
    absorbed: ClassVar[list] = []

    @property
    def name(self):
        return "my-own"

    def default_size(self, dimension):
        return 4 * dimension

    def start(self, run):
        return Batch(np.vstack([run.first_members(), run.sample(run.size)]))

    def settle(self, run, evaluated):
        assert isinstance(run, Run) and isinstance(run.box, Box)
        run.population = evaluated[evaluated.order()[: run.size]].copy()
        run.memory.notes, run.memory.spare = Notes(), Population(run.best.points, run.best.scores)

    def phases(self):
        return (
            Phase("evolve", self.propose, self.select),
            Phase("never", lambda run: None, self.select),
            Phase("nudge", self.nudge, self.keep),
        )

    def propose(self, run):
        box, points = run.box, run.population.points
        assert 0 <= run.progress <= 1 and run.generation >= 0 and run.npoints > run.nfailed
        assert box.lower.shape == box.upper.shape == box.width.shape == box.integer.shape
        a, b, c = draw_donors(run.rng, len(points), 3)
        factor = np.full(len(points), 0.6)
        mutants = points[a] + factor[:, None] * (points[b] - points[c])
        trials = binomial(run.rng, points, mutants, self.recombination)
        return Batch(midpoint(box, trials, points), factor, self.recombination)

    def select(self, run, trials):
        gain = float(run.population.gains(trials).sum())
        won = run.population.replace(trials, ties=False)
        assert won.shape == trials.values.shape == trials.violations.shape
        run.memory.notes.gains.append(gain)
        run.memory.notes.tries = 0

    def nudge(self, run):
        spread = run.population.points.std(axis=0)
        points = run.best.points + spread * run.rng.normal(size=(3, run.box.dimension))
        return Batch(run.box.clip(redraw(run.rng, run.box, points)), sequential=True)

    def keep(self, run, evaluated):
        assert 1 <= len(evaluated) <= 3
        both, row = evaluated.join(run.best), run.population.best_row()
        run.population[row] = both[both.best_row()]
        run.memory.notes.tries += 1
        return run.memory.notes.tries < 2

    def absorb(self, run, foreign):
        self.absorbed.extend(foreign.values)
        super().absorb(run, foreign)


def bowl(x):
    return float(np.sum((x - calls.CENTRE) ** 2))


def solve(objective=bowl, **options):
    return skde.differential_evolution(
        objective, calls.BOUNDS, **{"strategy": Thorough(), "rng": 0, "polish": False} | options
    )


def test_its_hooks_and_attributes_shape_the_run():
    objective = calls.Recorded(bowl)
    result = solve(objective, x0=[1, 1, 1])
    assert (result.strategy, result.population.shape) == ("my-own", (12, 3))
    assert objective.points[0].tolist() == [1, 1, 1]
    assert 20 < result.nit <= 80
    assert (result.history["F"][-1], result.history["CR"][-1]) == pytest.approx((0.6, 0.9))
    assert result.x == pytest.approx(calls.CENTRE, abs=1e-2)
    with pytest.raises(ValueError, match="6"):
        solve(population_size=5)


def test_it_takes_constraints_and_integers():
    ball = NonlinearConstraint(calls.squared_length, 0, 2)
    result = solve(constraints=ball, integrality=[True, False, False])
    assert result.maxcv == 0
    assert result.x[0] in (0, 1) and result.fun < 1.5


def test_it_resumes_exactly_with_its_own_stored_class(tmp_path):
    objective = calls.Recorded(bowl, lambda: len(objective.points) == 100)
    with pytest.raises(KeyboardInterrupt):
        solve(objective, checkpoint=tmp_path / "run")
    resumed, whole = solve(checkpoint=tmp_path / "run"), solve()
    assert (resumed.fun, resumed.nfev) == (whole.fun, whole.nfev)


def test_an_optimizer_shows_its_phases_and_passes_on_offers():
    optimizer, phases = skde.Optimizer(calls.BOUNDS, Thorough(), maxiter=4, rng=0), set()
    while not optimizer.done:
        points = optimizer.ask()
        phases.add(optimizer.phase)
        optimizer.tell([bowl(x) for x in points])
        if optimizer.generation == 1:
            optimizer.offer([calls.CENTRE], [0.0])
    assert phases == {"start", "evolve", "nudge"}
    assert 0.0 in Thorough.absorbed


def test_it_runs_in_the_tuning_faces_and_the_benchmark():
    study = optuna.create_study(sampler=skde.DESampler(Thorough(), seed=0, budget=60))
    study.optimize(calls.trial_value, 60)
    assert "nudge" in {trial.system_attrs.get("skde", {}).get("phase") for trial in study.trials}
    search = skde.DESearchCV(
        calls.Level(), calls.HEIGHTS, n_iter=30, cv=2, scoring=calls.closeness, random_state=0
    )
    search.set_params(strategy=Thorough()).fit(*calls.TABLE)
    assert "evolve" in search.cv_results_["phase"]
    assert (
        compare("sphere", [Thorough()], dimension=2, budget=100, runs=1).runs[0].solver == "my-own"
    )
