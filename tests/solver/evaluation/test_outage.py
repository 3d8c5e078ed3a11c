"""Under ``on_error="worst"``, a function that has stopped working ends the run, for now."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.longruns import SHELL, assert_same, bumpy, solve, squared_length

OPEN = {"on_error": "worst", "maxiter": None, "population_size": None}
pytestmark = pytest.mark.filterwarnings("ignore:all .* points so far have failed")


def licensed(monkeypatch, lease, function=bumpy):
    """Return a function that works for `lease` calls, and its calls. A checkpoint sees neither."""
    calls = []

    def answer(x):
        calls.append(x)
        if len(calls) > lease:
            raise ConnectionError("no licence")
        return function(x)

    monkeypatch.setattr(np, "licence_server", answer, raising=False)
    return lambda x: np.licence_server(x), calls


@pytest.mark.parametrize("strategy", ["auto", "best1exp", "lshade"])
@pytest.mark.parametrize("options", [{}, {"integrality": True}, {"constraints": SHELL}], ids=list)
def test_an_outage_from_the_start_ends_early_and_leaves_no_trace(
    strategy, options, path, monkeypatch
):
    options = OPEN | options | {"strategy": strategy, "checkpoint": path}
    objective, calls = licensed(monkeypatch, 0)
    result = solve(objective, **options)
    assert not result.success
    assert "ConnectionError: no licence" in result.message
    assert result.nfailed == result.nfev == len(calls) < 400

    options["maxfev"] = 150
    objective, _ = licensed(monkeypatch, np.inf)
    assert_same(solve(objective, **options), solve(**options | {"checkpoint": None}))


@pytest.mark.parametrize("strategy", ["auto", "best1exp", "lshade"])
@pytest.mark.parametrize("broken", ["func", "constraints"])
def test_an_outage_on_the_way_costs_little_of_the_budget(strategy, broken, path, monkeypatch):
    def run(lease):
        function, calls = licensed(monkeypatch, lease)
        margin = {"type": "ineq", "fun": lambda x: function(x) + 99}
        given = {"func": function} if broken == "func" else {"constraints": margin}
        options = OPEN | {"maxfev": 500, "polish": False, "checkpoint": path}
        return solve(strategy=strategy, **options | given), len(calls)

    result, calls = run(150)
    assert not result.success
    assert "gave up, since every point now fails" in result.message
    assert result.fun == bumpy(result.x)
    assert result.npoints == calls < 250
    assert run(0)[1] < 70  # still down
    result, _ = run(np.inf)
    assert result.npoints == 500
    assert result.nfailed < 20


def test_a_stream_gives_up_too(path, monkeypatch):
    with ThreadPoolExecutor(4) as threads:
        options = OPEN | {"workers": threads, "updating": "async", "checkpoint": path}
        options |= {"maxfev": 300, "polish": False}
        assert "gave up" in solve(licensed(monkeypatch, 100)[0], **options).message
        result = solve(licensed(monkeypatch, np.inf)[0], **options)
    assert result.npoints == 300
    assert result.nfailed < 30


def test_a_budget_that_went_on_failures_alone_is_granted_again(path, monkeypatch):
    options = OPEN | {"maxfev": 40, "checkpoint": path}
    assert solve(licensed(monkeypatch, 0)[0], **options).nfailed == 40
    assert solve(licensed(monkeypatch, np.inf)[0], **options).nfailed == 0


def test_a_large_failing_region_is_no_outage():
    def fragile(x):
        calls.append(x)
        return squared_length(x) if squared_length(x) < 0.5 else {}["mesh"]

    calls = []
    start = np.vstack([np.zeros((60, 3)) + 0.1, np.full((40, 3), 4.0)])
    result = solve(fragile, init=start, maxfev=300, polish=False, **OPEN)
    assert result.npoints == len(calls) == 300


def test_a_flaky_function_is_no_outage():
    rng = np.random.default_rng(0)
    result = solve(lambda x: bumpy(x) if rng.random() < 0.1 else {}[0], maxfev=2000, **OPEN)
    assert "gave up" not in result.message
