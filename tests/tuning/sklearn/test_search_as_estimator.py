"""`DESearchCV` stands wherever `RandomizedSearchCV` does."""

import inspect
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy.stats import loguniform
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import make_scorer, mean_squared_error
from sklearn.model_selection import (
    GroupKFold,
    HalvingRandomSearchCV,
    KFold,
    RandomizedSearchCV,
    cross_val_score,
)
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import check_estimator

from skde import DESearchCV, HalvingDESearchCV

X, Y = load_iris(return_X_y=True)
GROUPS = np.arange(len(Y)) % 5
WEIGHTS = np.linspace(0.1, 3, len(Y))
ALPHAS = {"alpha": [0.01, 1.0, 30.0, 1000.0]}
FOLDS = KFold(3, shuffle=True, random_state=0)
METRICS = {"r2": "r2", "error": "neg_mean_absolute_error"}


def assert_same_as_random_search(model, fit_params=None, **options):
    """Both searches exhaust a small grid, so all but the order and the times must agree."""
    ours, theirs = (
        kind(model, ALPHAS, **{"n_iter": 4, "cv": FOLDS, "random_state": 0, **options})
        for kind in (DESearchCV, RandomizedSearchCV)
    )
    tables = []
    for search in (ours, theirs):
        table = pd.DataFrame(search.fit(X, Y, **(fit_params or {})).cv_results_)
        table = table.drop(columns=table.filter(like="_time").columns)
        tables.append(table.sort_values("param_alpha", ignore_index=True))
    pd.testing.assert_frame_equal(tables[0].drop(columns=["generation", "phase"]), tables[1])
    fitted = [
        {name for name in dir(s) if name.endswith("_") and hasattr(s, name)} for s in (ours, theirs)
    ]
    assert {name for name in fitted[0] ^ fitted[1] if not name.startswith("_")} == {
        "stop_reason_",
        "params_on_bounds_",
    }
    for name in ("best_params_", "best_score_", "multimetric_", "n_splits_"):
        assert getattr(ours, name, None) == getattr(theirs, name, None)


def two_scores(model, X, y):
    return {"r2": model.score(X, y), "size": -abs(model.coef_).sum()}


def test_every_argument_of_random_search_has_the_same_place_and_default():
    theirs = list(inspect.signature(RandomizedSearchCV).parameters.values())
    ours = list(inspect.signature(DESearchCV).parameters.values())[: len(theirs)]
    described = [[(p.name, p.kind, repr(p.default)) for p in each] for each in (ours, theirs)]
    assert described[0] == described[1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"return_train_score": True},
        {"refit": False},
        {"refit": lambda results: results["mean_test_score"].argmin()},
        {"scoring": METRICS, "refit": "error", "return_train_score": True},
        {"scoring": METRICS, "refit": False},
        {"scoring": ["r2", "explained_variance"], "refit": lambda r: r["mean_test_r2"].argmin()},
        {"scoring": two_scores, "refit": "size"},
    ],
)
def test_results_match_those_of_random_search(options):
    assert_same_as_random_search(Ridge(), **options)


@pytest.mark.filterwarnings("ignore:The scoring .* does not support sample_weight")
def test_groups_and_weights_without_routing():
    params = {"groups": GROUPS, "sample_weight": WEIGHTS}
    assert_same_as_random_search(Ridge(), params, cv=GroupKFold(3))


def test_metadata_routing():
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_scorer(mean_squared_error, greater_is_better=False)
        assert_same_as_random_search(
            Ridge().set_fit_request(sample_weight="fitting"),
            {"groups": GROUPS, "fitting": WEIGHTS, "scoring": WEIGHTS[::-1]},
            cv=GroupKFold(3),
            scoring=scorer.set_score_request(sample_weight="scoring"),
        )


@pytest.mark.parametrize(
    ("model", "space"),
    [(LogisticRegression(), {"C": [0.1, 1.0]}), (Ridge(), {"alpha": [0.1, 1.0]})],
)
def test_it_passes_every_estimator_check_that_random_search_passes(model, space):
    def failures(kind):
        search = kind(model, space, n_iter=2, cv=2, random_state=0, error_score="raise")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = check_estimator(search, on_fail=None, on_skip=None)
        assert sum(result["status"] == "passed" for result in results) > 40
        return {result["check_name"] for result in results if result["status"] == "failed"}

    ours = failures(DESearchCV)
    assert not ours or ours <= failures(RandomizedSearchCV)


