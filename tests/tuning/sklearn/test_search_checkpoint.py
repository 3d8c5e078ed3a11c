"""A search with a checkpoint fits no finished candidate again, and serves no other search."""

import json
import multiprocessing
import os
import shutil
import signal
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import sparse
from scipy.stats import loguniform, randint, uniform
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import Lasso, Ridge
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import KFold, cross_val_score
from sklearn.tree import ExtraTreeClassifier
from support.longruns import is_rechecking
from support.tuning import ONE_FOLD, PLANE, Model, X, Y, count_distinct

import skde
from skde import HalvingDESearchCV

SAMPLE = Path(__file__).parents[2] / "samples" / "search-1.ckpt"


class Counted(Model):
    """Notes its fits, and calls `hook` with their number before each."""

    def fit(self, X, y, sample_weight=None):
        if is_rechecking():
            return super().fit(X, y)
        Counted.hook(len(Counted.fitted))
        super().fit(X, y)
        Counted.fitted.append((self.x, self.y))
        return self

    def score(self, X, y, sample_weight=None):
        return super().score(X, y)


class Steps:
    def rvs(self, random_state):
        return random_state.normal()


@pytest.fixture(autouse=True)
def fitted():
    Counted.fitted, Counted.hook = [], bool
    return Counted.fitted


def make(path, space=PLANE, estimator=None, **options):
    options = {"cv": ONE_FOLD, "random_state": 0, "refit": False} | options
    return skde.DESearchCV(estimator or Counted(), space, checkpoint=path, **options)


def interrupt(search, after):
    def hook(count):
        if count == after:
            raise KeyboardInterrupt

    Counted.hook = hook
    with pytest.raises(KeyboardInterrupt):
        search.fit(X, Y)
    Counted.hook = bool


def outcome(search):
    names = ("params", "generation", "phase", "mean_test_score")
    return [list(search.cv_results_[name]) for name in names]


def left_fails(model):
    if model.x < 0:
        raise ArithmeticError("too far left")
    return model.x


@pytest.mark.parametrize("after", [1, 13])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"batch_size": 5},
        {"strategy": "ede"},
        {"initial_params": [{"x": 99}, {}], "space": [PLANE, {"kind": [Ridge(), Lasso()]}]},
    ],
    ids=["auto", "batches", "named", "given"],
)
def test_a_resumed_search_is_the_uninterrupted_one(path, fitted, options, after):
    interrupt(make(path, n_iter=18, **options), after)
    resumed = make(path, n_iter=18, **options).fit(X, Y)
    assert len(fitted) == 18
    assert outcome(resumed) == outcome(make(None, n_iter=18, **options).fit(X, Y))


@pytest.mark.parametrize("after", [5, 11])
def test_so_is_a_resumed_halving_search(path, fitted, after):
    options = {"resource": "kind", "max_resources": 9, "cv": ONE_FOLD, "random_state": 0}
    halving = partial(HalvingDESearchCV, Counted(), PLANE, refit=False, **options)
    interrupt(halving(checkpoint=path), after)
    resumed = halving(checkpoint=path).fit(X, Y)
    assert len(fitted) == 9 + 3 + 1
    assert outcome(resumed) == outcome(halving().fit(X, Y))
    with pytest.raises(ValueError, match="factor was 3 and is now 2"):
        halving(checkpoint=path, factor=2).fit(X, Y)


@pytest.mark.parametrize("strategy", ["auto", "jade"])
@pytest.mark.parametrize("random_state", [0, None])
def test_n_iter_may_change(path, fitted, strategy, random_state):
    search = make(path, strategy=strategy, random_state=random_state)
    first = search.fit(X, Y).cv_results_["params"]
    assert search.set_params(n_iter=22).fit(X, Y).cv_results_["params"][:10] == first
    assert len(fitted) == count_distinct(search.cv_results_["params"]) == 22
    assert search.set_params(n_iter=6).fit(X, Y).cv_results_["params"] == first[:6]
    assert len(search.set_params(n_iter=22).fit(X, Y).cv_results_["params"]) == len(fitted) == 22


