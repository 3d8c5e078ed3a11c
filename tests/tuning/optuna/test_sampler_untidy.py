"""Real studies: flaky, pressed against a bound, or with parameters that do nothing."""

import math

import numpy as np
import optuna
import pytest
from support.tuning import count_distinct, optimize, params, plane


def floats(trial, count, low=-5, high=5):
    return np.array([trial.suggest_float(f"x{index}", low, high) for index in range(count)])


def chain(x):
    return np.sum(np.cumsum(x - 1) ** 2)


def test_failures_at_random_cost_only_their_trials():
    rng = np.random.default_rng(0)

    def objective(trial):
        value = chain(floats(trial, 5))
        return math.nan if rng.random() < 0.3 else value

    assert optimize(objective, 80).best_value < 0.01  # if they counted as poor values, about 5


def test_a_failing_region_does_not_distort_the_values_beside_it():
    study = optimize(lambda t: chain(x) if (x := floats(t, 5))[0] < 1.5 else math.nan, 60)
    assert study.best_value < 0.01


@pytest.mark.parametrize("for_ever", [False, True])
def test_a_point_that_failed_gets_one_more_try(for_ever):
    def objective(trial):
        loss = sum((trial.suggest_int(name, 0, 9) - 3) ** 2 for name in "ab")
        first = params(trial.study).count(trial.params) == 1
        return math.nan if trial.number % 4 == 1 or (not loss and (first or for_ever)) else loss

    study = optimize(objective, 30)
    assert params(study).count({"a": 3, "b": 3}) == 2
    assert study.best_value == for_ever


@pytest.fixture
def logged(caplog):
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    optuna.logging.enable_propagation()
    yield lambda: [each.message for each in caplog.records if each.name == "optuna.skde"]
    optuna.logging.disable_propagation()


def test_a_best_value_on_a_bound_is_reported_once_and_not_repeated(logged):
    def objective(trial):
        return (trial.suggest_int("n", 1, 5) - 3) ** 2 / 10 - trial.suggest_float("share", 0, 1)

    study = optimize(objective, 50)
    assert study.best_value == pytest.approx(-1, abs=1e-4)
    assert count_distinct({n: round(v, 4) for n, v in p.items()} for p in params(study)) == 50
    (message,) = logged()
    assert "'share' on its upper bound" in message


def test_a_best_value_inside_the_range_is_not_reported(logged):
    optimize(plane, 40)
    assert not logged()


def test_integers_whose_ranges_depend_on_each_other():
    def objective(trial):
        size, loss = 1, 0
        for index, best in enumerate([1000, 5000, 20000]):
            size = trial.suggest_int(f"size{index}", size, 40000)
            loss += math.log(size / best) ** 2
        return loss

    assert optimize(objective, 60).best_value < 0.1  # TPE ends at about 0.3


def test_a_parameter_that_should_have_had_a_log_scale():
    def objective(trial):
        return math.log((1 - trial.suggest_float("momentum", 0, 0.9999)) / 0.01) ** 2 + plane(trial)

    assert optimize(objective, 45).best_value < 0.05


def test_parameters_without_effect_stay_spread_out():
    study = optimize(lambda trial: np.abs(floats(trial, 6, 0, 1)[:3] - 0.4).sum(), 60)
    late = np.array([list(point.values()) for point in params(study)[40:]])
    spreads = np.subtract(*np.quantile(late, [0.75, 0.25], axis=0))
    assert spreads[:3].max() < 0.05
    assert spreads[3:].min() > 0.15  # uniform draws would give 0.5


def test_parameters_without_effect_get_little_importance_under_noise():
    def largest_share(seed):
        rng = np.random.default_rng(seed)
        centre = rng.uniform(0.2, 0.8, 3)

        def objective(trial):
            return np.sum((floats(trial, 6, 0, 1)[:3] - centre) ** 2) + 0.003 * rng.normal()

        shares = optuna.importance.get_param_importances(optimize(objective, 60, seed=seed))
        return max(shares[name] for name in ("x3", "x4", "x5"))

    assert np.mean([largest_share(seed) for seed in range(2, 7)]) < 0.2
