"""Objectives that give another value each time."""

from collections import Counter

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen
from scipy.stats import poisson
from support.solver import FAMILIES, Watched, bowl, box

from skde import Optimizer, differential_evolution, pareto_front


def noisy_bowl(seed, outliers=0.0):
    rng = np.random.default_rng([seed, 1])
    return lambda x: bowl(x) + rng.normal() * (1000 if rng.random() < outliers else 0.3)


@pytest.mark.parametrize("strategy", [*FAMILIES, "jade"])
@pytest.mark.parametrize("noisy", [None, True])
def test_every_strategy_ends_with_a_fair_estimate(strategy, noisy):
    objective = Watched(noisy_bowl(0))
    result = differential_evolution(objective, box(2), (), strategy, maxfev=800, noisy=noisy, rng=0)
    assert len(objective.calls) <= 800
    assert 0.02 < result.fun_se < 0.2
    assert abs(result.fun - bowl(result.x)) < 4 * result.fun_se
    assert ("is noisy" if noisy else "Noise was found") in result.message


def test_two_standard_errors_mostly_cover_the_true_value():
    results = [differential_evolution(noisy_bowl(n), box(2), maxfev=250, rng=n) for n in range(40)]
    misses = np.array([(each.fun - bowl(each.x)) / each.fun_se for each in results])
    assert np.mean(np.abs(misses) < 2) >= 0.85
    assert abs(misses.mean()) < 0.5 < misses.std()


