"""Missing bounds, and named, stepped, periodic and unordered variables."""

from enum import Enum

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

import skde
from skde import Choice, Optimizer, Range, differential_evolution, pareto_front
from skde.engine import Box, Population
from skde.engine.operators import MUTATIONS, mutate

VARIANTS = ["nmside", "mde", "dn_dade", "mpdlsde", "ede"]
PRICES = {"steel": 2.0, "oak": 0.0, "aluminium": 1.0}
SPACE = {
    "rate": Range(1e-6, 1e2, log=True),
    "phase": Range(0, 360, periodic=True),
    "dose": Range(0.5, 5, step=0.1),
    "layers": Range(1, 8, integer=True),
    "material": Choice(list(PRICES)),
    "wall": Choice([1.0, 1.5, 2.5], ordered=True),
    "gain": (0, 10),
}
BEST = {
    "rate": 1e-3,
    "phase": 359,
    "dose": 1.2,
    "layers": 3,
    "material": "oak",
    "wall": 1.5,
    "gain": 4,
}


def cost(x):
    return (
        (np.log10(x["rate"]) + 3) ** 2
        + 1
        - np.cos(np.radians(x["phase"] + 1))
        + (x["dose"] - 1.2) ** 2
        + (x["layers"] - 3) ** 2
        + np.vectorize(PRICES.get)(x["material"])
        + (x["wall"] - 1.5) ** 2
        + (x["gain"] - 4) ** 2
    )


def far(x):
    return ((np.asarray(x) - [300, -0.02, 5]) ** 2).sum()


@pytest.mark.parametrize("strategy", ["auto", *VARIANTS, "lshade", "best1bin"])
def test_a_guess_is_enough(strategy):
    result = differential_evolution(
        far, None, x0=[2, 0.02, 0], strategy=strategy, maxfev=6000, rng=0
    )
    assert result.x == pytest.approx([300, -0.02, 5], abs=1e-3)


@pytest.mark.parametrize(
    "bounds", [[(0, None), (0, np.inf), (None, 4)], Bounds([0, 0, -np.inf], [np.inf, np.inf, 4])]
)
def test_one_sided_bounds_hold_and_are_named(bounds):
    result = minimize(
        far, [1, 1, 1], method=skde.minimize_method, bounds=bounds, options={"rng": 0}
    )
    assert result.x == pytest.approx([300, 0, 4], abs=1e-5)
    assert "On a bound: x[1] (lower), x[2] (upper)." in result.message


def test_minimize_needs_no_bounds_and_takes_a_dict():
    options = {"method": skde.minimize_method, "options": {"rng": 0, "maxfev": 1000}}
    assert minimize(far, [1, 1, 1], **options).fun < 1e-8
    result = minimize(lambda x: (x["a"] - 3) ** 2, {"a": 1}, **options)
    assert result.x == {"a": pytest.approx(3)}


def test_an_objective_without_a_minimum_is_no_success():
    result = differential_evolution(lambda x: -x[0], [(0, None)], x0=[1], strategy="jade", rng=0)
    assert not result.success
    assert "x[0] (upper)" in result.message
    assert "no minimum" in result.message


def test_a_flat_start_widens_the_sample():
    def well(x):
        return 1.0 if x[0] < 1e4 else 1 - 1 / (1 + abs(np.log(x[0] / 3e4)))

    result = differential_evolution(well, None, x0=[1], strategy="jade", maxfev=2000, rng=0)
    assert result.x == pytest.approx([3e4], rel=1e-3)


@pytest.mark.parametrize("strategy", ["auto", *VARIANTS, "jade", "code", "sade", "best1exp"])
def test_named_variables_of_every_kind(strategy):
    result = differential_evolution(
        cost, SPACE, strategy=strategy, maxfev=6000, vectorized=True, updating="deferred", rng=1
    )
    assert cost(result.x) == result.fun < 1e-6
    assert (result.x["dose"], type(result.x["layers"])) == (1.2, int)
    assert result.population[0] == result.minima.x[0] == result.x
    assert "oak" in repr(result)


def test_options_are_handed_over_unchanged():
    options = [None, (1, 2), np.ones(3), len, object(), True, 1]
    seen = []

    def func(x):
        seen.append(x["it"])
        return float(x["it"] is not len)

    result = differential_evolution(
        func, {"it": Choice(options)}, x0={"it": True}, noisy=False, rng=0
    )
    assert seen[0] is True
    assert result.x["it"] is len
    assert sorted(map(id, seen)) == sorted(map(id, options))


@pytest.mark.parametrize("options", [Enum("Wood", "ash oak"), pd.Series(["b", "a"], index=[1, 0])])
def test_options_may_be_any_ordered_collection(options):
    last = list(options)[-1]
    result = differential_evolution(lambda x: x["it"] != last, {"it": Choice(options)}, rng=0)
    assert result.x == {"it": last}


def test_a_list_gives_arrays_and_no_point_of_a_finite_space_is_paid_twice():
    bounds = [Range(0, 360, step=90, periodic=True), Choice([7, 0.5, 3]), Range(0, 0.3, step=0.1)]
    result = differential_evolution(np.sum, bounds, noisy=False, record=True, rng=0)
    assert result.x.tolist() == [0, 0.5, 0]
    assert result.nfev == len({*zip(*result.evaluations.values())}) <= 4 * 3 * 4
    assert set(result.evaluations["x[0]"]) == {0, 90, 180, 270}
    assert set(result.evaluations["x[2]"]) == {0, 0.1, 0.2, 0.3}


