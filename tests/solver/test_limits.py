"""Caps on points and time, and the progress bar."""

import re
import time

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize, rosen
from support.longruns import ALL_STRATEGIES, KINDS, SHELL, SPHERE, Recorder, assert_same, solve

import skde

TIME_IS_UP = "The time limit has been reached."


@pytest.mark.parametrize("strategy", ALL_STRATEGIES)
@pytest.mark.parametrize("maxfev", [1, 7, 403])
def test_maxfev_is_never_exceeded_and_the_best_point_seen_is_returned(strategy, maxfev):
    objective = Recorder(rosen)
    result = solve(objective, strategy=strategy, maxfev=maxfev, maxiter=None)
    assert result.nfev == result.npoints == len(objective.values) <= maxfev
    assert result.fun == min(objective.values) == rosen(result.x)


@pytest.mark.parametrize("strategy", KINDS)
@pytest.mark.parametrize("constraint", [SHELL, SPHERE], ids=["inequality", "equality"])
def test_maxfev_counts_infeasible_points_too(strategy, constraint):
    objective = Recorder()
    result = solve(objective, strategy=strategy, constraints=constraint, maxfev=250, maxiter=None)
    assert len(objective.values) == result.nfev <= result.npoints <= 250


@pytest.mark.parametrize("strategy", ["auto", "rand1bin", "best2exp"])
@pytest.mark.parametrize("options", [{}, {"updating": "deferred"}, {"batch_size": 7}], ids=str)
@pytest.mark.parametrize(("maxiter", "noise"), [(0, 0), (1, 0), (6, 0), (1, 1), (12, 1)])
def test_without_polish_a_call_costs_no_more_than_scipys(strategy, options, maxiter, noise):
    rng, seen = np.random.default_rng(0), []
    objective = Recorder(lambda x: rosen(x) + noise * rng.random())
    options = options | {"maxiter": maxiter, "popsize": 5, "polish": False, "rng": 0}
    result = skde.differential_evolution(
        objective, [(-5, 5)] * 3, (), strategy, callback=lambda *_: seen.append(0), **options
    )
    assert len(objective.values) == result.nfev <= (maxiter + 1) * 15
    assert len(seen) == result.nit == maxiter
    assert (result.fun_se > 0) == bool(noise)


def test_a_time_limit_leaves_time_for_the_polish(monkeypatch):
    objective = Recorder(lambda x: (x - 1) @ (x - 1))
    monkeypatch.setattr("time.monotonic", lambda: len(objective.values))
    result = skde.differential_evolution(
        objective, [(-5, 5)] * 3, (), "rand1bin", max_time=400, rng=0
    )
    assert result.nfev <= 400 and result.fun < 1e-12


def test_a_fit_that_is_ended_by_time_resumes_exactly(path, monkeypatch):
    objective, time = Recorder(lambda x: 0.0), np.linspace(0, 3, 20)

    def misfit(p):
        return objective(p) + p[0] * np.exp(-p[1] * time) + p[2] - np.cos(time)

    options = {"residuals": True, "maxfev": 400, "rng": 0}
    whole = skde.differential_evolution(misfit, [(-5, 5)] * 3, **options)
    monkeypatch.setattr("time.monotonic", lambda: len(objective.values))
    options["checkpoint"] = path
    part = skde.differential_evolution(misfit, [(-5, 5)] * 3, max_time=200, **options)
    assert part.npoints <= 200 and np.isfinite(part.covariance).all()
    assert_same(skde.differential_evolution(misfit, [(-5, 5)] * 3, **options), whole)


@pytest.mark.parametrize("polish", [True, minimize])
def test_the_polish_after_a_callback_stop_keeps_to_maxfev(polish):
    objective = Recorder(rosen)
    result = solve(objective, callback=lambda x, convergence: True, maxfev=50, polish=polish)
    assert 24 < len(objective.values) <= 50
    assert result.fun == min(objective.values)


@pytest.mark.parametrize("strategy", KINDS)
def test_max_time_ends_a_run_within_a_batch(strategy):
    objective = Recorder(pause=0.02)
    result = solve(objective, strategy=strategy, population_size=100, max_time=0.05)
    assert 1 <= result.nfev == len(objective.values) <= 3
    assert (result.fun, result.success, result.message) == (
        min(objective.values),
        False,
        TIME_IS_UP,
    )


@pytest.mark.parametrize("vectorized", [False, True])
def test_max_time_ends_the_polish(vectorized):
    objective, calls_before = Recorder(rosen), []

    def slow_down(x, convergence):
        objective.pause = 0.6
        calls_before.append(len(objective.values))

    result = solve(objective, maxiter=1, callback=slow_down, max_time=0.5, vectorized=vectorized)
    assert result.nfev == len(objective.values) == calls_before[0] + 1
    assert result.message == TIME_IS_UP


def test_max_time_does_not_wait_for_a_batch_of_costly_constraints():
    constraint = Recorder(np.sum, pause=0.02)
    result = solve(constraints=NonlinearConstraint(constraint, -99, 99), max_time=0)
    assert len(constraint.values) <= 2
    assert np.isfinite(result.fun)


@pytest.mark.parametrize("options", [{}, {"constraints": SPHERE}, {"vectorized": True}])
def test_progress_shows_evaluations_best_value_and_time_left(options, capsys):
    quiet = solve(**options)
    assert capsys.readouterr() == ("", "")
    assert_same(solve(progress=True, **options), quiet)
    out, err = capsys.readouterr()
    assert not out
    assert re.search(rf"100%.* {quiet.npoints} evals, best={quiet.fun:.6g} \[.*<00:00\]", err)


def test_progress_moves_within_a_costly_batch(capsys):
    objective = Recorder(pause=0.11)
    solve(objective, maxfev=4, progress=True)
    shown = capsys.readouterr().err
    for count in (1, 2, 3):
        assert f"{count}/4 evals, best={min(objective.values[:count]):.6g} " in shown


def test_progress_counts_down_to_max_time(capsys):
    def objective(x):
        time.sleep(0.2)
        calls.append(x)
        return 1 / (3 - len(calls))

    calls = []
    with pytest.raises(ZeroDivisionError):
        solve(objective, maxiter=None, max_time=3000, progress=True)
    assert re.search(r"2 evals, best=0.5 \[00:\d\d<(49|50):\d\d\]", capsys.readouterr().err)


def test_max_time_ends_a_repair_that_calls_no_function():
    matrix = np.random.default_rng(0).normal(size=(20, 60))
    goal = matrix @ np.full(60, 0.5)
    options = {"constraints": LinearConstraint(matrix, goal, goal), "max_time": 0, "rng": 0}
    result = skde.differential_evolution(np.sum, [(0, 1)] * 60, **options)
    assert (result.npoints, result.maxcv) == (1, 0)
