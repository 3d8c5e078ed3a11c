"""Returned constraints, residuals and earlier results, in every way of evaluating."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, minimize
from support.longruns import BOX, SPHERE, Recorder, assert_same, solve
from support.solver import VARIANTS, bowl

import skde


def design(x):
    """The bowl, where the first two variables must be at most 0.5."""
    return bowl(x), x[:2] - 0.5


def misfit(x):
    return np.array([x[0] - 1, x[1] - 1, x[2] - 1, 0.1 * (x[0] * x[1] - 2)])


def both(x):
    return misfit(x), x[:2] - 0.5


KINDS = {
    "returned": (design, {"constraints": "returned"}),
    "residuals": (misfit, {"residuals": True}),
    "all": (
        both,
        {"residuals": True, "constraints": ["returned", LinearConstraint([0, 0, 1], -3)]},
    ),
}
BRIEF = {"maxfev": 160, "maxiter": None}
every_kind = pytest.mark.parametrize(("function", "kind"), KINDS.values(), ids=KINDS)
two_strategies = pytest.mark.parametrize("strategy", ["auto", "jde"])


def value_of(function, x):
    output = function(x)
    output = output[0] if isinstance(output, tuple) else output
    return np.sum(output**2) if np.ndim(output) else output


def check(result, function):
    assert result.fun == pytest.approx(value_of(function, result.x), rel=1e-14)
    assert function is misfit or (result.maxcv == 0 and max(result.x[:2]) <= 0.5)


@every_kind
@two_strategies
def test_every_way_of_evaluating_gives_the_same_run(function, kind, strategy, path):
    options, objective = BRIEF | kind | {"strategy": strategy}, Recorder(function)
    expected = solve(objective, **options)
    check(expected, function)
    assert expected.nfev == len(objective.values) <= 160
    with ThreadPoolExecutor(2) as threads:
        assert_same(solve(function, workers=threads, **options), expected)
    assert_same(solve(function, workers=map, **options), expected)
    assert_same(solve(function, vectorized=True, **options) | {"nfev": expected.nfev}, expected)

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(Recorder(function, fail_at=70), checkpoint=path, **options)
    assert caught.value.skde_result.nfev == 70
    rest = Recorder(function)
    assert_same(solve(rest, checkpoint=path, **options), expected)
    assert len(rest.values) == expected.nfev - 70


@every_kind
@pytest.mark.parametrize("way", ["plain", "vectorized", "async"])
def test_failures_rank_last_even_before_the_shape_is_known(function, kind, way):
    def fragile(x):
        return {}["mesh"] if np.any(x[0] < -1) else function(x)

    options = BRIEF | kind | {"strategy": "auto", "on_error": "worst", "x0": [-4, 0, 0]}
    with ThreadPoolExecutor(3) as threads:
        ways = {"async": {"workers": threads, "updating": "async"}, "vectorized": {way: True}}
        result = solve(fragile, **options | ways.get(way, {}))
    check(result, function)
    assert 0 < result.nfailed < result.npoints <= 160


def test_results_cross_to_processes():
    options = BRIEF | {"residuals": True, "constraints": "returned", "strategy": "auto"}
    function = lambda x: (x - 1, x[:2] - 0.5)  # noqa: E731
    assert_same(solve(function, workers=2, **options), solve(function, **options))


def test_returned_constraints_follow_the_separate_ones_in_the_result():
    result = solve(lambda x: (bowl(x), [1.0, -1.0]), constraints=["returned", SPHERE], polish=False)
    assert not result.success
    assert [part.tolist() for part in result.constr] == [[0], [1, 0]]


@pytest.mark.parametrize(
    ("function", "options", "cause"),
    [
        (bowl, {"constraints": "returned"}, "must return a pair"),
        (lambda x: (x, x), {"constraints": "returned"}, "must return a scalar"),
        (lambda x: (0, "broken"), {"constraints": "returned"}, "real numbers"),
        (lambda x: (0, x[x > 0]), {"constraints": "returned"}, "same number of constraint"),
        (lambda x: (x[0], x.T), {"constraints": "returned", "vectorized": True}, "wrong shape"),
        (lambda x: np.r_[1, x[x > 0]], {"residuals": True}, "same number of residuals"),
        (lambda x: None, {"residuals": True}, "residuals as numbers"),
        (lambda x: x.T, {"residuals": True, "vectorized": True}, "a column for each"),
        (misfit, {}, "residuals=True.*returned.*pareto_front"),
        (design, {}, "residuals=True.*returned.*pareto_front"),
        (lambda x: 1j * x[0], {}, "complex value"),
        (bowl, {"constraints": {"type": "ineq", "fun": lambda x: 1j}}, "complex value"),
    ],
)
def test_a_malformed_return_is_named_whatever_on_error(function, options, cause):
    with pytest.raises(RuntimeError, match=cause):
        solve(function, on_error="worst", **options)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_complex_value_with_no_imaginary_part_is_real(vectorized):
    def run(unit):
        margin = {"type": "ineq", "fun": lambda x: unit * (0.5 - x[0])}
        return solve(lambda x: unit * bowl(x), constraints=margin, vectorized=vectorized, maxiter=2)

    assert_same(run(1 + 0j), run(1.0))


def test_a_checkpoint_refuses_another_kind_of_return(path):
    solve(design, constraints="returned", maxiter=1, checkpoint=path)
    with pytest.raises(ValueError, match="returned constraints"):
        solve(design, checkpoint=path)


X = np.array([[0.5, 0.5, 1], [1, 1, 1], [4, 4, 4], [3, -3, 2]])


def earlier(function):
    outputs = [function(x) for x in X]
    return (X, *map(np.array, zip(*outputs))) if isinstance(outputs[0], tuple) else (X, outputs)


@pytest.mark.parametrize(("function", "kind"), [(bowl, {}), *KINDS.values()], ids=["plain", *KINDS])
@pytest.mark.parametrize("way", ["plain", "vectorized", "async"])
def test_earlier_results_count_only_once(function, kind, way, path):
    objective = Recorder(function)
    options = kind | {"evaluated": earlier(function), "maxfev": 30, "checkpoint": path}
    with ThreadPoolExecutor(3) as threads:
        ways = {"async": {"workers": threads, "updating": "async"}, "vectorized": {way: True}}
        result = solve(objective, polish=False, **options | ways.get(way, {}))
        before = path.read_bytes()
        assert_same(solve(objective, polish=False, **options | ways.get(way, {})), result)
    assert path.read_bytes() == before
    assert result.fun <= value_of(function, X[0 if "constraints" in kind else 1])
    assert "constraints" not in kind or result.maxcv == 0
    assert (result.npoints, result.nfev) == (30, len(objective.values))


def test_earlier_results_are_judged_by_separate_constraints():
    result = solve(bowl, constraints=SPHERE, evaluated=earlier(bowl), maxfev=12)
    assert result.x @ result.x == pytest.approx(4)


def test_new_earlier_results_join_a_finished_run(path):
    assert solve(bowl, maxfev=20, checkpoint=path).fun > 0
    evaluated = pd.DataFrame(X), pd.Series(earlier(bowl)[1])
    assert solve(bowl, maxfev=20, checkpoint=path, evaluated=evaluated).fun == 0
    assert solve(bowl, maxfev=20, checkpoint=path).fun == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"evaluated": X}, "evaluated must be"),
        ({"evaluated": (X, [1, 2])}, "one entry for each of 4"),
        ({"evaluated": (X.T, [1, 2, 3])}, "must have 3 entries"),
        ({"evaluated": (2 * X, [1, 2, 3, 4])}, "is outside"),
        ({"evaluated": (X, [1, 2, 3, 4]), "integrality": True}, "not an integer"),
        ({"evaluated": (X, [1, 2, 3, 4]), "constraints": "returned"}, "constraint values"),
        ({"evaluated": earlier(design)}, "otherwise"),
        ({"residuals": "yes"}, "residuals must be"),
        ({"constraints": "return"}, '"returned"'),
    ],
)
def test_bad_input_is_named_before_any_call(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        solve(Recorder(fail_at=0), **options)


def through_minimize(func, bounds, constraints, **options):
    method = skde.minimize_method
    return minimize(func, X[2], (), method, bounds=bounds, constraints=constraints, options=options)


@pytest.mark.parametrize("solver", [*(getattr(skde, name) for name in VARIANTS), through_minimize])
def test_the_other_ways_in_take_the_options(solver):
    options = {"constraints": "returned", "residuals": True, "evaluated": earlier(both)}
    options |= {"maxfev": 40, "timeout": 60, "noisy": False, "rng": 0}
    with ThreadPoolExecutor(2) as threads:
        for way in ({"batch_size": 8}, {"updating": "async", "workers": threads}):
            result = solver(both, BOX, **options | way)
            check(result, both)
            assert result.fun <= value_of(both, X[0])
