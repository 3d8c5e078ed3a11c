"""What `DESampler` makes of the trials of one process."""

import math
import warnings

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution
from optuna.trial import TrialState
from support.tuning import (
    Creep,
    assert_creeps,
    count_distinct,
    grid,
    make_study,
    notes,
    optimize,
    params,
    plane,
)

import skde

# For each kind of strategy, the trials that it is given and the loss that it must then beat.
# The best of n random points on the plane has a loss of about 32 / n.
both = pytest.mark.parametrize(
    ("strategy", "trials", "goal"), [("auto", 50, 0.01), ("best1bin", 200, 0.01)]
)


def values(study, name, start=0):
    return [point[name] for point in params(study)[start:] if name in point]


@both
@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_both_directions(strategy, trials, goal, direction, sign):
    study = optimize(lambda trial: sign * plane(trial), trials, strategy, direction=direction)
    assert abs(study.best_value) < goal


@both
def test_the_search_goes_on_if_every_tenth_trial_fails(strategy, trials, goal):
    def objective(trial):
        if trial.number % 20 == 9:
            raise RuntimeError("before any parameter")
        value = plane(trial)
        return math.nan if trial.number % 20 == 19 else value

    study = optimize(objective, trials, strategy)
    assert count_distinct(filter(None, params(study))) == len(list(filter(None, params(study))))
    assert study.best_value < goal


@pytest.mark.parametrize("asked", ["x", "xy"])
def test_a_region_that_fails_is_avoided(asked):
    def objective(trial):
        x, *_ = (trial.suggest_float(name, -5, 5) for name in asked)
        return plane(trial) if x < 1.5 else math.nan

    # Of random points 35% would fail. One study's share varies widely, so several are pooled.
    studies = [optimize(objective, 50, seed=seed) for seed in range(4)]
    late = [trial for study in studies for trial in study.trials[20:]]
    assert np.mean([trial.state == TrialState.FAIL for trial in late]) < 0.2


