"""Objectives and boxes on which a careless DE gives a wrong answer, or a wasteful one."""

import tracemalloc

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, least_squares
from support.solver import FAMILIES, Watched, bowl, box, rastrigin

from skde import differential_evolution

every_family = pytest.mark.parametrize("strategy", FAMILIES)


@every_family
def test_nan_ranks_last_and_is_counted(strategy):
    objective = Watched(lambda x: np.nan if x[0] < -4 else bowl(x))
    result = differential_evolution(objective, box(2), strategy=strategy, maxfev=1500, rng=0)
    assert result.x == pytest.approx([1, 1], abs=1e-5)
    assert result.nfailed == (objective.points[:, 0] < -4).sum() > 0


@every_family
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_no_finite_value_is_a_failure_that_says_so(strategy, value):
    objective = Watched(lambda x: value)
    result = differential_evolution(objective, box(2), strategy=strategy, maxiter=3, rng=0)
    assert not result.success
    assert "NaN or inf" in result.message
    assert len(np.unique(objective.points, axis=0)) == result.nfev


def test_minus_infinity_is_no_success():
    result = differential_evolution(lambda x: -np.inf if x[0] > 3 else bowl(x), box(2), rng=0)
    assert (result.fun, result.success) == (-np.inf, False)


@pytest.mark.parametrize("strategy", ["auto", "best1bin"])
@pytest.mark.parametrize("seed", range(3))
def test_a_small_basin_in_a_plateau_is_found(strategy, seed):
    def walled(x):
        return bowl(x) if bowl(x) < 1 else 1e6

    assert differential_evolution(walled, box(4), strategy=strategy, rng=seed).fun < 1e-8


@every_family
def test_a_constant_is_never_a_success(strategy):
    result = differential_evolution(lambda x: 7.0, box(2), strategy=strategy, maxiter=5, rng=0)
    assert not result.success
    assert "same value" in result.message


@pytest.mark.parametrize("seed", range(3))
def test_a_large_offset_does_not_end_the_search(seed):
    result = differential_evolution(lambda x: rastrigin(x) + 1e4, box(5), rng=seed)
    assert result.fun - 1e4 < 1e-8


@every_family
def test_a_small_factor_does_not_end_the_search(strategy):
    result = differential_evolution(lambda x: 1e-6 * bowl(x), box(3), strategy=strategy, rng=0)
    assert result.success
    assert result.x == pytest.approx(np.ones(3), abs=1e-6)


@pytest.mark.parametrize("strategy", ["auto", "randtobest1bin"])
def test_a_minimum_of_zero_ends_the_search(strategy):
    result = differential_evolution(bowl, box(5), strategy=strategy, rng=0)
    assert result.success
    assert result.fun < 1e-15
    assert result.nit < (10 if strategy == "auto" else 100)


def test_three_exponentials_over_ten_decades_are_fitted():
    times, truth = np.geomspace(1e-4, 1e3, 60), np.array([100, 5, 0.2, 1e3, 2, 5e-3])

    def model(parameters):
        return parameters[:3] @ np.exp(-np.outer(parameters[3:], times))

    errors = 0.01 * model(truth)
    data = np.random.default_rng(0).normal(model(truth), errors)

    def chi2(parameters):
        return (((model(parameters) - data) / errors) ** 2).sum()

    best = 2 * least_squares(lambda p: (model(np.exp(p)) - data) / errors, np.log(truth)).cost
    bounds = [(1e-3, 1e3)] * 3 + [(1e-5, 1e5)] * 3
    plain = differential_evolution(chi2, bounds, rng=0)
    logged = differential_evolution(chi2, bounds, rng=0, log_scale=True)
    assert [plain.fun, logged.fun] == pytest.approx([best, best], rel=1e-6)
    assert max(logged.nfev, plain.nfev) < 20_000


@every_family
@pytest.mark.parametrize("log_scale", [False, True])
def test_no_point_leaves_bounds_of_very_different_sizes(strategy, log_scale):
    objective = Watched(lambda x: x[0])
    result = differential_evolution(
        objective, [(1e-12, 1e6)], strategy=strategy, log_scale=log_scale, maxfev=800, rng=0
    )
    assert 1e-12 <= objective.points.min() == result.x[0] < 1e-6
    assert objective.points.max() <= 1e6


