"""`pareto_front`: what it returns, when it stops, and the options that it shares."""

from concurrent.futures import ThreadPoolExecutor

import moocore
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import skde
from skde import pareto_front

BOX = [(-4, 4)] * 3
AXIS = np.array([1.0, 0.0, 0.0])


def two_bowls(x):
    """The front is the segment from -AXIS to AXIS, where sqrt(f1) + sqrt(f2) = 2."""
    return np.array([((x.T - AXIS) ** 2).sum(axis=-1), ((x.T + AXIS) ** 2).sum(axis=-1)])


def lag(front):
    return np.sqrt(front.fun).sum(axis=1) - 2


def solve(func=two_bowls, bounds=BOX, **options):
    return pareto_front(func, bounds, **{"maxfev": 600, "rng": 0} | options)


class Recorded:
    def __init__(self, func=two_bowls, until=np.inf):
        self.func, self.until, self.points = func, until, []

    def __call__(self, x):
        if len(self.points) >= self.until:
            raise KeyboardInterrupt
        self.points.append(x.copy())
        return self.func(x)


def test_the_front_is_accurate_even_whole_and_in_order():
    front = solve(maxfev=2000, front_size=40)
    assert front.x.shape == (40, 3) and front.npoints == 2000
    np.testing.assert_allclose(front.fun, two_bowls(front.x.T).T)
    assert lag(front).max() < 0.01 and front.fun.min(axis=0).max() < 1e-3
    steps = np.diff(front.fun, axis=0)
    assert (steps[:, 0] > 0).all() and (steps[:, 1] < 0).all()
    gaps = np.linalg.norm(steps, axis=1)
    assert gaps.max() < 2.5 * gaps.mean()


@pytest.mark.parametrize("strategy", [*skde.strategies.names()[:14]])
def test_every_strategy_improves_on_chance_and_returns_all_that_it_found(strategy):
    budget = 60 if strategy == "screened" else 600
    func = Recorded()
    front = solve(func, strategy=strategy, maxfev=budget, population_size=16, front_size=1000)
    seen = two_bowls(np.array(func.points).T).T
    assert len(seen) == budget
    np.testing.assert_allclose(front.fun, np.unique(moocore.filter_dominated(seen), axis=0))
    chance = two_bowls(np.random.default_rng(0).uniform(-4, 4, (3, budget))).T
    volumes = [moocore.hypervolume(values, ref=[5, 5]) for values in (front.fun, chance)]
    assert volumes[0] > volumes[1] + 1


@pytest.mark.parametrize("strategy", ["auto", "nmside", "mde", "dn_dade", "mpdlsde", "ede"])
def test_units_do_not_matter(strategy):
    units = np.array([2.0**-300, 2.0**200])
    plain = solve(strategy=strategy)
    np.testing.assert_array_equal(
        solve(lambda x: two_bowls(x) * units, strategy=strategy).x, plain.x
    )


def test_an_offset_does_not_matter():
    front = solve(lambda x: two_bowls(x) * [1e-9, 3e7] + [1e-3, -1e12], maxfev=1500)
    assert len(front.x) == 100 and np.median(np.abs(front.x[:, 1:])) < 0.02


@pytest.mark.parametrize("strategy", ["auto", "jade"])
def test_without_a_budget_it_stops_when_the_front_does(strategy):
    front = solve(strategy=strategy, maxfev=None, vectorized=True)
    assert front.success and front.npoints < 20_000 and np.median(lag(front)) < 1e-3


def test_tol_ends_a_run_within_its_budget():
    loose, tight = (solve(maxfev=50_000, tol=tol, vectorized=True) for tol in (0.1, 1e-3))
    assert loose.success and tight.success and loose.npoints < tight.npoints < 50_000


def test_running_out_of_iterations_is_no_success():
    front = solve(strategy="best1bin", maxfev=None, maxiter=3)
    assert (front.success, front.nit) == (False, 3) and "iterations" in front.message


@pytest.mark.parametrize(
    "second", [lambda d: 3 * d @ d + 1, lambda d: np.abs(d).sum(), lambda d: 7]
)
def test_objectives_that_do_not_conflict_give_one_point(second):
    front = solve(lambda x: ((x - 0.3) @ (x - 0.3), second(x - 0.3)), BOX[:2], maxfev=None)
    assert front.success and front.npoints < 20_000
    np.testing.assert_allclose(front.x, [[0.3, 0.3]], atol=1e-5)


