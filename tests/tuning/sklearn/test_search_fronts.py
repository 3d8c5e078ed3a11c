"""A search with several entries in `search_metric`."""

import time

import numpy as np
import pytest
from sklearn.exceptions import FitFailedWarning
from support.tuning import X, Y, search, tried

import skde


def two_targets(model, X, y):
    """The best trade-offs lie on the line from (-1, 1) to (1, 1)."""
    off = (model.y - 1) ** 2
    return {"left": -((model.x + 1) ** 2) - off, "right": -((model.x - 1) ** 2) - off}


def front_search(**options):
    both = {"scoring": two_targets, "search_metric": ["left", "right"], "refit": False}
    return search(**both | options)


def undominated(*scores):
    rows = np.transpose(scores)
    beaten = [((rows >= row).all(axis=1) & (rows > row).any(axis=1)).any() for row in rows]
    return list(np.flatnonzero(~np.array(beaten) & ~np.isnan(rows).any(axis=1)))


def expected_front(fitted):
    return undominated(fitted.cv_results_["mean_test_left"], fitted.cv_results_["mean_test_right"])


@pytest.mark.parametrize("strategy", skde.strategies.names())
def test_every_strategy_gives_the_rows_that_no_other_dominates(strategy):
    fitted = front_search(n_iter=24, strategy=strategy)
    assert len(fitted.cv_results_["params"]) == 24
    assert list(fitted.pareto_indices_) == expected_front(fitted)
    assert not hasattr(fitted, "best_index_")


@pytest.mark.parametrize(("strategy", "n_iter"), [("auto", 40), ("jade", 200)])
def test_the_search_spreads_along_the_front(strategy, n_iter):
    fitted = front_search(n_iter=n_iter, strategy=strategy)
    x, y = (np.take(tried(fitted, name), fitted.pareto_indices_) for name in "xy")
    assert np.histogram(x[abs(y - 1) < 0.4], bins=3, range=(-1, 1))[0].min() >= 2


def test_refit_is_the_hosts():
    by_name = front_search(refit="right")
    assert by_name.best_score_ == by_name.cv_results_["mean_test_right"].max()
    by_rule = front_search(refit=lambda results: np.flatnonzero(results["pareto"])[-1])
    assert by_rule.best_index_ == by_rule.pareto_indices_[-1]
    assert by_rule.best_estimator_.x == by_rule.best_params_["x"]


@pytest.mark.parametrize("name", ["fit_time", "score_time"])
def test_times_are_minimized_beside_a_single_metric(name):
    def slow(model, *data):
        time.sleep(0.01 * model.x)
        return model.x

    options = {"loss": lambda m: -slow(m)} if name == "fit_time" else {"scoring": slow}
    fitted = search({"x": [0, 1, 2]}, search_metric=["score", name], **options)
    results = fitted.cv_results_
    front = undominated(results["mean_test_score"], -results[f"mean_{name}"])
    assert list(fitted.pareto_indices_) == front
    assert fitted.best_params_ == {"x": 2}


def test_a_single_metric_may_go_by_its_name():
    fitted = search(scoring="r2", search_metric=("r2", "score_time"))
    assert fitted.cv_results_["mean_score_time"].argmin() in fitted.pareto_indices_


def test_a_list_of_one_gives_the_best_rows():
    fitted = front_search(search_metric=["right"])
    assert list(fitted.pareto_indices_) == [fitted.cv_results_["mean_test_right"].argmax()]


def test_failures_are_off_the_front_whatever_their_error_score():
    with pytest.warns(FitFailedWarning):
        fitted = front_search(loss=lambda model: 1 / (model.x > 0), n_iter=16, error_score=99)
    assert min(np.take(tried(fitted, "x"), fitted.pareto_indices_)) > 0


def test_patience_counts_candidates_that_do_not_join_the_front():
    def coarse(model, X, y):
        return {name: round(value / 9) for name, value in two_targets(model, X, y).items()}

    fitted = front_search(scoring=coarse, n_iter=45, patience=6)
    assert fitted.stop_reason_ == "patience"
    assert len(fitted.cv_results_["params"]) < 45


def test_an_interrupted_search_has_the_front_so_far():
    fitted = front_search()
    left = list(range(6))
    fitted.set_params(estimator__loss=lambda model: left.pop())
    with pytest.raises(IndexError):
        fitted.set_params(error_score="raise").fit(X, Y)
    assert len(fitted.cv_results_["params"]) == 6
    assert list(fitted.pareto_indices_) == expected_front(fitted)


@pytest.mark.parametrize(
    ("search_metric", "message"),
    [([], "one or more"), (["left", "left"], "distinct"), (["left", "up"], "names 'up'")],
)
def test_a_bad_list_is_refused(search_metric, message):
    with pytest.raises(ValueError, match=message):
        front_search(search_metric=search_metric)
