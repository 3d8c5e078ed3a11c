"""What Optuna and the process around it may do to the sampler, and expect of it."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution
from optuna.trial import TrialState
from support.tuning import make_study, notes, optimize, params, plane
from threadpoolctl import threadpool_info, threadpool_limits

import skde

needs_optuna_5 = pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="Optuna 5")


@pytest.mark.parametrize("strategy", ["auto", "mpdlsde"])
def test_a_float_without_a_step_stays_inside_its_range(strategy):
    def objective(trial):
        low, high = trial.suggest_float("low", 0, 1), trial.suggest_float("high", 0, 1)
        scale = trial.suggest_float("scale", 1e-3, 1, log=True)
        return math.log(low) + math.log(1 - high) + math.log(-math.log(scale))

    found = np.array([list(point.values()) for point in params(optimize(objective, 40, strategy))])
    assert 0 < found.min() <= found.max() < 1
    assert strategy != "auto" or found.min() < 1e-5


def test_the_ends_of_a_grid_are_exact():
    assert optimize(lambda trial: trial.suggest_float("x", 0, 1, step=0.01), 15).best_value == 0


def right_of_three(trial):
    return [3 - trial.params["x"]]


def reporting(trial):
    value = plane(trial)
    trial.set_constraint("right", right_of_three(trial)[0])
    return value


def recording(trial):
    value = plane(trial)
    trial.set_user_attr("excess", right_of_three(trial))
    return value


@pytest.mark.parametrize(
    ("strategy", "trials", "objective", "function"),
    [
        ("auto", 40, plane, right_of_three),
        ("auto", 40, recording, lambda trial: trial.user_attrs["excess"]),
        pytest.param("auto", 40, reporting, None, marks=needs_optuna_5),
        ("best1bin", 150, plane, right_of_three),
    ],
)
def test_trials_without_constraints_do_not_pass_for_feasible(strategy, trials, objective, function):
    study = optuna.create_study(sampler=skde.DESampler(strategy, seed=0, constraints_func=function))
    study.add_trials(optimize(plane, 25, strategy).trials)
    study.optimize(objective, trials)
    assert min(trial.value for trial in study.trials[25:] if trial.params["x"] >= 3) < 4.5


@needs_optuna_5
def test_an_objective_that_reports_only_violations_loses_nothing():
    def objective(trial):
        if trial.number == 20:
            trial.set_constraint("rare", 1)
        return plane(trial)

    assert set(notes(optimize(objective, 28), "phase")[8:]) == {"screen"}


@needs_optuna_5
def test_constraints_are_written_in_the_new_form_and_read_in_the_old():
    study = optuna.create_study(sampler=skde.DESampler(seed=0, constraints_func=lambda _: [1, -2]))
    study.optimize(plane, 1)
    assert study.trials[0].constraints == {"0": 1, "1": -2}
    assert "constraints" not in study.trials[0].system_attrs

    study = make_study()
    for x in np.linspace(-5, 5, 21).tolist():
        distributions, old_form = {"x": FloatDistribution(-5, 5)}, {"constraints": [3 - x]}
        study.add_trial(
            optuna.create_trial(
                value=x, params={"x": x}, distributions=distributions, system_attrs=old_form
            )
        )
    study.optimize(lambda trial: trial.suggest_float("x", -5, 5), 1)
    assert study.trials[-1].value > 2


@pytest.mark.parametrize("asked", ["x", "xy"])
def test_a_retry_never_stands_for_another_point(asked):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # experimental, and renamed in Optuna 5
        retry = optuna.storages.RetryFailedTrialCallback()
    planned, study = optimize(plane, 14, "jde"), optimize(plane, 5, "jde")
    trial = study.ask()
    for name in asked:
        trial.suggest_float(name, -5, 5)
    retry(study, study.tell(trial, state=TrialState.FAIL))
    study.optimize(plane, 8)
    assert params(study)[6]["x"] == params(study)[5]["x"]
    points = dict(zip(notes(planned, "slot"), params(planned)))
    for slot, point in zip(notes(study, "slot")[1:], params(study)[1:]):
        assert slot is None or point.items() <= points[slot].items()
    assert params(study)[7:] == params(planned)[6:13]


def test_studies_in_threads_leave_the_process_as_it_was():
    def blas():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    optimize(plane, 9)  # loads every library
    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before, filters = blas(), list(warnings.filters)
        list(pool.map(lambda seed: optimize(plane, 14, seed=seed), range(4)))
        assert (blas(), warnings.filters) == (before, filters)
        with threadpool_limits(1):
            assert set(blas()) <= {1}