def test_a_front_that_is_tiny_within_its_bounds_is_not_taken_for_one_point():
    front = solve(lambda x: (x[0] ** 2, (x[0] - 2) ** 2), [(-1e5, 1e5)], maxfev=None)
    assert len(front.x) == 100
    np.testing.assert_allclose(front.x[[0, -1], 0], [0, 2], atol=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": LinearConstraint([0, 1, 0], 1, np.inf)},
        {"constraints": LinearConstraint([0, 1, 0], 1, 1)},
        {"constraints": NonlinearConstraint(lambda x: x[1] ** 3, 1, np.inf)},
        {"constraints": NonlinearConstraint(lambda x: x[1] ** 3, 1, 1)},
        {"constraints": "returned", "func": lambda x: (two_bowls(x), [1 - x[1], x[2] - 9])},
    ],
)
def test_constraints_hold_on_the_whole_front(options):
    front = solve(maxfev=1000, front_size=20, **options)
    assert len(front.x) == 20 and front.maxcv == 0 and np.ptp(front.x[:, 0]) > 1.7
    assert front.x[:, 1].min() >= 1 - 1e-7 and np.median(front.x[:, 1]) < 1.01


def test_a_small_feasible_region_is_found():
    front = solve(
        lambda x: (two_bowls(x), np.abs(x - [0, 2, 2]) - 0.02), constraints="returned", maxfev=2500
    )
    assert len(front.x) > 10 and np.abs(front.x - [0, 2, 2]).max() <= 0.02


@pytest.mark.parametrize("returned", [False, True])
def test_with_nothing_feasible_the_front_is_empty(returned):
    rule = "returned" if returned else NonlinearConstraint(lambda x: x @ x, -np.inf, -1)
    func = (lambda x: (two_bowls(x), x @ x + 1)) if returned else two_bowls
    front = solve(func, constraints=rule, maxfev=None)
    assert front.x.shape == (0, 3) and not len(front.fun) and not front.success
    assert front.maxcv == pytest.approx(1, abs=1e-3) and "constraints" in front.message
    assert np.abs(front.population[0]).max() < 0.05


def test_a_finite_space_gives_its_exact_front():
    func = Recorded()
    front = solve(func, [(-2, 2)] * 3, integrality=True, maxfev=None)
    assert front.success and front.x.tolist() == [[1, 0, 0], [0, 0, 0], [-1, 0, 0]]
    assert len(func.points) - len(np.unique(func.points, axis=0)) <= 2  # to look for noise


def test_integer_logarithmic_and_fixed_variables():
    front = solve(
        lambda x: two_bowls(np.array([x[0] / 5, np.log10(x[1]) + 6, x[2] - 7])),
        [(-20, 20), (1e-9, 1), (7, 7)],
        integrality=[True, False, False],
        log_scale=[False, True, False],
    )
    assert front.x[:, 0].tolist() == list(range(5, -6, -1))
    np.testing.assert_allclose(front.x[:, 1:], [[1e-6, 7]] * 11, rtol=0.1)


def test_only_fixed_variables_give_their_one_point():
    front = solve(bounds=[(1, 1)] * 3)
    assert front.success and front.fun.tolist() == [[2, 6]]


@pytest.mark.parametrize("failure", [np.nan, [np.nan, -9], [-9, np.inf], [-np.inf, 0], None])
def test_a_point_has_failed_unless_every_objective_is_finite(failure):
    def func(x):
        if x[0] > 0 and failure is None:
            raise OSError
        return failure if x[0] > 0 else two_bowls(x)

    front = solve(func, on_error="worst")
    assert len(front.x) > 30 and front.x[:, 0].max() <= 0 and np.median(lag(front)) < 0.01
    assert front.nfailed > 10 or np.isinf(failure).any()


def test_if_every_point_fails_the_front_is_empty():
    front = solve(lambda x: (np.nan, 1.0), maxfev=100)
    assert not (len(front.x) or front.success) and "NaN" in front.message


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"func": lambda x: x[: 2 + (x[0] > 3)]}, RuntimeError, "same number of objectives"),
        ({"func": lambda x: x @ x}, ValueError, "call differential_evolution"),
        ({"func": lambda x: np.tile(x, 7)}, ValueError, "2 to 20 objectives, got 21"),
        ({"func": lambda x: {"cost": 1, "mass": 2}}, RuntimeError, "objectives as numbers"),
        ({"func": lambda x: two_bowls(x).T, "vectorized": True}, RuntimeError, "a column for each"),
        ({"front_size": 0}, ValueError, "front_size"),
        ({"front_size": 2.5}, ValueError, "front_size"),
    ],
)
def test_bad_input_is_named(options, error, cause):
    with pytest.raises(error, match=cause):
        solve(**options)


