"""Variables of several columns: permutations and arrays."""

import io
from itertools import count, permutations

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

import skde
from skde import Optimizer, Permutation, Range, differential_evolution, pareto_front

TOWNS = ["Ely", "Bath", "York", "Hull", "Rye"]
BEST = sorted(TOWNS)
SPACE = {"fixed": (1, 1), "route": Permutation(TOWNS), "w": Range(-1, 1, size=2)}
START = {"fixed": 1, "route": TOWNS[::-1], "w": [0.25, 0.5]}


def misplaced(route):
    assert sorted(route) == BEST
    return sum(abs(BEST.index(town) - place) for place, town in enumerate(route))


def cost(x):
    assert (type(x["route"]), x["w"].shape) == (list, (2,))
    return misplaced(x["route"]) + ((x["w"] - [0.5, -0.5]) ** 2).sum()


def plain(point):
    return point | {"w": list(point["w"])}


@pytest.mark.parametrize("strategy", skde.strategies.names())
def test_every_strategy_proposes_only_permutations(strategy):
    result = differential_evolution(cost, SPACE, strategy=strategy, maxfev=130, rng=0)
    assert cost(result.x) == result.fun


def test_an_order_is_found_beside_other_variables():
    result = differential_evolution(cost, SPACE, maxfev=1000, rng=0)
    assert result.x["route"] == BEST
    assert result.x["w"] == pytest.approx([0.5, -0.5], abs=1e-5)
    assert "On a bound" not in result.message


@pytest.mark.parametrize("items", [3, ["a"], [0, 0, 1, 1], [(1, 2), (1, 2), None], [[1], [1], len]])
def test_a_permutation_alone_gives_lists_and_no_order_is_paid_twice(items):
    seen, listed = [], list(range(items)) if isinstance(items, int) else items
    result = differential_evolution(
        lambda order: seen.append(order) or len(seen), Permutation(items), noisy=False, rng=0
    )
    assert (result.x, result.success) == (seen[0], True)
    assert set(map(str, seen)) == {str(list(order)) for order in permutations(listed)}
    assert len(seen) == len({tuple(map(id, order)) for order in seen})


def test_a_list_of_bounds_spreads_orders_and_arrays_over_one_array():
    bounds, best = [Permutation([5, 7, 9]), Range(0, 1, size=2)], [9, 5, 7, 0.25, 0.5]
    result = differential_evolution(lambda x: ((x - best) ** 2).sum(), bounds, maxfev=400, rng=0)
    assert result.x == pytest.approx(best, abs=1e-5)
    with pytest.raises(ValueError, match="lacks 9"):
        differential_evolution(pytest.fail, bounds, x0=[5, 5, 7, 0, 0])


def test_the_elements_of_an_array_are_of_their_range_s_kind():
    space = {"n": Range(0, 9, integer=True, size=(2, 2)), "s": Range(0, 1, step=0.1, size=3)}
    result = differential_evolution(
        lambda x: abs(x["n"] - [[1, 2], [3, 4]]).sum() + abs(x["s"] - 0.32).sum(),
        space, maxfev=1500, rng=0,
    )  # fmt: skip
    assert (result.x["n"].tolist(), result.x["n"].dtype.kind) == ([[1, 2], [3, 4]], "i")
    assert result.x["s"].tolist() == [0.3] * 3


@pytest.mark.parametrize("bounds", [None, {"w": (-9, 9), "b": (None, None)}])
def test_a_guess_may_hold_arrays(bounds):
    best = np.arange(6.0).reshape(2, 3)
    result = minimize(
        lambda x: ((x["w"] - best) ** 2).sum() + (x["b"] - 3) ** 2,
        {"w": np.zeros((2, 3)), "b": 1.0},
        method=skde.minimize_method,
        bounds=bounds,
        options={"maxfev": 400, "rng": 0},
    )
    assert result.x == {"w": pytest.approx(best, abs=1e-5), "b": pytest.approx(3)}


