"""`DESearchCV`, which stands in for ``RandomizedSearchCV``."""

import os
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from sklearn.model_selection import RandomizedSearchCV

from skde.engine import Strategy

from ._base import COUNT, AdaptiveSearchCV
from ._candidate import Objectives
from ._cross_validation import Folds
from ._host import HostFit, Interval
from ._results import Table
from ._search_loop import UNLIMITED, Round, SearchLoop


class DESearchCV(AdaptiveSearchCV, RandomizedSearchCV):
    """Cross-validated hyperparameter search by differential evolution.

    It takes the arguments of ``RandomizedSearchCV`` and has its methods and fitted attributes, but
    each batch of candidates is chosen from the scores of those before.

    Parameters
    ----------
    estimator : estimator
        The model to tune.
    param_distributions : dict or list of dict
        For each parameter a list, a ``scipy.stats`` distribution, any object with ``rvs``, or one
        of Optuna's distributions. Lists of numbers are ordered; other choices are not. A list of
        dicts gives one space for each branch.
    n_iter : int or None, default 10
        The number of candidates. Each is evaluated once, so a small space gives fewer. With None,
        `max_time` or `patience` ends the search.
    scoring, n_jobs, refit, cv, verbose, pre_dispatch, random_state, error_score, \
return_train_score
        As in ``RandomizedSearchCV``. The result does not depend on `n_jobs`.
    strategy : str or Strategy, default "auto"
        "auto" screens many trial vectors with a model before it spends an evaluation. Any other
        name or settings object runs that strategy, with a population sized to `n_iter`.
    batch_size : int, optional
        The most candidates that are evaluated at once. With "auto" it is the size of a generation,
        by default ``n_iter // 25`` within 1 to 32, but no more than a quarter of `patience`, nor
        with `max_time` more than keeps the workers busy.
    max_time : float, optional
        Seconds after which no more candidates are started.
    patience : int, optional
        Stop after a batch if this many candidates in a row have not beaten the best score, or with
        several objectives have not joined the front. It counts from the end of the opening.
    initial_params : dict or list of dict, optional
        Candidates to evaluate first, exactly as given. They count towards `n_iter`.
    search_metric : str or list of str, optional
        Which of several metrics to maximize. The default is the one that `refit` names, or else
        the first. With a list the search looks for the best trade-offs between its entries.
        "fit_time" and "score_time" are minimized, and a single metric is called "score".
    progress : bool, default False
        Whether to show a progress bar.
    checkpoint : path, optional
        A file that keeps each finished candidate. Fitting again carries on from it, also with a
        larger `n_iter`. Clones, as in nested cross-validation, keep their own files in the folder
        ``<checkpoint>.clones``.
    population_size : int, optional
        The number of members of the strategy's population. The default follows from `n_iter`.
    n_startup_trials : int, optional
        The number of candidates that spread over the space before the scores guide the search.

    Attributes
    ----------
    cv_results_ : dict of ndarray
        As in ``RandomizedSearchCV``, with the columns "generation" and "phase" added.
    best_estimator_, best_score_, best_params_, best_index_, scorer_, n_splits_, refit_time_, \
multimetric_, classes_, n_features_in_, feature_names_in_
        As in ``RandomizedSearchCV``. If `fit` is interrupted, `cv_results_`, `best_score_`,
        `best_params_` and `best_index_` describe the finished candidates.
    pareto_indices_ : ndarray of int
        If `search_metric` is a list, the rows of `cv_results_` that no other row dominates, in
        rising order. The column "pareto" marks them too, for a callable `refit`.
    stop_reason_ : {"n_iter", "max_time", "patience", "exhausted", "interrupted"}
        What ended the search.
    params_on_bounds_ : dict
        "lower" or "upper" for each parameter whose best value is that end of its range, if the
        range has ten values or more. They are also logged, to the logger "skde".

    Examples
    --------
    >>> from scipy.stats import loguniform
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.svm import SVC
    >>> search = DESearchCV(SVC(), {"C": loguniform(1e-3, 1e3)}, n_iter=20, random_state=0)
    >>> bool(search.fit(*load_iris(return_X_y=True)).best_score_ > 0.97)
    True
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **RandomizedSearchCV._parameter_constraints,
        **AdaptiveSearchCV._parameter_constraints,
        "n_iter": [COUNT, None],
        "max_time": [Interval(Real, 0, np.inf, closed="right"), None],
        "patience": [COUNT, None],
        "search_metric": [str, list, tuple, np.ndarray, None],
    }
    _BUDGET = "n_iter"
    _DECISIVE = (*AdaptiveSearchCV._DECISIVE, "search_metric")

    def __init__(
        self,
        estimator: Any,
        param_distributions: dict[str, Any] | list[dict[str, Any]],
        *,
        n_iter: int | None = 10,
        scoring: Any = None,
        n_jobs: int | None = None,
        refit: bool | str | Callable[..., int] = True,
        cv: Any = None,
        verbose: int = 0,
        pre_dispatch: int | str = "2*n_jobs",
        random_state: int | np.random.RandomState | None = None,
        error_score: float | str = np.nan,
        return_train_score: bool = False,
        strategy: str | Strategy = "auto",
        batch_size: int | None = None,
        max_time: float | None = None,
        patience: int | None = None,
        initial_params: dict[str, Any] | list[dict[str, Any]] | None = None,
        search_metric: str | Sequence[str] | None = None,
        progress: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        population_size: int | None = None,
        n_startup_trials: int | None = None,
    ) -> None:
        super().__init__(locals())

    def _read_objectives(self) -> Objectives:
        return Objectives(self.search_metric, self.scoring, self.refit, self.error_score)

    def _count_candidates(self, host: HostFit) -> list[int]:
        if self.n_iter is None and self.patience is None and self.max_time in (None, np.inf):
            raise ValueError("With n_iter=None the search needs max_time or patience to end it.")
        return [self.n_iter or UNLIMITED]

    def _run_rounds(self, loop: SearchLoop, host: HostFit, folds: Folds) -> None:
        given = loop.parameters.given(self.estimator)
        count, limits = (
            self.n_iter or UNLIMITED,
            {"max_time": self.max_time, "patience": self.patience},
        )
        only = Round(count, folds, given, self.n_startup_trials, **limits)
        self.stop_reason_ = "interrupted"  # unless the loop returns
        self.stop_reason_ = loop.run(only)

    def _describe(self, loop: SearchLoop, table: Table) -> Table:
        if loop.objectives.listed:
            table["pareto"] = loop.objectives.on_front(loop.finished)
            self.pareto_indices_ = np.flatnonzero(table["pareto"])
        return table
