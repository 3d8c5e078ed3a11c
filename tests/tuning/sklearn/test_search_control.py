"""How `DESearchCV` searches, stops and fails."""

import itertools
import re
import time
import warnings

import numpy as np
import pytest
from scipy.stats import uniform
from sklearn.exceptions import FitFailedWarning, NotFittedError
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import RandomizedSearchCV
from support.tuning import (
    PHASES,
    PLANE,
    Creep,
    Model,
    X,
    Y,
    assert_creeps,
    bowl,
    count_distinct,
    make_search,
    search,
    tried,
)

import skde


def fails_on_the_left(model):
    if model.x < 0:
        raise ArithmeticError("too far left")
    return bowl(model)


def raising_at(call, error):
    calls = itertools.count(1)

    def loss(model):
        if next(calls) == call:
            raise error
        return bowl(model)

    return loss


def opposed_scores(model, X, y):
    return {"left": -model.x, "right": model.x}


def test_auto_gets_far_closer_than_random_draws_could():
    # The best of 40 random points misses by about 0.8 on average.
    assert search(n_iter=40).best_score_ > -1e-3


def test_auto_as_a_settings_object_is_the_screened_search():
    fitted = search(n_iter=20, strategy=skde.strategies.Auto())
    assert fitted.cv_results_["params"] == search(n_iter=20).cv_results_["params"]
    assert list(fitted.cv_results_["phase"]) == ["start"] * 8 + ["screen"] * 12


@pytest.mark.parametrize(
    "shape", [lambda v: 1e-9 * v, lambda v: 1e6 + v, lambda v: 1e300 * (v / 99)]
)
def test_the_scale_of_the_score_does_not_matter(shape):
    with np.errstate(over="ignore"):  # scikit-learn's own deviations
        best = search(loss=lambda model: shape(bowl(model)), n_iter=35).best_estimator_
    assert bowl(best) < 0.01


def test_numpy_may_be_set_to_raise():
    with np.errstate(all="raise"):
        assert search(n_iter=60).best_score_ > -1e-3


def test_a_few_diverged_fits_do_not_blind_the_search():
    fitted = search(loss=lambda model: 1e30 if model.x < -2 else bowl(model), n_iter=40)
    assert fitted.best_score_ > -0.01


@pytest.mark.parametrize("strategy", skde.strategies.names())
def test_every_strategy_spends_exactly_the_budget(strategy):
    results = search(n_iter=23, strategy=strategy).cv_results_
    assert len(results["params"]) == count_distinct(results["params"]) == 23
    assert results["generation"][0] == 0 < results["generation"][-1]
    assert (np.diff(results["generation"]) >= 0).all()


@pytest.mark.parametrize("strategy", PHASES)
def test_a_variant_runs_all_its_phases(strategy):
    fitted = search(loss=lambda m: bowl(m) + np.sin(50 * m.x), n_iter=150, strategy=strategy)
    assert set(fitted.cv_results_["phase"]) == PHASES[strategy]


def test_ede_starts_from_opposite_points():
    fitted = search(n_iter=25, strategy="ede")
    np.testing.assert_allclose(tried(fitted, "x")[:5], np.negative(tried(fitted, "x")[5:10]))


def test_a_users_strategy_gets_the_points_that_it_asks_for():
    fitted = search(n_iter=20, strategy=Creep())
    points, results = list(zip(tried(fitted, "x"), tried(fitted, "y"))), fitted.cv_results_
    assert_creeps(points, -results["mean_test_score"], results["phase"])


def test_batch_size_sets_the_generations_of_auto_and_leaves_a_variant_alone():
    generations = search(n_iter=27, batch_size=5).cv_results_["generation"]
    assert list(np.bincount(generations)) == [10, 5, 5, 5, 2]
    runs = [tried(search(n_iter=25, strategy="jde", batch_size=size), "x") for size in (None, 2)]
    assert runs[0] == runs[1]


def test_n_startup_trials_and_population_size():
    assert list(search(n_iter=16, n_startup_trials=12).cv_results_["phase"]).count("start") == 12
    generations = search(n_iter=21, strategy="jde", population_size=7).cv_results_["generation"]
    assert list(np.bincount(generations)) == [7, 7, 7]


def test_settings_of_auto_that_tuning_ignores_give_one_warning():
    with pytest.warns(UserWarning, match="ignored: model") as caught:
        search(strategy=skde.strategies.Auto(model=False))
    assert len(caught) == 1