@pytest.mark.parametrize("scheme", MUTATIONS)
def test_mutation_goes_the_short_way_round_and_ignores_the_order_of_options(scheme):
    box, rng = Box([Range(0, 360, periodic=True), Choice(range(9))]), np.random.default_rng(0)
    points = np.column_stack([rng.uniform(-2, 2, 4000) % 360, rng.choice([0, 1], 4000)])
    population = Population(points, rng.random(4000) * 1j)
    angles, options = box.decode(mutate(rng, scheme, population, 0.8, box=box)).T
    assert np.minimum(angles, 360 - angles).max() < 12
    others = np.bincount(options.astype(int), minlength=9)[2:]
    assert others.min() > 0.5 * others.max() > 0


def test_constraints_and_workers_get_dicts():
    thick = NonlinearConstraint(lambda x: x["wall"] * (x["material"] != "oak"), 2, np.inf)
    low = LinearConstraint([0, 0, 1, 0, 0, 0, 1], -np.inf, 4.2)
    result = differential_evolution(
        cost, SPACE, strategy="jade", constraints=[thick, low], maxfev=5000, workers=map, rng=0
    )
    assert (result.x["material"], result.x["wall"]) == ("aluminium", 2.5)
    assert (result.x["dose"], result.x["gain"]) == pytest.approx((0.7, 3.5), abs=0.11)
    options = {"maxfev": 60, "batch_size": 20, "rng": 0}

    def simple(x):  # workers cannot import this module
        return x["gain"] + len(x["material"]) + x["order"].index("oak")

    space = SPACE | {"order": skde.Permutation(PRICES)}
    parallel = differential_evolution(simple, space, workers=2, **options)
    assert parallel.x == differential_evolution(simple, space, **options).x


def test_a_front_is_a_list_of_dicts():
    front = pareto_front(lambda x: (x["gain"], cost(x)), SPACE, maxfev=300, rng=0)
    assert [(x["gain"], cost(x)) for x in front.x] == list(map(tuple, front.fun))


@pytest.mark.parametrize("options", [list(PRICES), [len, max, min]])
def test_an_optimizer_asks_for_dicts_and_is_saved(options, tmp_path):
    space, path = {"it": Choice(options), "gain": (0, None)}, tmp_path / "file"
    start = {"gain": 2, "it": options[1]}
    optimizer = Optimizer(space, "jade", x0=start, evaluated=([start | {"gain": 5}], [-1]), rng=0)
    points = optimizer.ask()
    assert points[0] == start
    optimizer.save(path)
    if callable(options[0]):
        with pytest.raises(ValueError, match="bounds="):
            Optimizer.load(path)
    loaded = Optimizer.load(path, bounds=space if callable(options[0]) else None)
    for each in (optimizer, loaded):
        each.tell([point["gain"] for point in points])
    assert loaded.ask() == optimizer.ask()
    assert loaded.result.x == start | {"gain": 5}
    with pytest.raises(ValueError, match=r"bounds\['it'\]"):
        Optimizer.load(path, bounds=space | {"it": Choice(options[::-1])})


@pytest.mark.parametrize(
    "change",
    [
        {"material": Choice(["oak", "steel", "aluminium"])},
        {"phase": Range(0, 360)},
        {"dose": Range(0.5, 5, step=0.5)},
        {"gain": (0, 11)},
        {"other": (0, 1)},
    ],
)
def test_a_changed_space_does_not_resume(change, tmp_path):
    options = {"checkpoint": tmp_path / "file", "maxfev": 20}
    differential_evolution(cost, SPACE, **options)
    with pytest.raises(ValueError, match=rf"bounds\['{next(iter(change))}'\]"):
        differential_evolution(cost, SPACE | change, **options)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        (Choice([]), "0 options"),
        (Choice("abc"), "list"),
        (Choice({1, 2}), "list"),
        (["a", "b"], "Choice"),
        (3, "pair"),
        ((0, None), "x0"),
        (Range(0, 1, step=0.3), "does not fit"),
        (Range(0, 1, step=0), "positive"),
        (Range(0, 1e30, step=1e-3), r"2\*\*53"),
        (Range(2, 1), "above"),
        (Range(1, 2, 0.5), "log must be True or False"),
        (Range(0, 1, log=True), "positive"),
        (Range(0.5, 3, integer=True), "whole"),
        (Range(0, None, periodic=True), "finite"),
    ],
)
def test_a_bad_variable_is_named(entry, cause):
    with pytest.raises((TypeError, ValueError), match=cause) as caught:
        differential_evolution(cost, SPACE | {"bad": entry})
    assert "bounds['bad']" in str(caught.value)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"x0": BEST | {"rte": 1}}, "'rte'"),
        ({"x0": {"rate": 1}}, "'phase'"),
        ({"x0": BEST | {"material": "ash"}}, r"x0\['material'\] = 'ash'"),
        ({"x0": BEST | {"gain": 11}}, r"x0\['gain'\].*outside"),
        ({"x0": [1] * 7}, "dict"),
        ({"evaluated": ([BEST | {"dose": 1.23}], [0])}, r"\['dose'\] = 1.23"),
        ({"constraints": LinearConstraint(np.ones(7), 0, 9)}, "'material'"),
        ({"polish": minimize}, "polish"),
        ({"integrality": True}, "'rate'"),
        ({"bounds": [Choice(["a", "b"])]}, "dict"),
        ({"bounds": None}, "x0"),
        ({"bounds": {"fun": (0, 1)}, "record": True}, "'fun'"),
        ({"bounds": [(0, 1)] * 2, "integrality": [np.nan, 1]}, r"integrality\[0\]"),
    ],
)
def test_what_cannot_work_is_refused(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        differential_evolution(pytest.fail, **{"bounds": SPACE} | options)
