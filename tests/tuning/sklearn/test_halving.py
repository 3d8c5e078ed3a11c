"""`HalvingDESearchCV` stands wherever `HalvingRandomSearchCV` does, and learns between rounds."""

import inspect
import itertools

import numpy as np
import pytest
from scipy.stats import randint, uniform
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import FitFailedWarning
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, HalvingRandomSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.utils.estimator_checks import check_estimator
from support.tuning import ONE_FOLD, PLANE, Model, bowl, count_distinct

import skde
from skde import HalvingDESearchCV

X, Y = np.arange(200.0).reshape(-1, 1), (np.arange(200) % 20 == 0).astype(int)
BY_PARAMETER = {"resource": "kind", "max_resources": 27, "cv": ONE_FOLD}


class Spy(ClassifierMixin, BaseEstimator):
    """Notes the rows of each fit."""

    def __init__(self, x=0.0, y=0.0, kind=None):
        self.x, self.y, self.kind = x, y, kind

    def fit(self, X, y, sample_weight=None):
        Spy.seen.append((X[:, 0].astype(int), sample_weight))
        self.classes_ = np.unique(y)
        return self

    def score(self, X, y, sample_weight=None):
        return -bowl(self)


@pytest.fixture(autouse=True)
def seen():
    Spy.seen = []
    return Spy.seen


def halve(space=PLANE, loss=bowl, **options):
    options = BY_PARAMETER | {"random_state": 0} | options
    return HalvingDESearchCV(Model(loss), space, **options).fit(X, Y)


def test_every_argument_of_the_host_has_the_same_place_and_default():
    theirs = list(inspect.signature(HalvingRandomSearchCV).parameters.values())
    ours = list(inspect.signature(HalvingDESearchCV).parameters.values())[: len(theirs)]
    described = [[(p.name, p.kind, repr(p.default)) for p in each] for each in (ours, theirs)]
    assert described[0] == described[1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"factor": 1.5, "min_resources": 30},
        {"n_candidates": 10, "min_resources": "exhaust", "return_train_score": False},
        {"n_candidates": 20, "min_resources": 50, "aggressive_elimination": True},
        {"n_candidates": 2, "max_resources": 100, "refit": False},
        {"resource": "kind", "max_resources": 10},
        {"param_distributions": {"x": [1, 2, 3], "y": [1, 5]}, "n_candidates": 6},
    ],
    ids=str,
)
def test_the_rounds_the_fields_and_the_report_are_the_hosts(options, seen, capsys):
    options = {"param_distributions": PLANE, "cv": 2, "random_state": 0, "verbose": 1} | options
    runs = []
    for kind in (HalvingDESearchCV, HalvingRandomSearchCV):
        seen.clear()
        search = kind(Spy(), **options).fit(X, Y)
        names = {name for name in vars(search) if name.endswith("_") and name[0] != "_"}
        facts = {name: getattr(search, name) for name in names if name[:2] in ("n_", "mi", "ma")}
        facts["columns"] = search.cv_results_.keys() - {"generation", "phase"}
        facts["rounds"] = [list(search.cv_results_[name]) for name in ("iter", "n_resources")]
        sizes = [len(rows) for rows, _ in seen]
        runs.append(
            (names - {"all_cv_results_", "params_on_bounds_"}, facts, sizes, capsys.readouterr())
        )
    assert runs[0] == runs[1]