def test_patience():
    fitted = search(loss=lambda model: round(bowl(model)), n_iter=49, patience=12)
    assert fitted.stop_reason_ == "patience"
    assert len(fitted.cv_results_["params"]) == fitted.best_index_ + 1 + 12


def test_max_time():
    fitted = search(loss=lambda model: time.sleep(0.02) or 0, n_iter=1000, max_time=0.1)
    assert fitted.stop_reason_ == "max_time"
    assert 1 <= len(fitted.cv_results_["params"]) <= 5
    assert hasattr(fitted, "best_estimator_")


@pytest.mark.parametrize("strategy", ["auto", "nmside"])
def test_initial_params_come_first_exactly_as_given(strategy):
    given = [{"x": 1.0, "y": 1.0}, {"x": 99}, {}, {"kind": "not searched"}]
    fitted = search(n_iter=16, initial_params=given, strategy=strategy)
    assert fitted.cv_results_["params"][:4] == given
    assert len(fitted.cv_results_["params"]) == 16
    assert fitted.best_index_ == 0
    assert all(-5 <= params["x"] <= 5 for params in fitted.cv_results_["params"][4:])


def test_the_search_builds_on_initial_params():
    def needle(model):
        return min(1, (model.x - 1) ** 2 * 25)

    given = {"x": 1.15}
    fitted = search(
        {"x": uniform(-500, 1000)}, needle, strategy=Creep(step=1e-4), initial_params=given
    )
    assert fitted.best_score_ > fitted.cv_results_["mean_test_score"][0] > -1


def test_initial_params_are_not_evaluated_again():
    spaces = [{"kind": [Ridge()], "x": np.array([1, 2])}, {"kind": [Lasso()], "x": [2, 3]}]
    fitted = search(spaces, initial_params={"kind": Lasso(), "x": 2.0})
    assert len(fitted.cv_results_["params"]) == 4


@pytest.mark.parametrize(
    ("options", "direction"),
    [
        ({"refit": "right"}, 1),
        ({"refit": False}, -1),
        ({"refit": False, "search_metric": "right"}, 1),
        ({"refit": "right", "search_metric": "left"}, -1),
    ],
)
def test_which_of_several_metrics_guides_the_search(options, direction):
    fitted = search(n_iter=20, scoring=opposed_scores, **options)
    assert direction * np.median(tried(fitted, "x")[10:]) > 4


def test_progress_is_shown_only_on_request(capsys):
    search()
    assert capsys.readouterr() == ("", "")
    search(progress=True)
    assert "10/10" in capsys.readouterr().err


@pytest.mark.parametrize("verbose", [1, 2, 10])
@pytest.mark.parametrize(("size", "n_iter"), [(100, 12), (5, 12)])
def test_verbose_reports_as_the_host_does(capsys, verbose, size, n_iter):
    def report(kind, n_iter):
        kind(Model(), {"x": range(size)}, n_iter=n_iter, cv=2, verbose=verbose).fit(X, Y)
        return [
            re.sub(r" (START|END) .*", "", line) for line in capsys.readouterr().out.split("\n")
        ]

    assert report(skde.DESearchCV, n_iter) == report(RandomizedSearchCV, min(size, n_iter))


@pytest.mark.parametrize("strategy", ["auto", "jade"])
def test_failed_candidates_rank_last_with_one_warning(strategy):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted = search(loss=fails_on_the_left, n_iter=40, strategy=strategy)
    results, failed = fitted.cv_results_, np.less(tried(fitted, "x"), 0)
    assert [warning.category for warning in caught] == [FitFailedWarning]
    assert f"{failed.sum()} fits failed out of a total of 40" in str(caught[0].message)
    assert "too far left" in str(caught[0].message)
    np.testing.assert_array_equal(np.isnan(results["mean_test_score"]), failed)
    assert results["rank_test_score"][failed].min() > results["rank_test_score"][~failed].max()
    assert strategy != "auto" or failed[20:].mean() < 0.3


@pytest.mark.parametrize("scoring", [None, opposed_scores])
def test_a_whole_batch_may_fail(scoring):
    options = {"scoring": scoring, "refit": False, "return_train_score": True, "error_score": -99}
    with pytest.warns(FitFailedWarning, match="too far left"):
        results = search(
            loss=fails_on_the_left, initial_params=[{"x": -1}, {"x": -2}], **options
        ).cv_results_
    assert len(results["params"]) == 10
    for column in [name for name in results if name.startswith(("mean_test", "mean_train"))]:
        assert list(results[column][:2]) == [-99, -99]


