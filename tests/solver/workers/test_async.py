"""With ``updating="async"`` a free worker gets a point at once."""

import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from support.longruns import (
    ALL_STRATEGIES,
    KINDS,
    SHELL,
    SPHERE,
    Recorder,
    assert_same,
    is_running,
    marked_pids,
    portable_bowl,
    solve,
    squared_length,
)

from skde.strategies import Auto

bowl = portable_bowl()
STREAM = {"updating": "async", "maxiter": None, "population_size": None}


class Uneven(Recorder):
    """Takes a random time, so that results come in any order."""

    def __call__(self, x):
        time.sleep(random.random() * 1e-3)
        return super().__call__(x)


def stream(func, threads=4, **options):
    with ThreadPoolExecutor(threads) as executor:
        return solve(func, workers=executor, **STREAM | options)


@pytest.mark.parametrize("strategy", ALL_STRATEGIES)
def test_the_budget_is_spent_exactly_and_the_best_point_returned(strategy):
    objective = Uneven(bowl)
    result = stream(objective, strategy=strategy, maxfev=80, population_size=12, polish=False)
    assert result.nfev == result.npoints == len(objective.values) == 80
    assert result.fun == min(objective.values) == bowl(result.x)


@pytest.mark.parametrize("strategy", ["auto", "best2bin", "jade"])
def test_a_run_without_limits_converges_and_waits_for_its_points(strategy):
    objective = Uneven(bowl)
    result = stream(objective, bounds=[(-5, 5)] * 2, strategy=strategy, population_size=16)
    assert (result.success, result.nfev) == (True, len(objective.values))
    assert result.x == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize("strategy", KINDS)
def test_one_slow_point_holds_up_no_other(strategy):
    def objective(x):
        calls.append(x)
        if len(calls) == 20:
            assert others_are_done.wait(30)
        if len(calls) >= 100:
            others_are_done.set()
        return bowl(x)

    calls, others_are_done = [], threading.Event()
    result = stream(objective, strategy=strategy, maxfev=110, population_size=12, polish=False)
    assert result.nfev == 110


@pytest.mark.parametrize("workers", ["int", "executor", "pool.map", "joblib"], indirect=True)
def test_every_kind_of_workers_streams_with_constraints_and_failures(workers):
    def fragile(x):
        return bowl(x) if x[0] > -1 else {}["mesh"]

    sphere = {"type": "eq", "fun": lambda x: x @ x - 4}
    options = {"constraints": sphere, "on_error": "worst", "maxfev": 30, "polish": False}
    result = solve(fragile, workers=workers, **STREAM | options)
    assert (result.npoints, result.maxcv) == (30, 0)
    assert result.nfailed > 0
    assert result.fun == bowl(result.x)


@pytest.mark.parametrize("strategy", [Auto(descent=False), "jde"], ids=["auto", "jde"])
@pytest.mark.parametrize("constraint", [SHELL, SPHERE], ids=["inequality", "equality"])
def test_constraints_hold_at_the_calls_and_at_the_answer(strategy, constraint):
    """A descent's finite differences would step off an equality."""
    objective = Uneven(bowl)
    options = {"constraints": constraint, "maxfev": 80, "population_size": 12, "polish": False}
    result = stream(objective, strategy=strategy, **options)
    lengths = squared_length(np.transpose(objective.points))
    assert constraint.lb - 1e-8 <= lengths.min() <= lengths.max() <= constraint.ub + 1e-8
    assert (result.nfev, result.fun) == (len(lengths), min(objective.values))


@pytest.mark.parametrize("strategy", ["auto", "jde"])
def test_noise_is_found_and_averaged_within_the_budget(strategy):
    rng = np.random.default_rng(0)
    objective = Uneven(lambda x: bowl(x) + rng.normal(0, 0.1))
    result = stream(objective, strategy=strategy, maxfev=300, population_size=12)
    assert "Noise was found" in result.message
    assert result.nfev == len(objective.values) <= 300
    assert result.fun == pytest.approx(bowl(result.x), abs=0.25)
    assert 0 < result.fun_se < 0.1


def test_a_small_integer_box_is_searched_without_repeats():
    objective = Uneven(bowl)
    options = {"bounds": [(0, 6)] * 3, "integrality": True, "strategy": "auto"}
    result = stream(objective, threads=8, constraints=LinearConstraint([1, 0, 0], ub=6), **options)
    assert result.fun == 0
    assert len(objective.points) <= len(np.unique(objective.points, axis=0)) + 2  # checks for noise


def test_a_named_strategy_gets_members_for_all_workers():
    result = stream(bowl, threads=64, strategy="best2bin", maxfev=200, polish=False)
    assert len(result.population) % 64 == 0


@pytest.mark.parametrize(
    "ending", [{"target": 1.0}, {"max_time": 0.5}, {"callback": lambda x, convergence: True}]
)
def test_a_hung_point_is_given_up_at_a_target_a_time_limit_or_a_callback(ending, tmp_path):
    def objective(x):
        if x[0] == 4:
            (tmp_path / str(os.getpid())).touch()
            time.sleep(600)
        while not os.listdir(tmp_path):
            time.sleep(0.01)
        return bowl(x)

    options = {"x0": [4, 4, 4], "population_size": 12, "maxfev": 10**6, "polish": False}
    result = solve(objective, workers=2, **STREAM | options | ending)
    assert result.fun == bowl(result.x)
    assert not any(map(is_running, marked_pids(tmp_path)))


def test_the_polish_after_a_callback_keeps_to_maxfev_with_the_points_given_up():
    objective = Uneven(lambda x: np.abs(x - 1).sum())
    result = stream(objective, 8, maxfev=60, population_size=16, callback=lambda x, c: True)
    assert len(objective.values) <= 60
    assert "callback" in result.message


@pytest.mark.parametrize("strategy", ["auto", "mpdlsde", "lshade"])
@pytest.mark.parametrize("then", [{}, {"threads": 7}, {"updating": "deferred"}], ids=str)
def test_an_interrupted_run_repeats_only_points_that_were_out(strategy, then, path):
    def first(x):
        if len(before.values) >= 170:
            raise KeyboardInterrupt
        return before(x)

    before, after = Uneven(), Uneven()
    options = {"strategy": strategy, "maxfev": 260, "checkpoint": path, "polish": False}
    with pytest.raises(KeyboardInterrupt) as caught:
        stream(first, **options)
    saved = caught.value.skde_result
    assert saved.nfev >= len(before.values) - 3
    result = stream(after, **options | then)
    assert result.nfev == saved.nfev + len(after.values) == 260
    assert result.fun == min(saved.fun, *after.values)


def test_a_stream_takes_over_a_half_finished_batch(path):
    with pytest.raises(KeyboardInterrupt):
        solve(Recorder(fail_at=30), checkpoint=path)
    rest = Recorder()
    result = stream(rest, checkpoint=path, population_size=12, maxfev=60, polish=False)
    assert (result.nfev, len(rest.values)) == (60, 30)


def test_one_worker_goes_in_step():
    options = {"strategy": "best2bin", "maxiter": 3}
    assert_same(solve(updating="async", **options), solve(updating="deferred", **options))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"vectorized": True}, "cannot be vectorized"),
        ({"batch_size": 8}, "has no batches"),
        ({"workers": map}, "takes whole batches"),
    ],
)
def test_what_cannot_stream_is_refused_at_once(options, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        solve(Recorder(fail_at=0), updating="async", checkpoint=tmp_path / "run", **options)
    assert not list(tmp_path.iterdir())
