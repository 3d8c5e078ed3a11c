"""`HalvingDESearchCV` beside the search that it replaces, and beside a search on all the data."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import loguniform, randint, uniform
from sklearn.base import BaseEstimator
from sklearn.datasets import make_classification, make_friedman1
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import Ridge, SGDClassifier
from sklearn.metrics import get_scorer
from sklearn.model_selection import HalvingRandomSearchCV
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeRegressor

from skde.tuning.sklearn._search_cv import DESearchCV
from skde.tuning.sklearn.halving._search_cv import HalvingDESearchCV

from ._studies import quietly

_SEARCHES = ("halving", "random", "full")
_HELD_OUT = 5000  # rows
_SQUARED_ERROR = "neg_mean_squared_error"
_CURVES = partial(make_friedman1, n_features=8, noise=1.0)
_CLUSTERS = partial(make_classification, n_features=14, n_informative=6, n_clusters_per_class=3)


@dataclass(frozen=True)
class HalvingTask:
    """A model, its space, and a generator of data. The resource is `rows` unless it is named."""

    generate: Callable[..., Any]
    rows: int
    scoring: str
    model: BaseEstimator
    space: dict[str, Any]
    resource: dict[str, Any] = field(default_factory=dict)


HALVING_TASKS = {
    "features": HalvingTask(
        _CURVES,
        16200,
        _SQUARED_ERROR,
        make_pipeline(RBFSampler(random_state=0), Ridge()),
        {
            "rbfsampler__gamma": loguniform(1e-4, 1e2),
            "rbfsampler__n_components": randint(10, 61),
            "ridge__alpha": loguniform(1e-8, 1e2),
        },
    ),
    "tree": HalvingTask(
        _CURVES,
        16200,
        _SQUARED_ERROR,
        DecisionTreeRegressor(random_state=0),
        {
            "max_depth": randint(1, 17),
            "min_samples_leaf": [1, 2, 3, 5, 8, 12, 20, 30, 50, 100],
            "max_features": uniform(0.15, 0.85),
            "min_impurity_decrease": loguniform(1e-4, 1),
            "splitter": ["best", "random"],
        },
    ),
    "linear": HalvingTask(
        _CLUSTERS,
        16200,
        "neg_log_loss",
        SGDClassifier("log_loss", penalty="elasticnet", max_iter=5, tol=None, random_state=0),
        {
            "alpha": loguniform(1e-7, 1),
            "l1_ratio": uniform(0, 1),
            "learning_rate": ["constant", "invscaling"],
            "eta0": loguniform(1e-5, 10),
            "average": [False, True],
        },
    ),
    "network": HalvingTask(
        _CLUSTERS,
        16200,
        "neg_log_loss",
        MLPClassifier(max_iter=2, random_state=0),
        {
            "hidden_layer_sizes": [(8,), (32,), (16, 16)],
            "activation": ["relu", "tanh", "logistic"],
            "alpha": loguniform(1e-6, 1e1),
            "learning_rate_init": loguniform(1e-4, 1),
        },
    ),
    "svm": HalvingTask(
        _CLUSTERS,
        2430,
        "accuracy",
        SVC(),
        {"C": loguniform(1e-3, 1e3), "gamma": loguniform(1e-6, 1e1)},
    ),
    "boosting": HalvingTask(
        _CURVES,
        1000,
        _SQUARED_ERROR,
        HistGradientBoostingRegressor(max_iter=81, max_bins=16, random_state=0),
        {
            "learning_rate": loguniform(1e-2, 1),
            "max_leaf_nodes": randint(2, 9),
            "min_samples_leaf": randint(2, 201),
            "l2_regularization": loguniform(1e-2, 1e3),
            "max_features": uniform(0.1, 0.9),
        },
        {"resource": "max_iter", "max_resources": 81},
    ),
}


def compare_halving(
    tasks: Iterable[str] = HALVING_TASKS, seeds: Iterable[int] = range(8), **options: Any
) -> dict[str, dict[str, np.ndarray]]:
    """Tune real models by successive halving, and score the chosen ones on held-out data.

    Parameters
    ----------
    tasks : iterable of str, optional
        Some of "features", "tree", "linear", "network", "svm" and "boosting"; by default all.
    seeds : iterable of int, default range(8)
        One for each run. It draws the data and seeds the searches.
    **options
        Arguments for both halving searches, in place of ``n_candidates=81``,
        ``min_resources="exhaust"`` and ``cv=2``.

    Returns
    -------
    dict
        For each task, an array of the runs' scores for each search: "halving" is
        `HalvingDESearchCV`, "random" is ``HalvingRandomSearchCV``, and "full" is `DESearchCV`
        with three times their resources. Higher is better.
    """
    tasks, seeds = list(tasks), list(seeds)
    if unknown := [name for name in tasks if name not in HALVING_TASKS]:
        raise ValueError(f"Unknown tasks {unknown}. Choose from {', '.join(HALVING_TASKS)}.")
    options = {"n_candidates": 81, "min_resources": "exhaust", "cv": 2} | options
    with quietly():
        runs = {
            name: [_run(HALVING_TASKS[name], seed, options) for seed in seeds] for name in tasks
        }
    return {
        name: {kind: np.array([run[kind] for run in runs[name]]) for kind in _SEARCHES}
        for name in tasks
    }


def _run(task: HalvingTask, seed: int, options: dict[str, Any]) -> dict[str, float]:
    X, y = task.generate(n_samples=task.rows + _HELD_OUT, random_state=seed)
    shared = {"scoring": task.scoring, "random_state": seed, "return_train_score": False}

    def fitted(kind: Any, **arguments: Any) -> Any:
        search = kind(task.model, task.space, **shared | arguments)
        return search.fit(X[: task.rows], y[: task.rows])

    ours = fitted(HalvingDESearchCV, **task.resource | options)
    theirs = fitted(HalvingRandomSearchCV, **task.resource | options)
    spent = np.dot(theirs.n_candidates_, theirs.n_resources_) / theirs.max_resources_
    full = fitted(DESearchCV, n_iter=round(3 * spent), cv=options["cv"])
    scorer, held_out = get_scorer(task.scoring), (X[task.rows :], y[task.rows :])
    searches = zip(_SEARCHES, (ours, theirs, full))
    return {kind: scorer(search.best_estimator_, *held_out) for kind, search in searches}
