"""Studies with several objectives."""

import pickle

import moocore
import numpy as np
import optuna
import pytest
from support.tuning import count_distinct, make_study, notes, optimize, params

import skde

BOTH_LOW = ["minimize", "minimize"]


def distances(trial):
    """The front is the segment from (-1, 0) to (1, 0)."""
    x, y = (trial.suggest_float(name, -5, 5) for name in "xy")
    return np.hypot(x + 1, y), np.hypot(x - 1, y)


def coverage(values):
    """The share of the true front's hypervolume. Forty random points get about 0.4."""
    return moocore.hypervolume(values, ref=[3, 3]) / 7


@pytest.mark.parametrize("scales", [(1, 1), (-1e6, 1e-6), (-1, -1)])
def test_any_directions_and_units(scales):
    directions = ["minimize" if scale > 0 else "maximize" for scale in scales]
    study = optimize(lambda t: tuple(np.multiply(distances(t), scales)), 40, directions=directions)
    assert coverage(np.divide([trial.values for trial in study.trials], scales)) > 0.9


@pytest.mark.parametrize("strategy", [*skde.strategies.names()[1:12], "best1bin"])
def test_a_named_strategy_closes_in_on_the_front(strategy):
    study = optimize(distances, 80, strategy, budget=80, directions=BOTH_LOW)
    excess = [sum(trial.values) - 2 for trial in study.trials]
    assert "screen" not in notes(study, "phase")
    assert np.median(excess[-20:]) < 4  # it is 6.1 for random points


def test_constraints_conditions_failures_and_pruning():
    def objective(trial):
        if trial.suggest_categorical("kind", ["flat", "plane"]) == "flat":
            return 4, 4 + trial.suggest_float("z", 0, 1)
        first, second = distances(trial)
        if trial.number % 10 == 9:
            raise optuna.TrialPruned
        return first, np.nan if trial.number % 10 == 4 else second

    def above(trial):
        return [1 - trial.params.get("y", 1)]

    sampler = skde.DESampler(seed=0, constraints_func=above)
    study = optuna.create_study(sampler=sampler, directions=BOTH_LOW)
    study.optimize(objective, 70)
    heights = [trial.params["y"] for trial in study.best_trials]
    assert len(heights) > 3
    assert 1 <= min(heights) <= np.median(heights) < 1.4


@pytest.mark.parametrize(("strategy", "trials"), [("auto", 15), ("jade", 70)])
def test_a_study_carries_on_exactly(strategy, trials):
    study = optimize(distances, trials, strategy, directions=BOTH_LOW)
    copy = pickle.loads(pickle.dumps(study))
    study.optimize(distances, 8)
    copy.optimize(distances, 8)
    assert params(copy) == params(study)


@pytest.mark.parametrize("strategy", ["auto", "ede"])
def test_parallel_workers(strategy):
    study = make_study(strategy, directions=BOTH_LOW)
    study.optimize(distances, 30, n_jobs=3)
    assert count_distinct(params(study)) == 30


def test_the_number_of_objectives_is_limited():
    def objective(trial):
        return [(trial.suggest_float("x", 0, 1) - index / 20) ** 2 for index in range(count)]

    count = 20
    assert count_distinct(params(optimize(objective, 10, directions=["minimize"] * count))) == 10
    count = 21
    with pytest.raises(ValueError, match="up to 20 objectives, but this study has 21"):
        optimize(objective, 1, directions=["minimize"] * count)
