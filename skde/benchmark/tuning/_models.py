"""Tuners on real models, judged by how the chosen model does on data that the search never saw."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from optuna import Trial
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits
from sklearn.decomposition import PCA
from sklearn.ensemble import GradientBoostingClassifier, GradientBoostingRegressor
from sklearn.metrics import get_scorer
from sklearn.model_selection import cross_val_score, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVC, SVR

from skde.engine._checks import one_of

from ._studies import optimize_study, quietly

_TRAINING_ROWS, _FOLDS = 300, 3
_TREES = 20
_MOST_SVM_ITERATIONS = 3000  # a huge C would otherwise take most of the time
_SCALERS = {"standard": StandardScaler, "minmax": MinMaxScaler}


def _boosted_trees(kind: Any, trial: Trial, features: int) -> BaseEstimator:
    return kind(
        n_estimators=_TREES,
        learning_rate=trial.suggest_float("learning_rate", 0.01, 1, log=True),
        max_depth=trial.suggest_int("max_depth", 1, 8),
        min_samples_leaf=trial.suggest_int("min_samples_leaf", 1, 60, log=True),
        subsample=trial.suggest_float("subsample", 0.3, 1),
        max_features=trial.suggest_int("max_features", 1, features, log=True),
        ccp_alpha=trial.suggest_float("ccp_alpha", 1e-6, 1e-2, log=True),
        random_state=0,
    )


def _svm_pipeline(kind: Any, trial: Trial, features: int) -> BaseEstimator:
    scaler = _SCALERS[trial.suggest_categorical("scaler", list(_SCALERS))]()
    pca = PCA(trial.suggest_int("components", 2, features), svd_solver="full")
    svm = kind(
        kernel=trial.suggest_categorical("kernel", ["rbf", "poly", "sigmoid"]),
        C=trial.suggest_float("C", 1e-2, 1e4, log=True),
        gamma=trial.suggest_float("gamma", 1e-5, 10, log=True),
        max_iter=_MOST_SVM_ITERATIONS,
    )
    if svm.kernel == "poly":
        svm.degree = trial.suggest_int("degree", 2, 4)
        svm.coef0 = trial.suggest_float("coef0", 0, 2)
    return make_pipeline(scaler, pca, svm)


def _odd_digits(return_X_y: bool) -> tuple[np.ndarray, np.ndarray]:
    """Ten classes would take ten times the trees."""
    X, y = load_digits(return_X_y=return_X_y)
    return X, y % 2


@dataclass(frozen=True)
class ModelTask:
    """Data, a score, and a function that builds the model of a trial for so many features."""

    load: Callable[..., Any]
    scoring: str
    build: Callable[[Any, int], BaseEstimator]


_CLASSIFYING_TREES = partial(_boosted_trees, GradientBoostingClassifier)
MODEL_TASKS = {
    "trees-digits": ModelTask(_odd_digits, "neg_log_loss", _CLASSIFYING_TREES),
    "trees-cancer": ModelTask(load_breast_cancer, "neg_log_loss", _CLASSIFYING_TREES),
    "trees-diabetes": ModelTask(
        load_diabetes, "r2", partial(_boosted_trees, GradientBoostingRegressor)
    ),
    "svm-digits": ModelTask(load_digits, "accuracy", partial(_svm_pipeline, SVC)),
    "svm-cancer": ModelTask(load_breast_cancer, "roc_auc", partial(_svm_pipeline, SVC)),
    "svm-diabetes": ModelTask(load_diabetes, "r2", partial(_svm_pipeline, SVR)),
}


def compare_models(
    tuners: Iterable[Any] = ("auto", "tpe", "gp", "random"),
    tasks: Iterable[str] = MODEL_TASKS,
    seeds: Iterable[int] = range(8),
    *,
    budget: int = 40,
) -> dict[Any, dict[str, np.ndarray]]:
    """Tune boosted trees and an SVM pipeline through Optuna, and score them on held-out data.

    Each study cross-validates on 300 rows of a data set that ships with scikit-learn. Its best
    model is then fitted on those, and scored on all other rows.

    Parameters
    ----------
    tuners : iterable, optional
        Each is "tpe", "gp", "random", or a strategy for `DESampler`. "gp" needs PyTorch.
    tasks : iterable of str, optional
        "trees" or "svm", then "-digits", "-cancer" or "-diabetes"; by default all six.
    seeds : iterable of int, default range(8)
        One for each study of a task. It splits the data, alike for all tuners.
    budget : int, default 40
        The number of trials.

    Returns
    -------
    dict
        For each tuner, the scores "validation" and "held_out", as arrays of shape (tasks, seeds).
        Higher is better.
    """
    tasks, seeds = [one_of("task", task, tuple(MODEL_TASKS)) for task in tasks], list(seeds)
    results = {}
    for tuner in tuners:
        scores = np.array([[_tune(task, tuner, budget, seed) for seed in seeds] for task in tasks])
        results[tuner] = {"validation": scores[..., 0], "held_out": scores[..., 1]}
    return results


def _tune(task: str, tuner: Any, budget: int, seed: int) -> tuple[float, float]:
    spec = MODEL_TASKS[task]
    X, y = spec.load(return_X_y=True)
    X, new_X, y, new_y = train_test_split(X, y, train_size=_TRAINING_ROWS, random_state=seed)

    def objective(trial: Trial) -> float:
        model = spec.build(trial, X.shape[1])
        return -cross_val_score(model, X, y, scoring=spec.scoring, cv=_FOLDS).mean()

    # Tasks share their spaces, so equal seeds would give them all the same start.
    sampler_seed = 100 * seed + list(MODEL_TASKS).index(task)
    with quietly(), config_context(assume_finite=True, skip_parameter_validation=True):
        study = optimize_study(objective, tuner, budget, sampler_seed)
        model = spec.build(study.best_trial, X.shape[1]).fit(X, y)
    return -study.best_value, get_scorer(spec.scoring)(model, new_X, new_y)