@pytest.mark.parametrize("count", [3, 5, 10])
def test_many_objectives(count):
    corners = np.eye(count)
    front = solve(
        lambda x: ((x - corners[:, :, None]) ** 2).sum(axis=1),
        [(-2, 2)] * count,
        maxfev=2000,
        vectorized=True,
    )
    assert front.fun.shape == (100, count) and moocore.is_nondominated(front.fun).all()
    # The front is the simplex between the corners.
    assert np.median(np.abs(front.x.sum(axis=1) - 1)) < 0.2 and front.fun.min(axis=0).max() < 0.1


def test_the_way_of_evaluating_does_not_change_the_front():
    with ThreadPoolExecutor(3) as pool:
        others = solve(workers=pool), solve(vectorized=True), solve(callback=lambda x, c: False)
    optimizer = skde.Optimizer(BOX, objectives=2, maxfev=600, rng=0)
    while not optimizer.done:
        optimizer.tell(two_bowls(optimizer.ask(7).T).T)
    plain = solve()
    for other in (*others, optimizer.result):
        np.testing.assert_array_equal(other.x, plain.x)


def test_batches_are_full():
    sizes = []
    solve(lambda x: sizes.append(x.shape[1]) or two_bowls(x), vectorized=True, batch_size=50)
    assert sizes == [50] * 12


@pytest.mark.parametrize("strategy", ["auto", "jade"])
def test_asynchronous_workers(strategy):
    func = Recorded()
    with ThreadPoolExecutor(4) as pool:
        front = solve(func, strategy=strategy, population_size=20, workers=pool, updating="async")
    assert len(func.points) == 600 and np.median(lag(front)) < 0.2


def test_an_interrupted_run_resumes_exactly_and_pays_for_nothing_twice(tmp_path):
    options = {"checkpoint": tmp_path / "run", "maxfev": 1800}
    func = Recorded()
    for func.until in (5, 260, 1500):
        with pytest.raises(KeyboardInterrupt) as caught:
            solve(func, **options)
        assert "give a front of" in caught.value.__notes__[0]
        assert moocore.is_nondominated(caught.value.skde_result.fun).all()
    func.until = np.inf
    np.testing.assert_array_equal(solve(func, **options).x, solve(maxfev=1800).x)
    assert len(solve(func, front_size=7, **options).x) == 7
    assert len(func.points) <= 1800 + 4 * 5  # each call checks a few stored points


def test_earlier_results_are_part_of_the_front_and_guide_the_search():
    earlier = np.linspace(-1, 1, 5)[:, None] * AXIS
    front = solve(evaluated=(earlier, two_bowls(earlier.T).T), maxfev=80)
    assert {*map(tuple, earlier)} <= {*map(tuple, front.x)} and (lag(front) < 1e-9).sum() > 10


def test_the_callback_sees_the_front_grow_and_can_stop_the_run():
    sizes = []

    def callback(intermediate_result):
        sizes.append(len(intermediate_result.fun))
        return sizes[-1] >= 30

    front = solve(callback=callback)
    assert "callback" in front.message and len(front.x) == sizes[-1] > sizes[0]


def test_a_time_limit_and_progress(capsys):
    front = solve(maxfev=None, max_time=0.3, progress=True)
    assert "time limit" in front.message and len(front.x)
    assert "front of" in capsys.readouterr().err


def test_a_knapsack_with_little_room_gets_a_front():
    rng = np.random.default_rng(0)
    weights, profits = rng.integers(10, 100, 200), rng.integers(10, 100, (2, 200))
    result = pareto_front(
        lambda x: (-profits @ x, [weights @ x - weights.sum() / 10]),
        [(0, 1)] * 200,
        integrality=True,
        constraints="returned",
        maxfev=6000,
        rng=0,
    )
    assert len(result.x)
    assert (result.x @ weights <= weights.sum() / 10).all()


def test_thousands_of_earlier_results_are_thinned_to_a_front_with_its_ends():
    values = np.abs(np.random.default_rng(0).normal(size=(3000, 8)))
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    result = pareto_front(lambda x: x, [(0, 1)] * 8, evaluated=(values, values), maxfev=1)
    assert len(result.fun) == 100
    np.testing.assert_array_equal(result.fun.min(axis=0), values.min(axis=0))


@pytest.mark.parametrize("penalty", [50, 1e6])
def test_a_penalty_in_one_objective_does_not_set_the_scale(penalty):
    def zdt1(x):
        g = 1 + 9 * x[1:].mean()
        return x[0], penalty if x[0] < 0.1 else g * (1 - np.sqrt(x[0] / g))

    first = np.linspace(0.1, 1, 1000)
    best = moocore.hypervolume(np.column_stack([first, 1 - np.sqrt(first)]), ref=[1.1, 1.1])
    front = pareto_front(zdt1, [(0, 1)] * 8, maxfev=2000, rng=1)
    assert moocore.hypervolume(front.fun, ref=[1.1, 1.1]) > 0.99 * best
