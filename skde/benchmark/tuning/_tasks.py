"""Hyperparameter tuning tasks, and the tuners that are compared on them.

Live tasks fit scikit-learn models on its bundled data. Tables hold results that others trained.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import optuna
from scipy.stats import loguniform, randint, uniform
from sklearn import datasets
from sklearn.base import clone, is_classifier
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingClassifier
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import KFold, RandomizedSearchCV, StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeRegressor

from skde.tuning.sklearn._search_cv import DESearchCV

from ._studies import quietly, run_study, suggest_index
from ._tables import TABLE_TASKS, run_table


@dataclass(frozen=True)
class LiveTask:
    """A model, the data to fit it on, and one search space for each branch."""

    load: Callable[..., Any]
    scoring: str
    model: Any
    spaces: list[dict[str, Any]]
    rows: int = 450

    def problem(self, seed: int) -> tuple[Any, Any, dict[str, Any]]:
        """Return the data and the scoring arguments; the seed picks the folds."""
        X, y = self.load(return_X_y=True)
        splitter = StratifiedKFold if is_classifier(self.model) else KFold
        folds = splitter(3, shuffle=True, random_state=seed)
        return X[: self.rows], y[: self.rows], {"cv": folds, "scoring": self.scoring}


def _scaled(model: Any) -> Pipeline:
    return Pipeline([("scale", StandardScaler()), ("model", model)])


_SVM = {"model__C": loguniform(1e-3, 1e4), "model__gamma": loguniform(1e-6, 1e1)}
_SCALERS = {"scale": [StandardScaler(), MinMaxScaler(), "passthrough"]}
_SQUARED_ERROR = "neg_mean_squared_error"

LIVE_TASKS = {
    "svm-digits": LiveTask(datasets.load_digits, "accuracy", _scaled(SVC()), [_SVM], rows=300),
    "svm-kernels-cancer": LiveTask(
        datasets.load_breast_cancer,
        "roc_auc",
        _scaled(SVC(max_iter=5000)),
        [
            {"model__kernel": ["linear"], "model__C": _SVM["model__C"]},
            {"model__kernel": ["rbf"], **_SVM},
            {
                "model__kernel": ["poly"],
                "model__degree": randint(2, 6),
                "model__coef0": uniform(0, 2),
                **_SVM,
            },
        ],
    ),
    "svr-diabetes": LiveTask(
        datasets.load_diabetes,
        _SQUARED_ERROR,
        _scaled(SVR(max_iter=5000)),
        [{**_SVM, "model__epsilon": loguniform(1e-1, 1e2)}],
    ),
    "boosting-diabetes": LiveTask(
        datasets.load_diabetes,
        _SQUARED_ERROR,
        GradientBoostingRegressor(n_estimators=20, random_state=0),
        [
            {
                "learning_rate": loguniform(1e-2, 1),
                "max_depth": randint(1, 9),
                "min_samples_leaf": randint(1, 61),
                "subsample": uniform(0.3, 0.7),
                "max_features": uniform(0.1, 0.9),
            }
        ],
    ),
    "boosting-cancer": LiveTask(
        datasets.load_breast_cancer,
        "neg_log_loss",
        HistGradientBoostingClassifier(max_iter=15, max_bins=16, random_state=0),
        [
            {
                "learning_rate": loguniform(1e-2, 1),
                "max_leaf_nodes": randint(2, 17),
                "min_samples_leaf": randint(2, 81),
                "l2_regularization": loguniform(1e-4, 1e2),
                "max_features": uniform(0.1, 0.9),
            }
        ],
    ),
    "mlp-digits": LiveTask(
        datasets.load_digits,
        "neg_log_loss",
        _scaled(MLPClassifier(max_iter=12, random_state=0)),
        [
            {
                "model__hidden_layer_sizes": [(16,), (64,), (32, 32)],
                "model__activation": ["relu", "tanh", "logistic"],
                "model__alpha": loguniform(1e-6, 1e1),
                "model__learning_rate_init": loguniform(1e-4, 1),
                "model__batch_size": [32, 64, 128],
            }
        ],
        rows=300,
    ),
    "pipeline-diabetes": LiveTask(
        datasets.load_diabetes,
        _SQUARED_ERROR,
        _scaled(ElasticNet()),
        [
            {
                "model": [ElasticNet()],
                "model__alpha": loguniform(1e-4, 1e2),
                "model__l1_ratio": uniform(0.01, 0.99),
                **_SCALERS,
            },
            {"model": [SVR(max_iter=5000)], **_SVM, **_SCALERS},
            {
                "model": [KNeighborsRegressor()],
                "model__n_neighbors": randint(1, 61),
                "model__weights": ["uniform", "distance"],
                **_SCALERS,
            },
            {
                "model": [DecisionTreeRegressor(random_state=0)],
                "model__max_depth": randint(1, 13),
                "model__min_samples_leaf": randint(1, 61),
            },
        ],
    ),
}


def task_names() -> list[str]:
    """Return the names of the live tasks, then those of the tables."""
    return [*LIVE_TASKS, *TABLE_TASKS]


def run_tuner(task: str, tuner: Any, budget: int, seed: int) -> np.ndarray:
    """Tune one task and return the loss of each candidate, in the order of evaluation.

    `tuner` is "tpe", "gp", "random", or a strategy's name or settings. On a live task the loss is
    the cross-validated score negated, and inf for a failed fit. On a table it is log10 of the
    share of the table that is ranked up to the candidate: -3 is the top 0.1%.
    """
    if task not in task_names():
        raise ValueError(f"Unknown tuning task {task!r}. Choose from {', '.join(task_names())}.")
    with quietly():
        losses = (_run_live if task in LIVE_TASKS else run_table)(task, tuner, budget, seed)
    return np.where(np.isnan(losses), np.inf, losses)


def _run_live(name: str, tuner: Any, budget: int, seed: int) -> np.ndarray:
    task = LIVE_TASKS[name]
    X, y, scoring = task.problem(seed)

    def objective(trial: optuna.Trial) -> float:
        model = clone(task.model).set_params(**clone(_suggest(trial, task.spaces), safe=False))
        return -cross_val_score(model, X, y, **scoring).mean()

    if tuner in ("tpe", "gp"):
        return run_study(objective, tuner, budget, seed)
    shared = {"n_iter": budget, "refit": False, "random_state": seed, **scoring}
    if tuner == "random":
        search = RandomizedSearchCV(task.model, task.spaces, **shared)
    else:
        search = DESearchCV(task.model, task.spaces, strategy=tuner, **shared)
    return -search.fit(X, y).cv_results_["mean_test_score"]


def _suggest(trial: optuna.Trial, spaces: list[dict[str, Any]]) -> dict[str, Any]:
    """Draw from scikit-learn's spaces as a user of Optuna would write them."""
    params = {}
    for name, values in spaces[trial.suggest_categorical("branch", range(len(spaces)))].items():
        if isinstance(values, list):
            ordered = isinstance(values[0], int)
            params[name] = values[suggest_index(trial, name, len(values), ordered)]
        elif values.dist.name == "randint":
            params[name] = trial.suggest_int(name, *map(int, values.support()))
        else:
            low, high = map(float, values.support())
            params[name] = trial.suggest_float(name, low, high, log=values.dist.name != "uniform")
    return params