def test_vectorized_calls_get_the_points_along_the_last_axis():
    def costs(x):
        assert x["route"].shape == (5, len(x["fixed"]))
        return [cost({"route": list(r), "w": w}) for r, w in zip(x["route"].T, x["w"].T)]

    result = differential_evolution(
        costs, SPACE, strategy="auto", vectorized=True, maxfev=200, rng=0
    )
    assert cost(result.x) == result.fun


def test_constraints_and_workers_get_orders():
    def wrong(x):
        return sum(a != b for a, b in zip(x["route"], BEST)) + x["w"] @ x["w"]

    rules = [
        NonlinearConstraint(lambda x: x["route"].index("York"), 0, 0),
        LinearConstraint([0] * 6 + [1, 1], 1, 1),
    ]
    options = {"constraints": rules, "maxfev": 600, "batch_size": 20, "rng": 0}
    result = differential_evolution(wrong, SPACE, workers=map, **options)
    assert result.x["route"] == ["York", "Ely", "Hull", "Rye", "Bath"]
    assert result.fun == pytest.approx(2.5, abs=1e-4)


@pytest.mark.parametrize("entry", [Permutation([3, 1, 2]), skde.Choice([3, 1, 2])])
def test_integers_are_repaired_beside_numbers_that_do_not_ascend(entry):
    first = [1] + [0, 0] * isinstance(entry, Permutation)
    rule = LinearConstraint([*first, 1], 7, 7)
    bounds = [entry, Range(0, 9, integer=True)]
    result = differential_evolution(lambda x: x[0], bounds, constraints=rule, maxfev=30, rng=0)
    assert (result.x[0], result.x[-1]) == (1, 6)


def test_minimize_takes_an_order():
    options = {"method": skde.minimize_method, "options": {"rng": 0}}
    assert minimize(misplaced, TOWNS, bounds=Permutation(TOWNS), **options).x == BEST


def test_earlier_results_come_back_in_every_form():
    first = differential_evolution(cost, SPACE, x0=START, maxfev=40, record=True, rng=0)
    table = pd.DataFrame(first.evaluations)
    assert list(table)[:8] == ["fixed", *(f"route[{i}]" for i in range(5)), "w[0]", "w[1]"]
    assert table.iloc[0, :8].tolist() == [1, *START["route"], *START["w"]]
    members, values = first.population, first.population_energies
    for evaluated in [
        pd.read_csv(io.StringIO(table.to_csv())),
        (members, values),
        pd.DataFrame(members).assign(fun=values),
        (pd.DataFrame(members).to_dict("list"), values),
        (first.x, [first.fun]),
    ]:
        x = Optimizer(SPACE, evaluated=evaluated).result.x
        assert plain(x) == first.x | {"w": pytest.approx(list(first.x["w"]))}
    assert plain(Optimizer(SPACE, x0=table.iloc[0]).ask()[0]) == START


@pytest.mark.parametrize("points", [[(0, 1), (1, 0)], [[(1, 0), (0, 1)], [(0, 1), (1, 0)]]])
def test_one_order_of_tuples_is_told_from_a_list_of_orders(points):
    values = [1, 0][-np.ndim(points) + 1 :]
    optimizer = Optimizer(Permutation([(1, 0), (0, 1)]), evaluated=(points, values))
    assert optimizer.result.x == [(0, 1), (1, 0)]


def test_a_run_resumes_exactly_but_not_with_other_items(tmp_path):
    calls, options = count(), {"maxfev": 400, "rng": 0}

    def func(x):
        if next(calls) == 250:
            raise KeyboardInterrupt
        return cost(x)

    whole = differential_evolution(cost, SPACE, **options)
    options["checkpoint"] = tmp_path / "file"
    with pytest.raises(KeyboardInterrupt):
        differential_evolution(func, SPACE, **options)
    resumed = differential_evolution(func, SPACE, **options)
    assert list(map(plain, resumed.population)) == list(map(plain, whole.population))
    with pytest.raises(ValueError, match=r"bounds\['route'\]"):
        differential_evolution(func, SPACE | {"route": Permutation(BEST)}, **options)