@pytest.mark.parametrize("outliers", [0, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_the_point_is_better_than_one_draw_can_tell(outliers, seed):
    result = differential_evolution(noisy_bowl(seed, outliers), box(3), maxfev=2000, rng=seed)
    assert bowl(result.x) < 0.1
    assert abs(result.fun) < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_order_sizes_under_random_demand(seed):
    rng, means, demands = np.random.default_rng(seed), [12, 25], np.arange(100)[:, None]

    def cost(orders, demand):
        return np.maximum(orders - demand, 4 * (demand - orders))

    def expected(orders):
        return (cost(orders, demands) * poisson.pmf(demands, means)).sum()

    result = differential_evolution(
        lambda x: cost(x, rng.poisson(means, (30, 2))).sum() / 30,
        [(0, 40)] * 2,
        integrality=True,
        rng=seed,
    )
    assert expected(result.x) < 1.03 * expected([15, 29])
    assert result.fun == pytest.approx(expected(result.x), abs=4 * result.fun_se)
    assert not result.success or result.x.tolist() == [15, 29]


@pytest.mark.parametrize("others", [[1e-3, 1, 2, 3, 4], [2, 2.001, 2.002, 2.003, 2.004]])
def test_draws_that_are_clipped_do_not_make_the_others_outliers(others):
    draws = iter(np.tile([0, 0, 0, 0, 0, *others], 99))
    result = differential_evolution(lambda x: next(draws), [(1, 1)], noisy=True)
    assert result.fun == pytest.approx(1, abs=0.1)


def test_equal_draws_average_to_exactly_their_value():
    result = differential_evolution(lambda x: 0.1 + bowl(x), [(1, 1)], noisy=True, maxfev=100)
    assert (result.fun, result.fun_se) == (0.1, 0)


def test_a_lucky_draw_does_not_reach_a_target():
    result = differential_evolution(noisy_bowl(0), box(2), target=-0.5, maxfev=1500, rng=0)
    assert not result.success
    assert result.fun > -0.5


def test_jitter_in_the_last_digits_costs_no_precision():
    rng = np.random.default_rng(0)
    result = differential_evolution(
        lambda x: (rosen(x) + 1) * (1 + 2e-16 * rng.integers(-4, 5)), box(4), rng=0
    )
    assert result.success and result.fun_se == 0
    assert rosen(result.x) < 1e-12


@pytest.mark.parametrize(("noisy", "most_repeats"), [(False, 0), (None, 2)])
def test_looking_for_noise_costs_two_points_at_most(noisy, most_repeats):
    objective = Watched()
    options = {"maxfev": 600, "polish": False, "noisy": noisy, "rng": 0}
    differential_evolution(objective, box(3), strategy="rand1bin", **options)
    repeats = len(objective.calls) - len(np.unique(objective.points, axis=0))
    assert bool(most_repeats) <= repeats <= most_repeats


def test_a_saved_optimizer_goes_on_alike_under_noise(path):
    def run(reopen):
        optimizer, objective = Optimizer(box(2), maxfev=300, rng=0), noisy_bowl(0)
        while not optimizer.done:
            optimizer.tell([objective(x) for x in optimizer.ask()])
            if reopen:
                optimizer.save(path)
                optimizer = Optimizer.load(path)
        return *optimizer.result.x, optimizer.result.fun, optimizer.result.fun_se

    assert run(True) == run(False)


def test_earlier_results_that_are_rounded_are_no_noise():
    points = np.random.default_rng(0).uniform(-5, 5, (200, 4))
    earlier = points.round(4), bowl(points.T)
    result = differential_evolution(bowl, box(4), evaluated=earlier, maxfev=300, rng=0)
    assert result.fun_se == 0
    assert result.fun < 1e-12


def test_a_rounded_result_that_is_offered_later_is_no_noise():
    optimizer = Optimizer(box(2), "jade", population_size=8, rng=0)
    while not optimizer.done:
        optimizer.tell(bowl(optimizer.ask().T))
        if optimizer.generation == 3:
            optimizer.offer([[1.0001, 1]], [0.0])
    assert optimizer.result.fun_se == 0


def test_noise_is_still_found_beside_earlier_results():
    points = np.random.default_rng(0).uniform(-5, 5, (20, 2))
    earlier = points, bowl(points.T)
    result = differential_evolution(noisy_bowl(0), box(2), evaluated=earlier, maxfev=300, rng=0)
    assert "Noise was found" in result.message


@pytest.mark.parametrize("form", ["returned", "function", "clipped"])
@pytest.mark.parametrize("seed", range(3))
def test_noise_in_a_constraint_is_found_and_averaged(form, seed):
    rng, least = np.random.default_rng(seed), 0 if form == "clipped" else -np.inf

    def excess(x):
        return max(least, x.sum() + rng.normal(0, 0.1))

    if form == "function":
        func, constraints = bowl, NonlinearConstraint(excess, -np.inf, 0)
    else:
        func, constraints = lambda x: (bowl(x), [excess(x)]), "returned"
    result = differential_evolution(func, box(2), constraints=constraints, maxfev=1500, rng=seed)
    assert result.fun_se != 0 or "Noise was found" in result.message or result.maxcv > 0
    assert result.x.sum() < result.maxcv + 0.08


def test_jitter_in_an_active_constraint_is_no_noise():
    rng = np.random.default_rng(0)
    result = differential_evolution(
        lambda x: (bowl(x), [x.sum() + 1e-15 * rng.random()]), box(2), constraints="returned", rng=0
    )
    assert result.fun == pytest.approx(2) and "oise" not in result.message


def test_counts_that_agree_at_the_first_repeat_are_repeated_again():
    seen = Counter()

    def count(x):
        seen[x.tobytes()] += 1
        return round(100 * bowl(x)) + (seen.total() > 100) * seen[x.tobytes()]

    result = differential_evolution(count, box(8), strategy="jade", popsize=4, maxfev=400, rng=0)
    assert "Noise was found" in result.message


@pytest.mark.parametrize("options", [{}, {"maxfev": 300}, {"strategy": "rand1bin"}], ids=str)
def test_a_game_of_chance_is_found_to_be_noisy(options):
    for seed in range(8):
        rng = np.random.default_rng(seed)

        def game(x, rng=rng):
            return -float(rng.random() < 0.85 * np.exp(-bowl(x) / 40))

        result = differential_evolution(game, box(2), maxiter=15, rng=seed, **options)
        assert "Noise was found" in result.message


@pytest.mark.parametrize("spread", [0, 0.1])
def test_a_front_says_whether_it_is_noisy(spread):
    rng = np.random.default_rng(0)
    front = pareto_front(
        lambda x: (bowl(x), bowl(-x) + rng.normal(0, spread)), box(2), maxfev=200, rng=0
    )
    assert ("Noise was found" in front.message) == bool(spread)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("options", [{}, {"batch_size": 1}, {"strategy": "jade"}], ids=str)
def test_the_final_average_is_of_one_point_under_an_equality(options, seed):
    def exact(x):
        return np.sin(3 * x).sum()

    surface = NonlinearConstraint(lambda x: (x**4).sum(), 3, 3)
    result = differential_evolution(
        exact, [(-2, 2)] * 3, constraints=surface, noisy=True, maxfev=45, rng=seed, **options
    )
    assert result.maxcv == 0
    assert (result.fun, result.fun_se) == (exact(result.x), 0)


@pytest.mark.parametrize("seconds_each", [3e-6, 1e-2])
def test_a_time_limit_leaves_time_for_the_final_average(seconds_each, monkeypatch):
    rng, calls = np.random.default_rng(0), []

    def noisy(x):
        calls.append(None)
        return x @ x + rng.normal()

    monkeypatch.setattr("time.monotonic", lambda: seconds_each * len(calls))
    limit = max(0.5, 300 * seconds_each)
    result = differential_evolution(noisy, [(-5, 5)] * 3, max_time=limit, rng=0)
    assert 0 < result.fun_se < 0.5
    assert seconds_each * len(calls) <= limit
