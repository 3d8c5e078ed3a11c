"""The same call resumes from its checkpoint to the result that it would have had."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize, rosen
from support.longruns import (
    ALL_STRATEGIES,
    SHELL,
    SPHERE,
    Recorder,
    age_private_state,
    assert_same,
    bumpy,
    edit_header,
    solve,
    squared_length,
)

from skde.strategies import Classic

POINT_BY_POINT = Classic(updating="immediate")
# One of each way to shape batches: restarts, point by point, phases, local search, shrinking.
KINDS = ["auto", POINT_BY_POINT, "ede", "mpdlsde", "lshade"]


def interrupt(path, after, function=bumpy, **options):
    """Run until Ctrl-C comes, `after` that many new calls."""
    objective = Recorder(function, fail_at=after)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(objective, checkpoint=path, **options)
    assert caught.value.skde_result is None or str(path) in caught.value.__notes__[0]
    return objective


def assert_resumes_exactly(path, function=bumpy, **options):
    """Stop in the first batch, all through the run and in the polish; nothing is repeated."""
    whole = Recorder(function)
    expected = solve(whole, **options)
    total = len(whole.values)
    stops = sorted({0, 1, total // 5, total // 2, total * 9 // 10, total - 2, total - 1})
    pieces = [interrupt(path, count, function, **options) for count in np.diff(stops)]
    pieces.append(Recorder(function))
    assert_same(solve(pieces[-1], checkpoint=path, **options), expected)
    np.testing.assert_equal([x for piece in pieces for x in piece.points], whole.points)


@pytest.mark.parametrize("strategy", ALL_STRATEGIES)
def test_every_strategy_resumes_exactly(strategy, path):
    assert_resumes_exactly(path, strategy=strategy)


def step_to_best(index, population, rng=None):
    return population[index] + 2 * rng.random(3) * (population[0] - population[index - 1])


def nan_in_places(x):
    return np.nan if x[0] < -1 else 1 / int(x[1] > -2) + bumpy(x)


SETTINGS = {
    "restarts": {"maxfev": 1500, "maxiter": None, "population_size": None},
    "inequality": {"constraints": SHELL},
    "equality": {"constraints": [SPHERE, LinearConstraint([1, 1, 0], ub=0)], "maxiter": 4},
    "integers": {"integrality": True},
    "mixed": {
        "integrality": [1, 0, 0],
        "bounds": [(-5, 5), (2, 2), (0.1, 9)],
        "log_scale": [0, 0, 1],
    },
    "neighbours": {"constraints": SHELL, "integrality": [1, 1, 0], "x0": [1, 1, 2], "maxiter": 6},
    "failures": {"function": nan_in_places, "on_error": "worst"},
    "own polish": {"polish": minimize, "function": rosen},
    "start": {"x0": [1, 2, 3], "init": "halton", "history": False},
}


@pytest.mark.parametrize("strategy", ["auto", POINT_BY_POINT])
@pytest.mark.parametrize("setting", SETTINGS)
def test_every_kind_of_problem_resumes_exactly(setting, strategy, path):
    assert_resumes_exactly(path, strategy=strategy, **SETTINGS[setting])


@pytest.mark.parametrize("strategy", ["auto", "nmside"])
@pytest.mark.parametrize("constraints", [(), SPHERE], ids=["free", "constrained"])
def test_vectorized_runs_resume_exactly(strategy, constraints, path):
    assert_resumes_exactly(path, strategy=strategy, constraints=constraints, vectorized=True)


def test_a_strategy_function_resumes_exactly(path):
    assert_resumes_exactly(path, strategy=step_to_best)


def test_costly_constraints_are_not_evaluated_again(path):
    def run(fail_at=None, **options):
        constraint = Recorder(squared_length, fail_at)
        calls.append(constraint.values)
        return solve(constraints=NonlinearConstraint(constraint, 4, 4), maxiter=3, **options)

    calls = []
    expected = run()
    for share in (0.3, 0.3, 0.39):
        with pytest.raises(KeyboardInterrupt):
            run(int(share * len(calls[0])), checkpoint=path)
    assert_same(run(checkpoint=path), expected)
    assert [value for piece in calls[1:] for value in piece] == calls[0]


def test_an_unseeded_run_resumes_with_its_own_stream(path, tmp_path):
    interrupt(path, 30, rng=None)
    copy = shutil.copy(path, tmp_path / "copy")
    results = [solve(Recorder(), checkpoint=file, rng=None) for file in (path, copy)]
    assert_same(*results)


def test_calls_cut_short_by_max_time_add_up_to_the_whole_run(path):
    options = {"population_size": 6, "maxiter": 2}
    objective, expected = Recorder(), solve(**options)
    for _ in range(2 * expected.nfev):
        result = solve(objective, checkpoint=path, max_time=0, **options)
        if "time limit" not in result.message:
            break
    assert_same(result, expected)
    assert len(objective.values) == expected.nfev


@pytest.mark.parametrize("strategy", KINDS)
def test_a_callback_stop_is_a_pause(strategy, path):
    def watch(intermediate_result):
        seen.append(intermediate_result.nit)
        return intermediate_result.nit == 2

    seen, options = [], {"strategy": strategy, "maxiter": 5}
    assert solve(checkpoint=path, callback=watch, **options).nit == 2
    result = solve(checkpoint=path, callback=watch, **options)
    assert_same(result, solve(**options))
    assert seen == list(range(1, result.nit + 1))


@pytest.mark.parametrize("change", ["vectorized", "workers", "progress"])
def test_the_way_of_evaluating_may_change(change, path):
    interrupt(path, 30)
    with ThreadPoolExecutor(2) as threads:
        value = threads if change == "workers" else True
        result = solve(Recorder(), checkpoint=path, **{change: value})
    expected = solve()
    assert (result.fun, result.npoints) == (expected.fun, expected.npoints)


def test_an_immediate_run_can_go_on_in_workers(path):
    interrupt(path, 30, strategy=POINT_BY_POINT)
    rest = Recorder()
    result = solve(rest, checkpoint=path, strategy=Classic(), updating="deferred", workers=map)
    assert result.nfev <= 30 + len(rest.values) < result.nfev + 12


@pytest.mark.parametrize("strategy", KINDS)
@pytest.mark.parametrize("limit", [{}, {"maxfev": 300, "maxiter": None}, {"constraints": SHELL}])
def test_a_finished_run_returns_at_once_and_writes_nothing(strategy, limit, path):
    first = solve(Recorder(), checkpoint=path, strategy=strategy, **limit)
    written = os.stat(path)
    assert_same(solve(Recorder(fail_at=0), checkpoint=path, strategy=strategy, **limit), first)
    assert (os.stat(path).st_ino, os.stat(path).st_mtime_ns) == (
        written.st_ino,
        written.st_mtime_ns,
    )


@pytest.mark.parametrize("strategy", KINDS)
@pytest.mark.parametrize(("limit", "small", "large"), [("maxfev", 50, 150), ("maxiter", 1, 4)])
def test_a_larger_budget_extends_a_finished_run(strategy, limit, small, large, path):
    objective, options = (
        Recorder(rosen),
        {"strategy": strategy, "maxiter": None, "checkpoint": path},
    )
    first = solve(objective, **options | {limit: small})
    second = solve(objective, **options | {limit: large})
    assert first.nfev < second.nfev == len(objective.values)
    assert second.fun == min(objective.values)


def test_an_extended_run_equals_one_that_had_the_budget_from_the_start(path):
    options = {"maxiter": None, "polish": False}
    for maxfev in (5, 100, 333):
        result = solve(checkpoint=path, maxfev=maxfev, **options)
    assert_same(result, solve(maxfev=333, **options))


@pytest.mark.parametrize("limit", [{"maxfev": 1}, {"max_time": 0}])
def test_a_look_with_a_smaller_budget_loses_nothing_of_a_local_search(limit, path):
    options = {"maxiter": 1, "constraints": SPHERE}
    expected, objective = solve(rosen, **options), Recorder(rosen)
    interrupt(path, 40, rosen, **options)
    assert solve(objective, checkpoint=path, **options, **limit).fun < np.inf
    assert len(objective.values) <= 1
    assert_same(solve(objective, checkpoint=path, **options), expected)
    assert 40 + len(objective.values) == expected.nfev


def test_a_tighter_tolerance_reopens_a_run_and_a_looser_one_does_not(path):
    options = {"maxiter": 500, "polish": False, "noisy": False, "checkpoint": path}
    rough = solve(tol=0.1, **options)
    assert rough.success
    assert_same(solve(tol=0.5, **options), rough)
    fine = solve(tol=1e-9, **options)
    assert fine.nfev > rough.nfev
    assert_same(fine, solve(tol=1e-9, **options | {"checkpoint": None}))


def test_saves_come_after_each_batch_at_the_latest(path, tmp_path):
    """A copy taken during the run is what a crash at that moment would leave."""
    copies = {}

    def objective(x):
        calls.append(x)
        if len(calls) in (30, 100, expected.nfev):
            copies[len(calls)] = shutil.copy(path, tmp_path / str(len(calls)))
        return bumpy(x)

    calls, expected = [], solve()
    solve(Recorder(objective), checkpoint=path, checkpoint_every=0)
    assert len(copies) == 3
    for moment, copy in copies.items():
        rest = Recorder()
        assert_same(solve(rest, checkpoint=copy), expected)
        assert len(rest.values) <= expected.nfev - moment + 12


@pytest.mark.parametrize("strategy", KINDS)
def test_a_file_with_other_inner_state_carries_on_from_its_core(strategy, path):
    options = {"strategy": strategy, "constraints": SHELL, "maxiter": 30, "tol": -1}
    options |= {"polish": False}  # a local search under way is inner state, and would be dropped
    before = interrupt(path, 60, **options)
    edit_header(path, age_private_state)
    after = Recorder()
    with pytest.warns(UserWarning, match="carries on from its population"):
        result = solve(after, checkpoint=path, **options)
    assert len(after.values) < result.nfev <= len(after.values) + len(before.values)
    assert result.maxcv == 0
    assert result.history["fun"][0] == solve(**options).history["fun"][0]


def test_a_converged_file_with_other_inner_state_returns_at_once(path):
    first = solve(Recorder(), checkpoint=path, maxiter=500, tol=0.01)
    edit_header(path, age_private_state)
    assert_same(solve(Recorder(fail_at=0), checkpoint=path, maxiter=500, tol=0.01), first)