def test_the_draws_of_a_distribution_stay_the_same_under_a_large_n_iter(path):
    search = make(path, {"x": Steps()}, random_state=None)
    first = outcome(search.fit(X, Y))
    assert outcome(search.set_params(n_iter=900, max_time=1e-9).fit(X, Y)) == first


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_killed_process_loses_only_the_candidate_under_way(path, fitted):
    def run():
        Counted.hook = lambda count: count == 7 and os.kill(os.getpid(), signal.SIGKILL)
        make(path).fit(X, Y)

    child = multiprocessing.get_context("fork").Process(target=run, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == -signal.SIGKILL
    assert len(make(path).fit(X, Y).cv_results_["params"]) == 10
    assert len(fitted) == 3


def test_a_finished_search_is_only_refitted_and_keeps_its_whole_table(path, fitted):
    options = {
        "scoring": {"r2": "r2", "own": lambda model, X, y: -model.loss_},
        "search_metric": ["own", "fit_time"],
        "return_train_score": True,
        "refit": "own",
        "cv": KFold(2, shuffle=True),
    }
    first, second = (make(path, **options).fit(X, Y) for _ in range(2))
    pd.testing.assert_frame_equal(pd.DataFrame(first.cv_results_), pd.DataFrame(second.cv_results_))
    assert len(fitted) == 10 * 2 + 2
    assert second.best_estimator_.loss_ == -first.best_score_


def pinball(alpha):
    return make_scorer(mean_pinball_loss, alpha=alpha)


def shifted(shift):
    return lambda model, X, y: shift - model.loss_


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ({}, {"cv": 2}, "cv holds other data"),
        ({}, {"scoring": "r2"}, "scoring was the default and is now 'r2'"),
        ({"scoring": pinball(0.1)}, {"scoring": pinball(0.9)}, r"alpha\) was 0.1"),
        ({"scoring": shifted(1)}, {"scoring": shifted(2)}, "had the score"),
        ({"scoring": lambda m, X, y: m.x}, {"scoring": lambda m, X, y: m.y}, "had the score"),
        ({}, {"space": PLANE | {"y": uniform(-5, 11)}}, r"param_distributions \(y\)"),
        ({"space": {"kind": [Ridge(1)]}}, {"space": {"kind": [Ridge(2)]}}, "alpha"),
        ({}, {"estimator": Counted(kind="other")}, r"estimator \(kind\)"),
        ({}, {"strategy": "ede"}, "strategy was"),
        ({}, {"random_state": 1}, "random_state was 0"),
        ({}, {"return_train_score": True}, "return_train_score"),
        ({}, {"initial_params": {"x": 1}}, "initial_params"),
    ],
)
def test_other_arguments_are_refused_with_the_cause(path, first, second, cause):
    make(path, n_iter=2, **first).fit(X, Y)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        make(path, n_iter=2, **second).fit(X, Y)
    assert path.read_bytes() == content


class Sample:
    def __init__(self, row):
        self.row = row


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        pd.DataFrame,
        sparse.csr_array,
        lambda rows: [str(row) for row in rows],
        lambda rows: [SimpleNamespace(row=row) for row in rows],
        lambda rows: [Sample(row) for row in rows],
        lambda rows: pd.Series([Sample(row) for row in rows]),
    ],
)
def test_data_is_told_apart_in_any_form(path, fitted, form):
    search = make(path, n_iter=2)
    search.fit(form(X), Y).fit(form(X.copy()), list(Y))
    assert len(fitted) == 2
    with pytest.raises(ValueError, match="X holds other data"):
        search.fit(form(np.where(X == 11, 12, X)), Y)
    assert search.stop_reason_ == "n_iter"  # the earlier results are kept