@pytest.mark.parametrize(
    ("model", "space"), [(GaussianNB(), {"var_smoothing": [1e-9, 1e-8]}), (Ridge(), {"alpha": [1]})]
)
@pytest.mark.filterwarnings("ignore")
def test_it_passes_the_estimator_checks(model, space):
    search = HalvingDESearchCV(model, space, cv=2, random_state=0, return_train_score=False)
    results = check_estimator(search, on_fail=None, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40
    failed = {result["check_name"] for result in results if result["status"] == "failed"}
    assert failed <= {"check_supervised_y_2d"}  # which all of scikit-learn's own searches fail


@pytest.mark.parametrize("strategy", skde.strategies.names())
def test_every_strategy_fills_the_rounds_and_promotes_the_best(strategy):
    search = halve(strategy=strategy)
    table = search.all_cv_results_
    assert search.n_candidates_ == [27, 9, 3, 1]
    assert count_distinct(table["params"]) == 40
    assert list(table["param_kind"]) == list(table["n_resources"])
    assert search.best_score_ == table["mean_test_score"].max()
    assert search.best_estimator_.kind == 27


def test_the_best_candidate_is_that_of_the_last_round():
    search = halve(loss=lambda model: bowl(model) + model.kind, n_candidates=30, max_resources=9)
    last = search.all_cv_results_["mean_test_score"][-4:]
    assert search.best_score_ == last.max() <= -9
    assert search.cv_results_["params"][search.best_index_] == search.best_params_


def test_later_rounds_follow_an_optimum_that_moves_with_the_resources():
    def loss(model):
        return (model.x - np.log(model.kind)) ** 2 + model.y**2

    search = halve(n_candidates=81, loss=loss)
    table = search.all_cv_results_
    assert search.best_score_ > -4  # the first round's optimum scores -10.9
    for index, promoted in ((1, 18), (2, 6), (3, 3)):
        phases = list(table["phase"][table["iter"] == index])
        assert phases == ["promoted"] * promoted + ["screen"] * (len(phases) - promoted)


def test_near_copies_of_a_better_candidate_are_not_promoted():
    given = [{"x": x, "y": 1} for x in (1, 1.1, 1.2, 1.3, 4, -2.5, -5, 0.9, 0.8)]
    table = halve(initial_params=given, max_resources=9).all_cv_results_
    assert list(table["param_x"][table["iter"] == 1]) == [1, 4, -2.5]


def test_subsamples_are_nested_and_have_every_class(seen):
    groups, weights = np.arange(200) // 50, X[:, 0] + 1
    search = HalvingDESearchCV(Spy(), PLANE, cv=GroupKFold(2), n_candidates=9, refit=False)
    search.fit(X, Y, groups=groups, sample_weight=weights)
    first_fold = [rows for rows, _ in seen[::2]]
    assert [len(rows) for rows in first_fold] == [4] * 9 + [12] * 3 + [36]
    assert all(set(rows) <= set(later) for rows, later in itertools.pairwise(first_fold))
    assert all(set(Y[rows]) == {0, 1} for rows, _ in seen)
    assert all(len(set(groups[rows])) <= 2 for rows, _ in seen)
    assert all(list(given) == list(weights[rows]) for rows, given in seen)


def test_a_small_space_is_not_repeated_within_a_round():
    search = halve({"x": randint(0, 4)})
    assert search.n_candidates_ == [4, 4, 3, 1]
    assert search.best_params_ == {"x": 1, "kind": 27}


def test_initial_params_join_the_first_round():
    search = halve({"x": uniform(5, 5)}, initial_params={"x": 1, "y": 1})
    assert search.best_params_ == {"x": 1, "y": 1, "kind": 27}


def test_a_first_round_that_fails_altogether_does_not_end_the_search():
    with pytest.warns(FitFailedWarning, match="27 fits failed"):
        search = halve(loss=lambda model: bowl(model) / (model.kind > 1))
    assert np.isfinite(search.best_score_)


def test_an_interrupted_search_keeps_its_finished_candidates():
    search = HalvingDESearchCV(Model(lambda m: 1 / (m.kind < 9)), PLANE, **BY_PARAMETER)
    with pytest.raises(ZeroDivisionError):
        search.set_params(error_score="raise").fit(X, Y)
    assert search.n_candidates_ == [27, 9]
    assert search.best_params_["kind"] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resource": "depth"}, "not supported by estimator"),
        ({"resource": "x"}, "part of the searched"),
        ({"max_resources": "auto"}, "resource can only be"),
        ({"min_resources": "exhaust"}, "both set to 'exhaust'"),
        ({"min_resources": 28}, "greater than max_resources_"),
        ({"resource": "n_samples", "max_resources": 900}, "only 200 samples"),
        ({"factor": 1}, "factor"),
        ({"scoring": ["r2"]}, "scoring"),
        ({"scoring": lambda model, X, y: {"a": 1}}, "one metric"),
        ({"n_candidates": 1, "initial_params": [{}, {}]}, "2 entries, but n_candidates is 1"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        halve(**options)


def test_a_small_predefined_test_fold_still_gives_scores():
    from sklearn.datasets import make_regression
    from sklearn.linear_model import Ridge
    from sklearn.model_selection import PredefinedSplit

    X, y = make_regression(2000, 5, random_state=0)
    cv = PredefinedSplit(np.where(np.arange(2000) < 40, 0, -1))
    space = {"alpha": np.logspace(-3, 3, 30)}
    search = HalvingDESearchCV(Ridge(), space, cv=cv, min_resources=20, n_candidates=9)
    assert np.isfinite(search.fit(X, y).all_cv_results_["mean_test_score"]).all()