@every_family
@pytest.mark.parametrize("log_scale", [False, True])
def test_a_guess_on_a_bound_is_evaluated_exactly(strategy, log_scale):
    objective = Watched()
    differential_evolution(
        objective, [(0.1, 1.1)], strategy=strategy, x0=[0.1], log_scale=log_scale, maxfev=1
    )
    assert objective.points.tolist() == [[0.1]]


def test_each_integer_within_fractional_bounds_is_equally_likely_at_the_start():
    objective = Watched(lambda x: x[0])
    result = differential_evolution(
        objective, [(0.2, 3.7), (0, 1)], integrality=[1, 0], population_size=300, maxfev=300
    )
    values, counts = np.unique(objective.points[:270, 0], return_counts=True)
    assert values.tolist() == [1, 2, 3]
    assert counts.min() >= 70
    assert result.x[0] == 1


@every_family
def test_a_small_integer_box_repeats_no_point(strategy):
    objective = Watched()
    result = differential_evolution(
        objective, [(0, 5)] * 3, strategy=strategy, integrality=True, noisy=False, rng=0
    )
    assert result.x.tolist() == [1, 1, 1]
    assert len(np.unique(objective.points, axis=0)) == result.nfev


@every_family
def test_equal_bounds_take_one_call(strategy):
    result = differential_evolution(bowl, [(2, 2), (3, 3)], strategy=strategy)
    assert (result.x.tolist(), result.fun, result.nfev, result.success) == ([2, 3], 5, 1, True)


@every_family
@pytest.mark.parametrize("vectorized", [False, True])
def test_an_objective_may_write_into_its_argument(strategy, vectorized):
    def vandal(x):
        value = bowl(x)
        x[...] = 99
        return value

    options = {"strategy": strategy, "vectorized": vectorized, "updating": "deferred", "rng": 0}
    harmed, clean = (
        differential_evolution(f, box(3), maxfev=700, **options) for f in (vandal, bowl)
    )
    np.testing.assert_array_equal(harmed.population, clean.population)


@pytest.mark.parametrize("error", [ValueError("mine"), TypeError("mine"), StopIteration("mine")])
@pytest.mark.parametrize("options", [{}, {"vectorized": True}, {"workers": map}])
def test_the_objectives_exception_arrives_as_itself(error, options):
    def failing(x):
        raise error

    with pytest.raises(type(error)) as caught:
        differential_evolution(failing, box(2), updating="deferred", **options)
    assert caught.value is error


def test_memory_is_linear_in_the_number_of_variables():
    def peak(dimension):
        tracemalloc.start()
        result = differential_evolution(
            bowl, box(dimension), maxfev=2000, polish=False, vectorized=True, strategy="auto", rng=0
        )
        _, size = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert len(result.population) <= 200
        return size

    assert peak(3000) < 4 * peak(1000) < 200e6


@pytest.mark.parametrize("strategy", ["auto", "best1bin"])
def test_noise_ends_in_stagnation_near_the_minimum(strategy):
    noise = np.random.default_rng(0)
    result = differential_evolution(
        lambda x: bowl(x) + noise.normal(), box(3), strategy=strategy, rng=0
    )
    assert result.nit < 1000
    assert "stagnated" in result.message
    assert not result.success
    assert bowl(result.x) < 1.5


@every_family
def test_the_only_feasible_point_is_a_success(strategy):
    crossing = LinearConstraint([[1, 1], [1, -1]], [3, 1], [3, 1])
    result = differential_evolution(bowl, box(2), strategy=strategy, constraints=crossing, rng=0)
    assert result.x == pytest.approx([2, 1])
    assert result.success


def test_a_polish_whose_probes_fall_off_a_cliff_still_gains():
    def cliff(x):
        return np.inf if x[0] < 2 else bowl(x - [3, 0])

    for gap in np.geomspace(1e-9, 1e-3, 25):
        result = differential_evolution(cliff, box(2), init=[[2 + gap, 3]] * 5, maxiter=0)
        assert result.x[1] == pytest.approx(1, abs=1e-4)