def test_nested_cross_validation_sees_a_classifier():
    search = DESearchCV(SVC(), {"C": loguniform(0.1, 100)}, n_iter=4, cv=2, random_state=0)
    assert is_classifier(search)
    assert is_regressor(DESearchCV(Ridge(), ALPHAS))
    assert cross_val_score(search, X, Y, cv=3).min() > 0.85


def test_a_pipeline_with_a_choice_of_model_on_a_data_frame():
    frame, labels = load_iris(return_X_y=True, as_frame=True)
    tree = DecisionTreeClassifier(random_state=0)
    spaces = [
        {"model": [tree], "model__max_depth": [1, 2, 3]},
        {"model": [GaussianNB()], "scale": [StandardScaler(), "passthrough"]},
    ]
    pipeline = Pipeline([("scale", StandardScaler()), ("model", SVC())])
    search = DESearchCV(pipeline, spaces, cv=3, random_state=0).fit(frame, labels)
    assert len(pd.DataFrame(search.cv_results_)) == 5
    assert list(search.feature_names_in_) == list(frame.columns)
    assert search.score(frame, labels) > 0.9
    assert search.predict_proba(frame).shape == (150, 3)
    assert tree.max_depth is None
    assert not hasattr(tree, "tree_")


def test_an_unsupervised_model():
    search = DESearchCV(KMeans(n_init=1, random_state=0), {"n_clusters": [1, 3]}, cv=FOLDS).fit(X)
    assert search.best_params_ == {"n_clusters": 3}


def test_clones_pickles_and_refits_give_the_same_search():
    search = DESearchCV(
        Ridge(),
        {"alpha": loguniform(1e-3, 1e3)},
        n_iter=8,
        cv=FOLDS,
        strategy="ede",
        random_state=1,
    )
    first = search.fit(X, Y).cv_results_["params"]
    loaded = pickle.loads(pickle.dumps(search))
    np.testing.assert_array_equal(loaded.predict(X), search.predict(X))
    assert loaded.fit(X, Y).cv_results_["params"] == first
    assert clone(search).fit(X, Y).cv_results_["params"] == first
    assert search.set_params(random_state=2).fit(X, Y).cv_results_["params"] != first


@pytest.mark.parametrize("random_state", [None, np.random.RandomState(0)])
def test_all_candidates_meet_the_same_folds(random_state):
    folds = KFold(3, shuffle=True, random_state=random_state)
    ignored = {"max_iter": range(100, 200)}
    results = DESearchCV(Ridge(), ignored, n_iter=8, cv=folds).fit(X, Y).cv_results_
    assert len(set(results["generation"])) > 1
    assert len(set(results["split0_test_score"])) == 1


def test_folds_from_a_generator():
    search = DESearchCV(Ridge(), ALPHAS, cv=FOLDS.split(X)).fit(X, Y)
    assert search.best_score_ == DESearchCV(Ridge(), ALPHAS, cv=FOLDS).fit(X, Y).best_score_


@pytest.mark.skipif(not hasattr(DESearchCV, "set_callbacks"), reason="needs scikit-learn 1.9")
def test_callbacks_see_every_fit():
    from sklearn.callback import FitCallback

    class Recorder(FitCallback):
        def __init__(self):
            self.begun, self.ended = [], []

        def setup(self, estimator, context):
            self.open = True

        def teardown(self, estimator, context):
            self.open = False

        def on_fit_task_begin(self, estimator, context):
            self.begun.append(context.task_name)

        def on_fit_task_end(self, estimator, context):
            self.ended.append(context.task_name)

    recorder = Recorder()
    DESearchCV(Ridge(), ALPHAS, n_iter=4, cv=FOLDS).set_callbacks(recorder).fit(X, Y)
    assert recorder.begun[:3] == ["fit", "search", "batch"]
    assert recorder.begun.count("candidate-split-evaluation") == 12
    assert sorted(recorder.begun) == sorted(recorder.ended)
    assert not recorder.open


@pytest.mark.parametrize(
    ("ours", "host"),
    [(DESearchCV, RandomizedSearchCV), (HalvingDESearchCV, HalvingRandomSearchCV)],
)
def test_a_tool_that_wraps_the_fit_of_the_hosts_search_sees_ours(ours, host, monkeypatch):
    seen, original = [], host.fit

    def watched(self, *args, **params):
        fitted = original(self, *args, **params)
        seen.append((isinstance(self, host), self.best_params_, self.best_estimator_.alpha))
        return fitted

    monkeypatch.setattr(host, "fit", watched, raising=False)
    best = ours(Ridge(), ALPHAS, cv=FOLDS, random_state=0).fit(X, Y).best_params_
    assert seen == [(True, best, best["alpha"])]
