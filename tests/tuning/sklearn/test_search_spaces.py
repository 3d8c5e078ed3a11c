"""What `param_distributions` may hold, and what reaches the estimator."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from scipy import stats
from sklearn.linear_model import Lasso, Ridge
from support.tuning import PLANE, Model, count_distinct, search, tried


def flat(model):
    return 0.0


def near_three(model):
    return (model.x - 3) ** 2


class Layers:
    def rvs(self, random_state):
        return (8,) * random_state.randint(1, 4)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.uniform(0, 10),
        stats.loguniform(1e-3, 1e3),
        stats.expon(scale=5),
        stats.norm(0, 4),
        stats.beta(2, 2, scale=10),
        stats.randint(-20, 50),
        stats.poisson(8),
        stats.rv_discrete(values=([0.5, 3.0, 7.0], [0.6, 0.1, 0.3])),
    ],
)
def test_scipy_distributions_are_searched_within_their_support(distribution):
    values = tried(search({"x": distribution}, near_three, n_iter=25), "x")
    low, high = distribution.support()
    assert all(low <= value <= high and np.isfinite(value) for value in values)
    whole = isinstance(distribution.rvs(random_state=0), int | np.integer)
    assert {type(value) for value in values} == {int if whole else float}
    assert min(abs(value - 3) for value in values) < 0.05


def test_the_start_covers_each_eighth_of_a_distribution():
    fitted = search({"x": stats.loguniform(1e-8, 1)}, near_three, n_iter=20)
    assert sorted(np.floor(np.log10(tried(fitted, "x")[:8]))) == list(range(-8, 0))


def test_distributions_that_can_only_be_sampled():
    assert sorted(tried(search({"kind": Layers()}, n_iter=9), "kind")) == [(8,), (8, 8), (8, 8, 8)]
    vectors = tried(search({"kind": stats.multivariate_normal([0, 0])}, n_iter=12), "kind")
    assert np.unique(vectors, axis=0).shape == (12, 2)


def test_optuna_distributions():
    space = {
        "x": FloatDistribution(-2, 2, step=0.25),
        "y": IntDistribution(1, 1000, log=True),
        "kind": CategoricalDistribution(["a", None]),
    }
    fitted = search(space, n_iter=40)
    assert set(tried(fitted, "x")) <= set(np.arange(-2, 2.1, 0.25))
    assert {type(value) for value in tried(fitted, "y")} == {int}
    assert set(tried(fitted, "kind")) == {"a", None}
    assert fitted.best_score_ == 0


@pytest.mark.parametrize(
    "choices",
    [
        [(1, 2), (3,), ()],
        [{0: 1}, {0: 2}, None],
        [Ridge(), Lasso(), "passthrough"],
        [1, 1.0, "sqrt"],
        [1, 1.0, True],
        [np.zeros(2), np.ones(2), float("nan")],
    ],
)
def test_choices_are_told_apart_by_position_and_passed_unchanged(choices):
    values = tried(search({"kind": choices}, n_iter=10), "kind")
    assert sorted(map(id, values)) == sorted(map(id, choices))


def test_numbers_are_ordered_however_they_are_listed():
    shuffled = np.random.default_rng(0).permutation(500)
    forms = [shuffled.tolist(), shuffled, pd.Series(shuffled), tuple(range(500)), range(500)]
    runs = [tried(search({"x": form}, lambda m: abs(m.x - 321), n_iter=25), "x") for form in forms]
    assert 321 in runs[0]
    assert all(run == runs[0] for run in runs)


@pytest.mark.parametrize("size", [10**12, 10**18])
def test_a_huge_range_is_not_spelled_out(size):
    values = tried(search({"x": range(size)}, lambda model: -model.x, n_iter=20), "x")
    assert len(set(values)) == 20
    assert max(values) == size - 1


def test_a_list_of_spaces_finds_the_best_branch_and_tunes_it():
    spaces = [
        {"kind": ["offset"], "x": stats.uniform(-5, 10)},
        {"kind": ["plain"], **PLANE},
        {"kind": ["constant"]},
    ]

    def loss(model):
        if model.kind == "constant":
            return 9
        return (model.x - 1) ** 2 + (4 if model.kind == "offset" else (model.y - 1) ** 2)

    fitted = search(spaces, loss, n_iter=50)
    keys = {space["kind"][0]: space.keys() for space in spaces}
    assert all(params.keys() == keys[params["kind"]] for params in fitted.cv_results_["params"])
    assert tried(fitted, "kind").count("constant") == 1
    assert fitted.cv_results_["param_y"].mask.sum() == 50 - tried(fitted, "kind").count("plain")
    assert fitted.best_score_ > -0.01


def test_one_name_may_have_other_values_in_each_branch():
    fitted = search([{"kind": ["a"], "x": [1, 2]}, {"kind": ["b"], "x": [3, 4]}], n_iter=10)
    pairs = sorted(zip(tried(fitted, "kind"), tried(fitted, "x")))
    assert pairs == [("a", 1), ("a", 2), ("b", 3), ("b", 4)]


@pytest.mark.parametrize("strategy", ["auto", "ede", "best1bin"])
def test_six_possible_candidates_give_six_rows(strategy):
    fitted = search({"x": [1, 2, 3], "kind": ["a", "b"]}, n_iter=14, strategy=strategy)
    assert len(fitted.cv_results_["params"]) == count_distinct(fitted.cv_results_["params"]) == 6
    assert fitted.stop_reason_ == "exhausted"


@pytest.mark.parametrize("strategy", ["auto", "jde"])
@pytest.mark.parametrize(
    ("space", "only"), [({}, {}), ({"x": [2]}, {"x": 2}), ({"x": stats.uniform(2, 0)}, {"x": 2})]
)
def test_a_space_of_one_point(space, only, strategy):
    assert search(space, strategy=strategy).cv_results_["params"] == [only]


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    sizes=st.lists(st.tuples(st.integers(1, 5), st.integers(1, 3)), min_size=1, max_size=3),
    n_iter=st.integers(1, 30),
    batch_size=st.none() | st.integers(1, 7),
    strategy=st.sampled_from(["auto", "nmside", "mpdlsde"]),
)
def test_no_candidate_is_repeated_and_none_is_missed(sizes, n_iter, batch_size, strategy):
    spaces = [{"kind": [k], "x": range(x), "y": range(y)} for k, (x, y) in enumerate(sizes)]
    fitted = search(spaces, n_iter=n_iter, batch_size=batch_size, strategy=strategy)
    expected = min(n_iter, sum(x * y for x, y in sizes))
    candidates = fitted.cv_results_["params"]
    assert len(candidates) == count_distinct(candidates) == expected


@pytest.mark.parametrize(
    ("space", "error", "message"),
    [
        ({"x": 3}, TypeError, "'x' must be a list or a distribution"),
        ({"x": "abc"}, TypeError, "Wrap a single value"),
        ({"x": {1, 2}}, TypeError, "'x' must be a list"),
        ({"x": []}, ValueError, "'x' is empty"),
        ({"x": stats.uniform(0, -1)}, ValueError, "distribution of 'x'"),
        ({"x": range(10**30)}, ValueError, "'x' is too long"),
        ({f"x{i}": [0, 1] for i in range(1001)}, ValueError, "1001 parameters, and the limit"),
        ({3: [1]}, TypeError, "must be names"),
        ([], ValueError, "empty list"),
        ([PLANE, "x"], TypeError, "must be a dict"),
        ({"z": [1]}, ValueError, "Invalid parameter 'z'"),
    ],
)
def test_a_bad_space_is_refused(space, error, message):
    with pytest.raises(error, match=message):
        search(space, flat)


class LayerSizes:
    def rvs(self, random_state):
        return tuple(random_state.randint(8, 257, size=random_state.randint(1, 4)).tolist())


@pytest.mark.parametrize("seed", range(2))
def test_tuples_of_near_numbers_count_as_near(seed):
    def loss(model):
        return abs(len(model.kind) - 2) + np.abs(np.resize(model.kind, 2) - [180, 60]).sum() / 250

    found = tried(search({"kind": LayerSizes()}, loss, n_iter=30, random_state=seed), "kind")
    # Of random draws, one in twenty is so good.
    assert np.mean([loss(Model(kind=kind)) < 0.25 for kind in found[15:]]) > 0.2


def test_numbers_beside_none_count_as_near():
    depths = [None, *range(300)]
    fitted = search({"kind": depths}, lambda model: abs((model.kind or 999) - 111), n_iter=20)
    assert abs(fitted.best_params_["kind"] - 111) <= 1