def test_other_targets_and_weights_are_refused(path):
    search = make(path, n_iter=2).fit(X, Y, sample_weight=np.ones(6))
    with pytest.raises(ValueError, match="y holds other data"):
        search.fit(X, 1 - Y, sample_weight=np.ones(6))
    with pytest.raises(ValueError, match="sample_weight holds other data"):
        search.fit(X, Y, sample_weight=np.arange(6))


@pytest.mark.parametrize("halving", [False, True])
def test_changed_code_in_the_estimator_is_refused(path, halving, monkeypatch):
    options = {"resource": "kind", "max_resources": 9, "cv": ONE_FOLD, "checkpoint": path}
    search = HalvingDESearchCV(Counted(), PLANE, **options) if halving else make(path)
    content = search.fit(X, Y) and path.read_bytes()
    monkeypatch.setattr(Counted, "score", lambda model, X, y: -2 * model.loss_)
    with pytest.raises(ValueError, match=r"had the score \S+ on split 0, and now has"):
        search.fit(X, Y)
    assert path.read_bytes() == content


def test_a_change_that_spares_the_best_candidate_is_refused(path):
    best = make(path, scoring=lambda model, X, y: -model.loss_).fit(X, Y).best_score_
    with pytest.raises(ValueError, match="had the score"):
        make(path, scoring=lambda model, X, y: max(-model.loss_, best)).fit(X, Y)


def test_the_check_fits_two_candidates(path):
    def scoring(model, X, y):
        scored.append(model.x)
        return -model.loss_

    scored = []
    make(path, scoring=scoring).fit(X, Y).fit(X, Y)
    assert len(scored) == 10 + 2


@pytest.mark.parametrize("seed", range(4))
def test_a_random_estimator_is_not_refused(path, seed):
    np.random.seed(seed)  # noqa: NPY002
    space, data = {"max_depth": randint(1, 6), "max_features": [1, 2]}, load_iris(return_X_y=True)
    search = make(path, space, ExtraTreeClassifier(), n_iter=6, cv=3).fit(*data)
    assert outcome(search) == outcome(search.fit(*data))


class Tracker:
    """A callback or scorer that keeps a state, as LightGBM's early stopping does."""

    def __init__(self, rate=0.5):
        self.rate, self.seen = rate, []

    def __call__(self, model, X=None, y=None):
        self.seen.append(float(model.x))
        model.loss_ *= self.rate
        return -model.loss_


class Boosted(Counted):
    def fit(self, X, y, callbacks=()):
        super().fit(X, y)
        for callback in callbacks:
            callback(self)
        return self


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("role", ["callbacks", "scoring"])
def test_an_object_that_fitting_changes_may_be_used_again_or_made_afresh(path, fitted, role, refit):
    def fit(tracker, n_iter):
        scoring, params = (tracker, {}) if role == "scoring" else (None, {role: [tracker]})
        make(path, PLANE, Boosted(), n_iter=n_iter, scoring=scoring, refit=refit).fit(
            X, Y, **params
        )

    used = Tracker()
    for n_iter, tracker in enumerate([used, used, used, Tracker()], start=2):
        fit(tracker, n_iter)
    assert len(fitted) == 5 + 4 * refit
    with pytest.raises(ValueError, match="had the score"):
        fit(Tracker(0.9), 5)


def test_arguments_that_change_no_score_are_free(path, fitted):
    make(path).fit(X, Y)
    with parallel_config("threading"):
        make(str(path), batch_size=3, patience=50, refit=True, error_score=-1, n_jobs=2).fit(X, Y)
    assert len(fitted) == 10 + 1