@pytest.mark.parametrize("given", [[{"x": -1}, {"x": 1}], [{"x": 1}, {"x": -1}]])
def test_a_failure_may_come_first_or_later(given):
    with pytest.warns(FitFailedWarning):
        results = search(loss=fails_on_the_left, initial_params=given).cv_results_
    assert list(np.isnan(results["mean_test_score"][:2])) == [each["x"] < 0 for each in given]
    assert "mean_train_score" not in results


@pytest.mark.parametrize("search_metric", [None, "one"])
def test_a_scoring_function_with_several_metrics_may_fail(search_metric):
    def scores(model, X, y):
        return {"one": -fails_on_the_left(model), "other": 0}

    with pytest.warns(UserWarning, match="Scoring failed|non-finite"):
        fitted = search(
            scoring=scores, refit="one", initial_params={"x": -1}, search_metric=search_metric
        )
    assert np.isnan(fitted.cv_results_["mean_test_other"][0])
    assert fitted.best_params_["x"] > 0


def test_a_high_error_score_does_not_attract_the_search():
    with pytest.warns(FitFailedWarning):
        fitted = search(loss=fails_on_the_left, n_iter=30, error_score=0, refit=False)
    assert np.median(tried(fitted, "x")[15:]) > 0


def test_it_is_an_error_if_all_fits_fail():
    with pytest.raises(ValueError, match=r"(?s)All the 12 fits failed.*too far left"):
        search({"x": uniform(-5, 4)}, fails_on_the_left, n_iter=12)


def test_scores_that_are_not_finite_give_one_warning():
    with pytest.warns(UserWarning, match="non-finite") as caught:
        fitted = search(loss=lambda m: np.nan if m.x < 0 else bowl(m), n_iter=30)
    assert len(caught) == 1
    assert fitted.best_score_ > -0.1


@pytest.mark.parametrize("error", [KeyboardInterrupt(), ArithmeticError("late")])
@pytest.mark.parametrize("finished", [4, 14])
def test_an_interrupted_search_keeps_its_finished_candidates(error, finished):
    whole = search(n_iter=20, error_score="raise")
    scores = whole.cv_results_["mean_test_score"][:finished]
    whole.set_params(estimator__loss=raising_at(finished + 1, error))
    with pytest.raises(type(error)) as caught:
        whole.fit(X, Y)
    assert caught.value is error
    assert "cv_results_" in error.__notes__[-1]
    np.testing.assert_array_equal(whole.cv_results_["mean_test_score"], scores)
    assert (whole.best_score_, whole.stop_reason_) == (scores.max(), "interrupted")
    assert whole.best_params_ == whole.cv_results_["params"][scores.argmax()]
    with pytest.raises(NotFittedError):  # the model of the earlier fit is gone
        whole.predict(X)


def test_an_interrupted_refit_keeps_the_results():
    interrupted = make_search(loss=raising_at(11, KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        interrupted.fit(X, Y)
    assert interrupted.best_score_ == interrupted.cv_results_["mean_test_score"].max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_iter": 0}, "n_iter"),
        ({"batch_size": 0}, "batch_size"),
        ({"population_size": 2, "strategy": "mde"}, "population_size"),
        ({"n_startup_trials": -1}, "n_startup_trials"),
        ({"max_time": -1}, "max_time"),
        ({"patience": 1.5}, "patience"),
        ({"strategy": "nmsid"}, "did you mean nmside"),
        ({"initial_params": [3]}, "initial_params must be a dict"),
        ({"initial_params": [{}] * 11}, "11 entries, but n_iter is 10"),
        ({"search_metric": "r2"}, "only one metric"),
        ({"scoring": ["r2"], "refit": False, "search_metric": "f1"}, r"metrics are \['r2'\]"),
    ],
)
def test_bad_arguments_are_refused_before_any_fit(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        search(PLANE, raising_at(1, SystemError()), error_score="raise", **options)


def test_a_scoring_function_with_several_metrics_needs_refit_at_once():
    with pytest.raises(ValueError, match="refit must be set to a scorer key"):
        search(loss=raising_at(2, SystemError()), scoring=opposed_scores, error_score="raise")