@both
@pytest.mark.parametrize("pruner", [optuna.pruners.MedianPruner, optuna.pruners.HyperbandPruner])
def test_the_search_goes_on_under_a_pruner(strategy, trials, goal, pruner):
    def objective(trial):
        value = plane(trial)
        for step in range(9):
            trial.report(value + 1 / (1 + step), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    study = optimize(objective, trials, strategy, pruner=pruner(), study_name="pruned")
    assert len(study.get_trials(states=[TrialState.PRUNED])) > 1
    assert count_distinct(params(study)) == trials
    assert study.best_value < 10 * goal


@both
def test_pruned_trials_alone_guide_the_search(strategy, trials, goal):
    def objective(trial):
        trial.report(plane(trial), 0)
        raise optuna.TrialPruned

    assert min(trial.value for trial in optimize(objective, trials, strategy).trials) < 5 * goal


def test_infinite_values():
    study = optimize(lambda t: plane(t) if t.suggest_float("x", -5, 5) > 0 else math.inf, 50)
    assert study.best_value < 0.02
    for strategy in ("auto", "jde"):
        assert count_distinct(params(optimize(lambda t: plane(t) - math.inf, 25, strategy))) == 25


@pytest.mark.parametrize(("strategy", "trials"), [("auto", 50), ("jade", 200)])
def test_one_good_category_of_five_is_learned(strategy, trials):
    def objective(trial):
        return plane(trial) + 50 * (trial.suggest_categorical("kind", list("abcde")) != "d")

    late = values(optimize(objective, trials, strategy), "kind", trials // 2)
    assert late.count("d") > 0.5 * len(late)  # by chance it would be a fifth


@both
def test_parameters_of_one_branch_converge(strategy, trials, goal):
    def objective(trial):
        kind = trial.suggest_categorical("kind", ["left", "right"])
        return sum((trial.suggest_float(f"{kind} {name}", -5, 5) - 1) ** 2 for name in "xy")

    study = optimize(objective, trials, strategy)
    assert study.best_value < 3 * goal
    assert count_distinct(params(study)) == trials


@pytest.mark.parametrize("strategy", ["auto", "ede"])
def test_nested_conditions_are_learned_so_that_no_point_is_repeated(strategy):
    def objective(trial):
        if trial.suggest_categorical("model", ["linear", "net"]) == "linear":
            return trial.suggest_int("penalty", 0, 3)
        layers = trial.suggest_int("layers", 1, 3)
        return sum(trial.suggest_int(f"units{layer}", 1, 3) for layer in range(layers))

    # There are 4 + 3 + 9 + 27 points. A guess at a condition may cost a repeat before it is mended.
    assert count_distinct(params(optimize(objective, 43, strategy))) >= 41


def test_a_parameter_may_be_dropped():
    study = optimize(lambda trial: grid(trial) + trial.suggest_float("old", 0, 1), 15)
    study.optimize(grid, 70)
    assert count_distinct(params(study)[-35:]) == 35


@pytest.mark.parametrize("objective", [plane, grid])
def test_a_parameter_may_be_added_though_old_values_stay_the_best(objective):
    study = optimize(objective, 40)
    study.optimize(lambda trial: objective(trial) + 5 + 3 * trial.suggest_float("new", 0, 1), 40)
    assert min(trial.value for trial in study.trials[40:]) < 5.05


@both
def test_log_scales_and_steps(strategy, trials, goal):
    def objective(trial):
        rate = trial.suggest_float("rate", 1e-9, 1, log=True)
        return (math.log10(rate) + 7) ** 2 + abs(trial.suggest_float("share", -1, 1, step=0.25))

    study = optimize(objective, trials, strategy)
    assert study.best_value < goal
    assert set(values(study, "share")) <= set(np.arange(-1, 1.1, 0.25))


@pytest.mark.parametrize(("direction", "end"), [("minimize", 1e-3), ("maximize", 1e3)])
def test_the_ends_of_a_log_scale_are_nearly_reached(direction, end):
    study = optimize(lambda t: t.suggest_float("x", 1e-3, 1e3, log=True), 20, direction=direction)
    assert end != study.best_value == pytest.approx(end, rel=1e-4)


@both
def test_a_parameter_with_one_value(strategy, trials, goal):
    study = optimize(lambda trial: trial.suggest_int("n", 0, 0) + plane(trial), trials, strategy)
    assert study.best_value < goal


@pytest.mark.parametrize(("low", "high"), [(-1e308, 1e308), (1e-300, 2e-300), (1, 1 + 1e-15)])
def test_extreme_ranges(low, high):
    found = values(optimize(lambda trial: abs(trial.suggest_float("x", low, high)), 20), "x")
    assert all(low <= value <= high for value in found)
    assert len(set(found)) > 3


@both
@pytest.mark.parametrize(("low", "high", "best"), [(0, 2, 1), (-50, 50, 30), (20, 30, 23)])
def test_a_range_may_change(strategy, trials, goal, low, high, best):
    study = optimize(lambda trial: abs(trial.suggest_float("x", -5, 5) - best), 20, strategy)
    study.optimize(lambda trial: abs(trial.suggest_float("x", low, high) - best), trials)
    assert all(low <= value <= high for value in values(study, "x", 20))
    assert min(trial.value for trial in study.trials[20:]) < goal * (high - low) / 2


@both
def test_a_range_may_depend_on_another_parameter(strategy, trials, goal):
    def objective(trial):
        x = trial.suggest_float("x", 0, 10)
        return (x - 7) ** 2 + (trial.suggest_float("y", 0, x) - 3) ** 2

    study = optimize(objective, trials, strategy)
    assert all(point["y"] <= point["x"] for point in params(study))
    assert study.best_value < 3 * goal


@pytest.mark.parametrize("strategy", ["auto", "nmside"])
def test_a_small_space_is_covered_before_any_repeat(strategy):
    study = optimize(lambda t: t.suggest_int("x", 0, 5) + t.suggest_int("y", 0, 3), 28, strategy)
    assert count_distinct(params(study)[:24]) == 24


def needle(trial):
    return min(1, sum((trial.suggest_float(name, -500, 500) - 1) ** 2 for name in "xy") / 400)


def enqueue(study, point):
    study.enqueue_trial(point)


def add(study, point):
    distributions = dict.fromkeys(point, FloatDistribution(-500, 500))
    value = needle(optuna.trial.FixedTrial(point))
    study.add_trial(optuna.create_trial(params=point, distributions=distributions, value=value))


@pytest.mark.parametrize("give", [enqueue, add])
@pytest.mark.parametrize("strategy", ["auto", Creep()])
def test_a_good_trial_from_elsewhere_joins_the_population(give, strategy):
    study = optimize(lambda trial: needle(trial) + 1e-6 * trial.params["x"], 20, strategy)
    give(study, {"x": 12.0, "y": 12.0})
    study.optimize(needle, 40)
    assert study.best_value < study.trials[20].value / 2


@pytest.mark.parametrize("strategy", ["auto", "jde"])
def test_a_partly_enqueued_trial_is_completed_to_suit(strategy):
    study, given = optimize(plane, 30, strategy), np.linspace(0.5, 1.5, 9).tolist()
    for x in given:
        study.enqueue_trial({"x": x})
    study.optimize(plane, len(given))
    assert values(study, "x", 30) == given
    # For a random y the median would be 2.5.
    assert np.median(np.abs(np.subtract(values(study, "y", 30), 1))) < 0.5


@pytest.mark.parametrize("strategy", ["auto", "jde"])
def test_a_trial_enqueued_out_of_range_does_not_lead_the_search_there(strategy):
    study = make_study(strategy)
    study.enqueue_trial({"x": 7.0})
    with pytest.warns(UserWarning, match="out of range"):
        study.optimize(lambda trial: -trial.suggest_float("x", 0, 1), 25)
    assert all(0 <= value <= 1 for value in values(study, "x", 1))


def test_inside_a_partial_fixed_sampler_the_other_parameters_do_not_repeat():
    study = optimize(grid, 12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        study.sampler = optuna.samplers.PartialFixedSampler({"z": 5}, study.sampler)
    study.optimize(grid, 31)
    assert count_distinct(params(study)[13:]) == 30


def outside_the_disc(trial):
    return [trial.params["x"] ** 2 + trial.params["y"] ** 2 - 0.25]


@both
@pytest.mark.parametrize("way", ["constraints_func", "set_constraint"])
def test_constraints(strategy, trials, goal, way):
    if way == "set_constraint" and not hasattr(optuna.Trial, way):
        pytest.skip("needs Optuna 5")

    def objective(trial):
        value = plane(trial)
        if way == "set_constraint":
            trial.set_constraint("disc", outside_the_disc(trial)[0])
        return value

    function = outside_the_disc if way == "constraints_func" else None
    study = optuna.create_study(sampler=skde.DESampler(strategy, seed=0, constraints_func=function))
    study.optimize(objective, 2 * trials)
    assert outside_the_disc(study.best_trial)[0] <= 0
    assert study.best_value == pytest.approx((2**0.5 - 0.5) ** 2, abs=0.1)


def test_a_constraint_of_nan_is_an_error_and_leaves_the_trial_infeasible():
    study = optuna.create_study(sampler=skde.DESampler(constraints_func=lambda trial: [math.nan]))
    with pytest.raises(ValueError, match="NaN for trial 0"):
        study.optimize(plane, 1)
    with pytest.raises(ValueError, match="feasible"):
        _ = study.best_trial


@pytest.mark.parametrize("strategy", skde.strategies.names()[:13])
def test_every_strategy_goes_on_past_its_budget(strategy):
    study = optimize(plane, 30, strategy, budget=20)
    assert count_distinct(params(study)) == 30
    assert ("screen" in notes(study, "phase")) == (strategy == "auto")


def test_a_users_strategy_gets_the_points_that_it_asks_for():
    study = optimize(plane, 30, Creep())
    points = [(point["x"], point["y"]) for point in params(study)]
    phases = ["start", *notes(study, "phase")[1:]]
    assert_creeps(points, [trial.value for trial in study.trials], phases)


@pytest.mark.parametrize("budget", [40, None])
def test_schedules_follow_the_budget(budget):
    started, shares = [], {}

    class Watched(Creep):
        def _up(self, run):
            shares[len(started)] = run.progress
            return super()._up(run)

    optimize(lambda trial: started.append(trial) or plane(trial), 40, Watched(), budget=budget)
    assert max(shares) > 30
    for trials, share in shares.items():
        assert share == pytest.approx((trials - 1) / (budget or 200))


def test_too_many_parameters_are_refused():
    with pytest.raises(ValueError, match="1001 parameters, and the limit"):
        optimize(lambda trial: sum(trial.suggest_int(f"x{i}", 0, 9) for i in range(1001)), 2)