def test_each_fold_of_nested_cross_validation_resumes_its_own_search(path, fitted):
    search = make(path, n_iter=4, cv=2, refit=True).fit(X, Y)
    content = path.read_bytes()
    scores = cross_val_score(search, X, Y, cv=3)
    assert list(scores) == list(cross_val_score(make(None, n_iter=4, cv=2, refit=True), X, Y, cv=3))
    fitted.clear()
    assert list(cross_val_score(search, X, Y, cv=3)) == list(scores)
    clone(search).fit(X, Y)
    assert len(fitted) == 3 + 1  # only the refits
    assert path.read_bytes() == content
    assert len(list(path.with_name("run.ckpt.clones").iterdir())) == 3


def test_a_second_run_is_refused_at_once(path):
    def intrude(count):
        with pytest.raises(BlockingIOError, match="another run"):
            make(path).fit(X, Y)

    Counted.hook = intrude
    assert len(make(path, n_iter=2, error_score="raise").fit(X, Y).cv_results_["params"]) == 2


def test_failures_are_kept_unless_they_should_raise_or_nothing_worked(path):
    search = make(path, estimator=Counted(left_fails))
    Counted.hook = lambda count: 1 / 0
    with pytest.raises(ValueError, match="All the 10 fits failed"):
        search.fit(X, Y)
    for Counted.hook in (bool, pytest.fail):
        with pytest.warns(FitFailedWarning, match="too far left"):
            search.fit(X, Y)
    Counted.hook = bool
    with pytest.raises(ArithmeticError):
        search.set_params(error_score="raise").fit(X, Y)


def test_a_line_that_was_cut_short_is_done_again(path, fitted):
    whole = outcome(make(path).fit(X, Y))
    path.write_bytes(path.read_bytes()[:-20])
    assert outcome(make(path).fit(X, Y)) == outcome(make(path).fit(X, Y)) == whole
    assert len(fitted) == 11


def test_a_full_disk_does_not_end_the_search(path, fitted, monkeypatch):
    def fsync(descriptor):
        if len(fitted) in (3, 4):
            raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.warns(UserWarning, match="No space left"):
        make(path).fit(X, Y)
    make(path).fit(X, Y)
    assert len(fitted) == 10


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text.replace('"test": -', '"test": ', 1), "line 2 does not match"),
        (lambda text: text.replace('"version": 2', '"version": 99'), "upgrade skde"),
        (lambda text: "my notes", "not an skde checkpoint"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_left_alone(path, spoil, message):
    make(path, n_iter=2).fit(X, Y)
    path.write_text(text := spoil(path.read_text()))
    with pytest.raises(ValueError, match=message):
        make(path).fit(X, Y)
    assert path.read_text() == text


def test_a_path_that_cannot_be_written_is_refused_before_any_fit(tmp_path, fitted):
    with pytest.raises(FileNotFoundError, match="directory does not exist"):
        make(tmp_path / "missing" / "run.ckpt").fit(X, Y)
    assert not fitted


def sampled_loss(model):
    return model.x**2 + model.y


def sampled_search(path, n_iter):
    """The search that wrote the sample, with n_iter=12."""
    spaces = [
        {"kind": [Ridge(2.0), None], "x": loguniform(0.1, 10), "y": randint(-3, 4)},
        {"x": [4, 0.5, 2], "y": Steps()},
    ]
    return make(path, spaces, Counted(sampled_loss), n_iter=n_iter, cv=2, initial_params={"x": 7})


def test_the_sample_of_version_1_opens_whole(path, fitted):
    shutil.copy(SAMPLE, path)
    records = [json.loads(line) for line in SAMPLE.read_text().splitlines()[1:]]
    results = sampled_search(path, 14).fit(X, Y).cv_results_
    assert len(fitted) == 2 * 2
    assert list(results["split0_test_score"][:12]) == [r["fits"][0]["test"] for r in records]
    # The stored points still stand for the parameters that earned these scores.
    scores = [Model(sampled_loss, **params).fit(X, Y).score(X, Y) for params in results["params"]]
    np.testing.assert_allclose(results["mean_test_score"], scores)
