"""The scikit-learn face. It is the one file that uses scikit-learn's private names."""

import warnings
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils._param_validation import Interval

from skde.engine import Strategy

from ._evaluator import Evaluator
from ._search_loop import SearchLoop

_COUNT = Interval(Integral, 1, None, closed="left")
_RESULTS = (
    *("best_estimator_", "best_index_", "best_params_", "best_score_", "cv_results_"),
    *("feature_names_in_", "multimetric_", "refit_time_", "scorer_", "stop_reason_"),
)


class DESearchCV(BaseSearchCV):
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
    n_iter : int, default 10
        The number of candidates. Each is evaluated once, so a small space gives fewer.
    scoring, n_jobs, refit, cv, verbose, pre_dispatch, random_state, error_score, \
return_train_score
        As in ``RandomizedSearchCV``. The result does not depend on `n_jobs`.
    strategy : str or Strategy, default "auto"
        "auto" screens many trial vectors with a model before it spends an evaluation. Any other
        name or settings object runs that strategy, with a population sized to `n_iter`.
    batch_size : int, optional
        The most candidates that are evaluated at once. With "auto" it is the size of a generation,
        by default ``n_iter // 25`` within 1 to 32.
    max_time : float, optional
        Seconds after which no more candidates are started.
    patience : int, optional
        Stop after a batch if this many candidates in a row have not beaten the best score.
    initial_params : dict or list of dict, optional
        Candidates to evaluate first, exactly as given. They count towards `n_iter`.
    search_metric : str, optional
        Which of several metrics to maximize. The default is the one that `refit` names, or else
        the first.
    progress : bool, default False
        Whether to show a progress bar.

    Attributes
    ----------
    cv_results_ : dict of ndarray
        As in ``RandomizedSearchCV``, with the columns "generation" and "phase" added.
    best_estimator_, best_score_, best_params_, best_index_, scorer_, n_splits_, refit_time_, \
multimetric_, classes_, n_features_in_, feature_names_in_
        As in ``RandomizedSearchCV``. If `fit` is interrupted, `cv_results_`, `best_score_`,
        `best_params_` and `best_index_` describe the finished candidates.
    stop_reason_ : {"n_iter", "max_time", "patience", "exhausted", "interrupted"}
        What ended the search.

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
        **BaseSearchCV._parameter_constraints,
        "param_distributions": [dict, list],
        "n_iter": [_COUNT],
        "random_state": ["random_state"],
        "batch_size": [_COUNT, None],
        "max_time": [Interval(Real, 0, np.inf, closed="right"), None],
        "patience": [_COUNT, None],
        "initial_params": [dict, list, tuple, np.ndarray, None],
        "search_metric": [str, None],
        "progress": ["boolean"],
    }

    def __init__(
        self,
        estimator: Any,
        param_distributions: dict[str, Any] | list[dict[str, Any]],
        *,
        n_iter: int = 10,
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
        search_metric: str | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__(
            estimator=estimator,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            error_score=error_score,
            return_train_score=return_train_score,
        )
        self.param_distributions = param_distributions
        self.n_iter = n_iter
        self.random_state = random_state
        self.strategy = strategy
        self.batch_size = batch_size
        self.max_time = max_time
        self.patience = patience
        self.initial_params = initial_params
        self.search_metric = search_metric
        self.progress = progress

    def __sklearn_is_fitted__(self) -> bool:
        # An interrupted search has results, but no model to predict with.
        return hasattr(self, "scorer_")

    def _run_search(
        self, evaluate_candidates: Callable[..., dict[str, Any]], *, callback_ctx: Any = None
    ) -> None:
        evaluator = Evaluator(evaluate_candidates, self.cv, self.error_score)
        loop = SearchLoop(self, evaluator)
        for name in _RESULTS:  # of an earlier fit, which must not mix with those of this one
            self.__dict__.pop(name, None)
        try:
            self.stop_reason_ = loop.run(callback_ctx)
        except BaseException as error:
            if evaluator.host_results and evaluator.candidates:
                self._keep_partial_results(evaluator, loop, error)
            raise
        # The base class goes on with the dict that it last returned, so the table goes into that.
        self.cv_results_ = self._tabulate(evaluator, loop, quiet=evaluator.any_failed)
        evaluator.host_results.clear()
        evaluator.host_results.update(self.cv_results_)

    def _format_results(
        self, candidate_params: Any, n_splits: int, out: Any, more_results: Any = None
    ) -> dict[str, Any]:
        """Put off the table, which the base class would build anew after each batch."""
        return {"fits": out}

    def _tabulate(self, evaluator: Evaluator, loop: SearchLoop, quiet: bool) -> dict[str, Any]:
        candidates, fits = evaluator.candidates, evaluator.fits()
        with warnings.catch_warnings():
            if quiet:
                warnings.filterwarnings("ignore", "One or more of the .* scores are non-finite")
            folds = len(fits) // len(candidates)
            return super()._format_results(candidates, folds, fits, loop.columns)

    def _keep_partial_results(
        self, evaluator: Evaluator, loop: SearchLoop, error: BaseException
    ) -> None:
        self.stop_reason_ = "interrupted"
        self.cv_results_ = results = self._tabulate(evaluator, loop, quiet=True)
        self.best_index_ = results[f"rank_test_{loop.metric}"].argmin()
        self.best_score_ = results[f"mean_test_{loop.metric}"][self.best_index_]
        self.best_params_ = results["params"][self.best_index_]
        error.add_note(
            f"The {len(results['params'])} finished candidates are in the search's cv_results_, "
            "and the best of them in best_params_ and best_score_."
        )
