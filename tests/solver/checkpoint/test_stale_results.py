"""Stored results of another function never become the answer, and noise is no reason to refuse."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support.longruns import BOX, Recorder, assert_same, bumpy, solve, squared_length
from support.solver import Watched, bowl

import skde


def store(path, function, calls=None, **options):
    """Leave the checkpoint of a run that has finished, or was interrupted after so many calls."""
    with suppress(KeyboardInterrupt):
        solve(Recorder(function, calls), checkpoint=path, **options)


def assert_refused(path, function, cause="func gave", run=solve, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause) as caught:
        run(function, checkpoint=path, **options)
    assert str(path) in str(caught.value)
    assert path.read_bytes() == before


class Power:
    def __init__(self, n):
        self.n = n

    def __call__(self, x):
        return (squared_length(x) ** self.n).sum()


CHANGES = {
    "offset": (bowl, lambda x: bowl(x) + 10),
    "slight": (bumpy, lambda x: bumpy(x) * 1.0001),
    "same minimum": (Power(1), Power(3)),
    "steps": (lambda x: np.floor(bowl(x)), lambda x: 2 * np.floor(bowl(x))),
}


@pytest.mark.parametrize("calls", [1, 5, 40, None])
@pytest.mark.parametrize("change", CHANGES)
def test_another_function_is_refused_at_any_moment(change, calls, path):
    (old, new), options = CHANGES[change], {"strategy": "auto", "maxiter": 30}
    store(path, old, calls, **options)
    assert_refused(path, new, **options)


def test_a_change_is_found_when_the_whole_population_sits_where_both_agree(path):
    options = {"x0": [0, 0, 0], "maxiter": 300, "tol": 0, "atol": 1e-20}
    store(path, squared_length, **options)
    assert_refused(path, lambda x: squared_length(x) - squared_length(x) ** 2, **options)


def test_a_large_offset_does_not_hide_a_change(path):
    store(path, lambda x: 1e9 + bowl(x))
    assert_refused(path, lambda x: 1e9 + bowl(x - 2))


def test_a_change_near_the_best_point_of_an_unfinished_polish_is_found(path):
    before_polish = solve(bowl, polish=False)
    store(path, bowl, solve(bowl).nfev - 3)
    assert_refused(path, lambda x: max(bowl(x), before_polish.fun))


@pytest.mark.parametrize("how", ["workers", "async", "vectorized", "forgiving"])
def test_however_it_is_evaluated(how, path):
    with ThreadPoolExecutor(2) as pool:
        options = {
            "workers": {"workers": pool},
            "async": {"workers": pool, "updating": "async"},
            "vectorized": {"vectorized": True},
            "forgiving": {"on_error": "worst"},
        }[how]
        store(path, Power(1) if how != "vectorized" else bowl, **options)
        assert_refused(path, lambda x: 2 * squared_length(x), **options)


def test_a_function_that_now_fails_at_the_best_point_is_refused_with_its_error(path):
    store(path, bowl, on_error="worst")
    cause = "now fails with ZeroDivisionError"
    assert_refused(path, lambda x: bowl(x) if bowl(x) > 1 else 1 / 0, cause, on_error="worst")


def test_a_function_that_fails_everywhere_gives_up_and_keeps_the_file(path):
    store(path, bowl, on_error="worst")
    before, result = path.read_bytes(), solve(lambda x: 1 / 0, checkpoint=path, on_error="worst")
    assert not result.success and "ZeroDivisionError" in result.message
    assert path.read_bytes() == before


def test_a_run_of_nothing_but_nan_starts_afresh_once_the_function_works(path):
    store(path, lambda x: np.nan)
    still_failing = Watched(lambda x: np.nan)
    assert solve(still_failing, checkpoint=path).nfev > len(still_failing.calls)
    assert_same(solve(checkpoint=path), solve())


@pytest.mark.parametrize("calls", [3, 60, None])
@pytest.mark.parametrize("lower", [1, 4])
def test_another_constraint_is_refused(lower, calls, path):
    with suppress(KeyboardInterrupt):
        solve(checkpoint=path, constraints=NonlinearConstraint(Recorder(bowl, calls), lower, 4))
    changed = NonlinearConstraint(squared_length, lower, 4)
    assert_refused(path, bumpy, "constraint value 0 gave", constraints=changed)


def test_another_returned_constraint_or_other_residuals_are_refused(path):
    store(path, lambda x: (bowl(x), [x[0]]), constraints="returned")
    assert_refused(path, lambda x: (bowl(x), [x[1]]), "constraint value", constraints="returned")
    path.unlink()
    store(path, lambda x: x - 1, residuals=True)
    assert_refused(path, lambda x: (x - 1) / 2, residuals=True)


def test_a_best_point_that_a_separate_constraint_keeps_from_func_is_accepted(path):
    constraints = ["returned", NonlinearConstraint(squared_length, 0, 1)]
    options = {"constraints": constraints, "evaluated": ([[2, 2, 2]], [3.0], [[2.0]]), "maxfev": 1}
    for _ in range(2):
        assert not solve(lambda x: (bowl(x), [x[0]]), checkpoint=path, **options).success


def test_a_change_at_one_end_of_a_front_is_refused(path):
    options = {"bounds": BOX, "maxfev": 300, "rng": 0}
    front = skde.pareto_front(lambda x: (bowl(x), bowl(-x)), checkpoint=path, **options)
    floor = np.sort(front.fun[:, 1])[1]
    assert_refused(
        path, lambda x: (bowl(x), max(bowl(-x), floor)), r"func\[1\]", skde.pareto_front, **options
    )


def test_the_check_takes_two_calls_that_are_not_counted(path):
    first, objective = solve(checkpoint=path, record=True), Watched(bumpy)
    assert_same(solve(objective, checkpoint=path, record=True), first)
    assert len(objective.calls) == 2


def test_last_digits_may_change_and_fun_follows(path):
    solve(checkpoint=path)
    result = solve(lambda x: bumpy(x) * (1 + 1e-9), checkpoint=path)
    assert result.fun == bumpy(result.x) * (1 + 1e-9)


NOISES = {
    "normal": lambda value, rng: value + rng.normal(),
    "relative": lambda value, rng: value * rng.lognormal(),
    "slight": lambda value, rng: value * (1 + 1e-5 * rng.normal()),
    "heavy tails": lambda value, rng: value + rng.standard_cauchy(),
    "counts": lambda value, rng: float(rng.poisson(value / 4)),
    "game": lambda value, rng: -float(rng.random() < 0.8 / (1 + value / 20)),
    "failures": lambda value, rng: value if rng.random() < 0.7 else np.nan,
}


@pytest.mark.parametrize("noisy", [None, True, False])
@pytest.mark.parametrize("noise", NOISES)
def test_noise_is_never_refused(noise, noisy, path):
    def objective(x):
        return NOISES[noise](bowl(x), rng)

    rng, options = np.random.default_rng(0), {"maxfev": 150, "noisy": noisy}
    for calls in (3, 20, 60, None):
        store(path, objective, calls, **options)
    assert solve(objective, checkpoint=path, **options).npoints <= 150


def test_a_change_far_beyond_the_noise_is_refused(path):
    rng = np.random.default_rng(0)
    store(path, lambda x: bowl(x) + rng.normal(scale=0.1))
    assert_refused(path, lambda x: bowl(x) + rng.normal(10, 0.1))


POINTS = np.random.default_rng(0).uniform(-5, 5, (40, 3))


@pytest.mark.parametrize("maxfev", [None, 100])
@pytest.mark.parametrize("change", CHANGES)
def test_a_table_of_another_function_is_refused(change, maxfev):
    old, new = CHANGES[change]
    with pytest.raises(ValueError, match="evaluated holds results of another function: at x ="):
        solve(new, evaluated=(POINTS, [old(x) for x in POINTS]), maxfev=maxfev, noisy=False)


def test_with_too_small_a_budget_to_be_sure_it_warns():
    with pytest.warns(UserWarning, match="evaluated may hold results of another function"):
        result = solve(bowl, evaluated=([[0, 0, 0]], [1.0]), maxfev=10)
    assert result.fun == bowl(result.x)


@pytest.mark.parametrize("form", ["%.2f", "%.6f", "%.3g", "%.6g", "float32"])
@pytest.mark.parametrize("rounded", ["values", "both"])
def test_a_rounded_table_is_accepted_and_fun_is_exact(form, rounded):
    def written(numbers):
        if form == "float32":
            return numbers.astype(np.float32).astype(float)
        return np.char.mod(form, numbers).astype(float)

    def objective(x):
        return bowl(x - np.pi / 7)

    table = solve(objective, record=True).evaluations
    points = np.column_stack([table[f"x[{index}]"] for index in range(3)])
    earlier = written(points) if rounded == "both" else points, written(table["fun"])
    for maxfev in (1, 5, 60):
        watched = Watched(objective)
        result = solve(watched, evaluated=earlier, maxfev=maxfev, record=True)
        assert result.fun == objective(result.x) < 1e-3
        assert len(result.evaluations["fun"]) == len(watched.calls) == result.nfev <= maxfev


def test_a_wrong_row_behind_the_best_cannot_become_the_answer():
    values = bowl(POINTS.T).round()
    values[values.argsort()[1]] = values.min()
    result = solve(bowl, evaluated=(POINTS, values), maxfev=3)
    assert result.fun == bowl(result.x)


@pytest.mark.filterwarnings("ignore:evaluated may hold")
@pytest.mark.parametrize("noise", NOISES)
def test_a_noisy_table_is_accepted(noise):
    def objective(x):
        return NOISES[noise](bowl(x), rng)

    rng = np.random.default_rng(0)
    for maxfev in (4, 30, 100):
        earlier = POINTS, [objective(x) for x in POINTS]
        assert solve(objective, evaluated=earlier, maxfev=maxfev).nfev <= maxfev