@pytest.mark.parametrize(("space", "func"), [(SPACE, cost), (Permutation(TOWNS), misplaced)])
def test_an_optimizer_is_saved(space, func, tmp_path):
    optimizer = Optimizer(space, rng=0)
    for _ in range(5):
        optimizer.tell(list(map(func, optimizer.ask())))
    optimizer.save(tmp_path / "file")
    np.testing.assert_equal(Optimizer.load(tmp_path / "file").ask(), optimizer.ask())


@pytest.mark.parametrize("values", [Permutation(3), Range(1, 2, size=2)])
def test_a_search_of_scikit_learn_s_refuses_them(values):
    from sklearn.linear_model import Ridge

    with pytest.raises(TypeError, match="'alpha' is an order or an array"):
        skde.DESearchCV(Ridge(), {"alpha": values}, cv=2).fit(np.eye(4), np.arange(4))


def test_a_front_of_orders():
    def both(route):
        return misplaced(route), misplaced(route[::-1])

    front = pareto_front(both, Permutation(TOWNS), maxfev=300, rng=0)
    assert list(map(both, front.x)) == list(map(tuple, front.fun))
    assert BEST in front.x
    assert BEST[::-1] in front.x


def test_a_fit_has_errors_for_each_element():
    def residuals(x):
        return np.r_[(x["w"] - 0.5) / [0.1, 0.2], misplaced(x["route"])]

    result = differential_evolution(
        residuals, SPACE, residuals=True, absolute_sigma=True, maxfev=1000, rng=0
    )
    assert np.sqrt(result.covariance.diagonal()) == pytest.approx([0] * 6 + [0.1, 0.2])
    intervals = skde.profile_intervals(residuals, result, 0.6827, which="w")
    assert np.isnan(intervals[:6]).all()
    assert intervals[6:] == pytest.approx(np.array([[0.4, 0.6], [0.3, 0.7]]), abs=1e-3)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (Permutation([]), "empty"),
        (Permutation(0), "empty"),
        (Permutation(10**30), "10,000"),
        (Permutation(count()), "10,000"),
        (Permutation(2.5), "list or their number"),
        (Permutation("abc"), "list or their number"),
        (Permutation({1, 2}), "list or their number"),
        *((Range(0, 1, size=n), "positive integer") for n in [0, -1, 2.5, True, "3", (2, 0)]),
        (Range(0, 1, size=10**12), "100,000"),
    ],
)
def test_a_bad_order_or_size_is_named(entry, cause):
    with pytest.raises((TypeError, ValueError), match=cause) as caught:
        differential_evolution(pytest.fail, SPACE | {"bad": entry})
    assert "bounds['bad']" in str(caught.value)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"x0": START | {"route": TOWNS[:4]}}, "all its 5 items"),
        ({"x0": START | {"route": ["Ely", *TOWNS[:4]]}}, r"x0\['route'\].*lacks 'Rye'"),
        ({"x0": START | {"route": ["Kew", *TOWNS[:4]]}}, "'Kew'"),
        ({"x0": START | {"w": [0, 0, 0]}}, r"shape \(2,\)"),
        ({"x0": START | {"w": [0, 2]}}, r"w\[1\].*outside bounds\['w'\]"),
        ({"init": [START] * 5 + [START | {"route": ["Ely"] * 5}]}, r"init\[5\].*no permutation"),
        ({"constraints": LinearConstraint(np.ones(8), 0, 9)}, "'route'"),
        ({"bounds": [Permutation(TOWNS)]}, "dict"),
        ({"bounds": SPACE | {"w[0]": (0, 1)}}, "named like"),
        ({"bounds": None, "x0": {"w": []}}, "positive integer"),
    ],
)
def test_what_is_no_point_of_the_space_is_refused(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        differential_evolution(pytest.fail, **{"bounds": SPACE} | options)
