"""``batch_size`` sets the width of a repeatable run, and idle workers draw advice."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.longruns import KINDS, SPHERE, Recorder, assert_same, bumpy, solve
from support.solver import Watched

from skde.solver import _watching

WIDE = {"batch_size": 16, "maxfev": 200, "maxiter": None, "population_size": None}


@pytest.mark.parametrize("strategy", KINDS)
def test_the_run_depends_on_the_seed_and_the_width_alone(strategy, path):
    options = WIDE | {"strategy": strategy}
    expected = solve(**options)
    with ThreadPoolExecutor(3) as threads:
        assert_same(solve(workers=threads, **options), expected)
    assert_same(solve(vectorized=True, **options) | {"nfev": expected.nfev}, expected)

    with pytest.raises(KeyboardInterrupt):
        solve(Recorder(fail_at=101), checkpoint=path, **options)
    rest = Recorder()
    assert_same(solve(rest, checkpoint=path, **options), expected)
    assert len(rest.values) == expected.nfev - 101


@pytest.mark.parametrize("strategy", KINDS)
def test_a_resume_may_change_the_width(strategy, path):
    first = solve(checkpoint=path, strategy=strategy, **WIDE)
    options = WIDE | {"batch_size": 70, "maxfev": 500, "polish": False}
    longer = solve(checkpoint=path, strategy=strategy, **options)
    assert longer.nfev == 500
    assert longer.fun <= first.fun


@pytest.mark.parametrize("strategy", ["auto", "best2bin"])
def test_no_vectorized_call_is_wider(strategy):
    objective, constraint = Watched(bumpy), Watched(SPHERE.fun)
    equality = {"type": "eq", "fun": lambda x: constraint(x) - 4}
    options = WIDE | {"batch_size": 4, "vectorized": True, "constraints": equality}
    result = solve(objective, strategy=strategy, **options)
    assert max(x.shape[1] for x in objective.calls + constraint.calls) == 4
    assert result.nfev == len(objective.calls)


def test_a_named_strategy_fills_every_batch():
    objective = Watched(bumpy)
    solve(objective, vectorized=True, polish=False, noisy=False, **WIDE | {"maxfev": 320})
    assert {x.shape for x in objective.calls} == {(3, 16)}


@pytest.mark.parametrize(
    "options",
    [{"batch_size": 0}, {"batch_size": 2.5}, {"batch_size": 8, "updating": "immediate"}],
    ids=str,
)
def test_a_bad_width_is_named(options):
    with pytest.raises(ValueError, match="batch_size"):
        solve(Recorder(fail_at=0), **options)


def advice(threads, action="always", **options):
    def slow(x):
        time.sleep(0.02)
        return np.sum(x)

    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(threads) as executor:
        warnings.simplefilter(action)
        solve(slow, workers=executor, maxiter=3, polish=False, **options)
    return [str(warning.message) for warning in caught]


def test_idle_workers_draw_advice_once_and_only_on_a_long_run(monkeypatch):
    assert advice(64) == []
    monkeypatch.setattr(_watching, "_WORTH_ADVICE", 0.01)
    [message] = advice(64)
    assert "pass updating='async', or batch_size=64" in message
    assert advice(64, "error") == advice(2) == advice(64, batch_size=12) == []
