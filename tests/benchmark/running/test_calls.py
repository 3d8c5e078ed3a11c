"""The scores of the same call to both libraries, from endings that the tests choose."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import OptimizeResult

import skde
from skde.benchmark import Problem, compare, compare_calls, get_problem

SLOPE = Problem("slope", lambda x: x[0], [(0, 100)], optimum=0, threshold=1)
SHARES = ("won", "lost", "solved", "scipy_solved", "false", "scipy_false", "denied")


def ending_at(monkeypatch, library, value, success, nfev):
    calls = []

    def solve(func, bounds, **keywords):
        calls.append(keywords)
        return OptimizeResult(x=np.array([value]), fun=-1, success=success, nfev=nfev)

    monkeypatch.setattr(library, "differential_evolution", solve)
    return calls


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ((0.5, True), (50, True), {"won", "solved", "scipy_false"}),
        ((50, True), (0.5, False), {"lost", "scipy_solved", "false"}),
        ((0.52, False), (0.5, True), {"solved", "scipy_solved", "denied"}),
        ((5, False), (2, True), {"lost"}),
    ],
)
def test_both_get_the_same_calls_and_are_judged_by_their_points(
    monkeypatch, ours, theirs, expected
):
    our_calls = ending_at(monkeypatch, skde, *ours, nfev=30)
    their_calls = ending_at(monkeypatch, scipy.optimize, *theirs, nfev=20)
    *groups, total = compare_calls(SLOPE, runs=2)
    assert our_calls == their_calls
    assert len({call["rng"] for call in our_calls}) == total["runs"] == 24
    assert sum(group["runs"] for group in groups) == 24
    assert {name: total[name] for name in SHARES} == {name: name in expected for name in SHARES}
    assert total["evaluations"] == pytest.approx(1.5)


def test_real_calls_find_the_best_known_value():
    total = compare_calls("prices")[-1]
    assert min(total["solved"], total["scipy_solved"]) > 0.5


def test_no_run_ends_below_a_best_known_value():
    for run in compare("everyday", "auto", budget=600, runs=1, stop_at_threshold=False).runs:
        assert run.error > -1e-3 * run.threshold
        assert get_problem(run.problem)(run.x) == run.value


def test_a_problem_with_no_known_optimum_is_refused():
    with pytest.raises(ValueError, match="a known optimum"):
        compare_calls(Problem("mine", sum, [(0, 1)]))
