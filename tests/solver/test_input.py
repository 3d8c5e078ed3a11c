"""Bad input fails at once and says why; ordinary forms of input mean the same as the clean one."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds
from support.solver import Watched, assert_same, bowl, box

from skde import differential_evolution, strategies


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": [(0, 1), (5, -5)]}, r"bounds\[1\].*min above"),
        ({"bounds": [(0, 1), (np.nan, 1)]}, r"bounds\[1\].*finite"),
        ({"bounds": [(0, np.inf)]}, r"bounds\[0\].*finite"),
        ({"bounds": [(0, None)]}, r"bounds\[0\].*finite"),
        ({"bounds": [(-1e308, 1e308)]}, r"bounds\[0\].*within"),
        ({"bounds": []}, "bounds"),
        ({"bounds": None}, "bounds"),
        ({"bounds": [(0, 1), (0, 1, 2)]}, "bounds"),
        ({"bounds": [(0.2, 0.8)], "integrality": True}, r"bounds\[0\].*no integer"),
        ({"recombination": 7}, "recombination"),
        ({"mutation": 2}, "mutation"),
        ({"mutation": (0.5, np.nan)}, "mutation"),
        ({"updating": "later"}, "updating"),
        ({"strategy": "nmsdie"}, "did you mean nmside"),
        ({"strategy": 3}, "strategy"),
        ({"maxiter": -1}, "maxiter"),
        ({"maxiter": 2.5}, "maxiter"),
        ({"maxfev": 0}, "maxfev"),
        ({"max_time": -1}, "max_time"),
        ({"target": np.nan}, "target"),
        ({"tol": np.nan}, "tol"),
        ({"popsize": 0}, "popsize"),
        ({"population_size": 2}, "at least 4 members"),
        ({"population_size": 10**9}, "limit"),
        ({"init": "grid"}, "init"),
        ({"init": np.zeros((4, 2))}, "init"),
        ({"init": np.zeros((6, 3))}, "init"),
        ({"x0": [0, 9]}, r"x0\[1\]"),
        ({"x0": [0]}, "x0"),
        ({"integrality": [1, 0, 1]}, "integrality"),
        ({"log_scale": [False, True]}, r"log_scale\[1\].*positive"),
        ({"on_error": "ignore"}, "on_error"),
    ],
)
def test_a_bad_argument_is_named_before_any_evaluation(options, cause):
    objective = Watched()
    with pytest.raises(ValueError, match=cause):
        differential_evolution(objective, **{"bounds": box(2)} | options)
    assert not objective.calls


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"func": 3}, "func"),
        ({"callback": 3}, "callback"),
        ({"args": 3}, r"args.*\(3,\)"),
        ({"seed": None, "rng": 1}, "rng and seed"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(options, cause):
    with pytest.raises(TypeError, match=cause):
        differential_evolution(**{"func": bowl, "bounds": box(2)} | options)


@pytest.mark.parametrize("returned", [(1.0, "info"), None, [1.0, 2.0], "1.5"])
def test_a_value_that_is_no_number_is_shown_at_the_first_call(returned):
    objective = Watched(lambda x: returned)
    with pytest.raises(RuntimeError, match="must return a scalar") as caught:
        differential_evolution(objective, box(2))
    assert repr(returned) in str(caught.value)
    assert len(objective.calls) == 1


def test_a_vectorized_objective_must_return_one_value_for_each_point():
    with pytest.raises(RuntimeError, match="The vectorized function"):
        differential_evolution(np.sum, box(2), vectorized=True, updating="deferred")


CLEAN = {
    "func": bowl,
    "bounds": [(-5.0, 5.0), (0.0, 3.0)],
    "strategy": "dn_dade",
    "maxiter": 10,
    "population_size": 12,
    "x0": [2.0, 2.0],
    "rng": 3,
}


@pytest.mark.parametrize(
    "form",
    [
        {"bounds": np.array([[-5, 5], [0, 3]])},
        {"bounds": np.array([[-5, 0], [5, 3]], np.float32).T},
        {"bounds": zip([-5, 0], [5, 3])},
        {"bounds": Bounds([-5, 0], [5, 3])},
        {"bounds": pd.DataFrame({"low": [-5, 0], "high": [5, 3]}, index=["a", "b"])},
        {"bounds": {"a": (-5, 5), "b": (0, 3)}.values()},
        {"maxiter": 1e1},
        {"maxiter": np.int32(10)},
        {"strategy": "DN-DADE"},
        {"strategy": strategies.DnDADE()},
        {"x0": pd.Series([2, 2], index=["a", "b"])},
        {"x0": np.array([[2, 2]])},
        {"rng": np.int64(3)},
        {"rng": np.random.default_rng(3)},
        {"args": None},
        {"integrality": [0, 0], "log_scale": np.zeros(2, bool)},
        {"func": lambda x: np.array([bowl(x)])},
        {"func": lambda x: np.array(bowl(x))},
        {"func": lambda x, centre: bowl(x - centre), "args": [0]},
    ],
)
def test_an_ordinary_form_gives_the_same_result(form):
    assert_same(differential_evolution(**CLEAN | form), differential_evolution(**CLEAN))


def test_the_callers_arrays_are_left_alone():
    arrays = {"bounds": np.array(box(2), float), "x0": np.ones(2), "init": np.eye(6, 2) * 9}
    given = {name: array.copy() for name, array in arrays.items()}
    differential_evolution(bowl, maxiter=3, **given)
    np.testing.assert_equal(given, arrays)
