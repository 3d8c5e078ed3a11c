"""`HalvingDESearchCV`, which stands in for ``HalvingRandomSearchCV``."""

import math
import os
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from sklearn.model_selection import check_cv

from skde.engine import Strategy
from skde.tuning.sklearn._base import AdaptiveSearchCV
from skde.tuning.sklearn._candidate import Objectives
from skde.tuning.sklearn._cross_validation import Folds
from skde.tuning.sklearn._host import HalvingRandomSearchCV, HostFit, Interval
from skde.tuning.sklearn._results import Table
from skde.tuning.sklearn._search_loop import SearchLoop

from ._rounds import SAMPLES, read_schedule, rounds


class HalvingDESearchCV(AdaptiveSearchCV, HalvingRandomSearchCV):
    """Search for the best parameters by successive halving and differential evolution.

    It takes the arguments of ``HalvingRandomSearchCV``, and has its rounds, methods and fitted
    attributes. But the first round is a guided search, and each later one mixes the best candidates
    of the round before with new ones that are bred from them.

    Parameters
    ----------
    estimator : estimator
        The model to tune.
    param_distributions : dict or list of dict
        As in `DESearchCV`.
    n_candidates : int or "exhaust", default "exhaust"
        The number of candidates in the first round. "exhaust" is ``max_resources //
        min_resources``.
    factor : float, default 3
        Each round has this many times fewer candidates, with this many times the resources.
    resource : str, default "n_samples"
        What grows: the number of samples, or a parameter that takes positive integers.
    max_resources : int or "auto", default "auto"
        The most resources for one candidate. "auto" is all the samples.
    min_resources : int, "smallest" or "exhaust", default "smallest"
        The resources of the first round. "exhaust" lets the last round have nearly the most.
    aggressive_elimination, cv, scoring, refit, error_score, return_train_score, random_state, \
n_jobs, verbose
        As in ``HalvingRandomSearchCV``. The result does not depend on `n_jobs`.
    strategy, batch_size, initial_params, progress, checkpoint, population_size
        As in `DESearchCV`. `initial_params` join the first round.
    n_startup_trials : int, optional
        The candidates of the first round that only spread over the space; by default half.

    Attributes
    ----------
    cv_results_ : dict of ndarray
        As in the installed ``HalvingRandomSearchCV``, with the columns "generation" and "phase"
        added: all rounds, or from scikit-learn 1.10 on the last one.
    all_cv_results_ : dict of ndarray
        All rounds, without ranks.
    n_resources_, n_candidates_, n_remaining_candidates_, max_resources_, min_resources_, \
n_iterations_, n_possible_iterations_, n_required_iterations_
        As in ``HalvingRandomSearchCV``.
    best_estimator_, best_score_, best_params_, best_index_, scorer_, n_splits_, refit_time_, \
multimetric_, classes_, n_features_in_, feature_names_in_
        As in ``HalvingRandomSearchCV``: the best candidate is that of the last round.
    params_on_bounds_ : dict
        As in `DESearchCV`.

    Examples
    --------
    >>> from scipy.stats import loguniform
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.svm import SVC
    >>> search = HalvingDESearchCV(SVC(), {"C": loguniform(1e-3, 1e3)}, random_state=0)
    >>> search.fit(*load_iris(return_X_y=True)).n_resources_
    [30, 90]
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **HalvingRandomSearchCV._parameter_constraints,
        **AdaptiveSearchCV._parameter_constraints,
        "factor": [Interval(Real, 1, None, closed="neither")],
    }
    _checked_cv_orig: Any  # the host's splitter
    _BUDGET = "n_candidates"
    _DECISIVE = (
        *AdaptiveSearchCV._DECISIVE,
        *("n_candidates", "factor", "resource", "max_resources", "min_resources"),
        "aggressive_elimination",
    )

    def __init__(
        self,
        estimator: Any,
        param_distributions: dict[str, Any] | list[dict[str, Any]],
        *,
        n_candidates: int | str = "exhaust",
        factor: float = 3,
        resource: str = SAMPLES,
        max_resources: int | str = "auto",
        min_resources: int | str = "smallest",
        aggressive_elimination: bool = False,
        cv: Any = 5,
        scoring: Any = None,
        refit: bool = True,
        error_score: float | str = np.nan,
        return_train_score: bool = True,
        random_state: int | np.random.RandomState | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        strategy: str | Strategy = "auto",
        batch_size: int | None = None,
        initial_params: dict[str, Any] | list[dict[str, Any]] | None = None,
        progress: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        population_size: int | None = None,
        n_startup_trials: int | None = None,
    ) -> None:
        super().__init__(locals())

    def _check_input_parameters(self, X: Any, y: Any, split_params: dict[str, Any]) -> None:
        """Fix the folds first, since the host refuses a splitter that shuffles without a seed."""
        self._checked_cv_orig = check_cv(self._split(self._checked_cv_orig, X, y, split_params))
        super()._check_input_parameters(X, y, split_params)

    def _read_objectives(self) -> Objectives:
        return Objectives(None, self.scoring, self.refit, self.error_score, several_metrics=False)

    def _count_candidates(self, host: HostFit) -> list[int]:
        return read_schedule(self, host.n_samples).n_candidates

    def _run_rounds(self, loop: SearchLoop, host: HostFit, folds: Folds) -> None:
        schedule = read_schedule(self, host.n_samples)
        self.n_iterations_ = len(schedule.n_resources)
        self.n_required_iterations_ = schedule.n_required_iterations
        self.n_possible_iterations_ = schedule.n_possible_iterations
        self.n_resources_, self.min_resources_ = schedule.n_resources, schedule.n_resources[0]
        self._say(
            n_iterations=self.n_iterations_,
            n_required_iterations=self.n_required_iterations_,
            n_possible_iterations=self.n_possible_iterations_,
            min_resources_=self.min_resources_,
            max_resources_=self.max_resources_,
            aggressive_elimination=self.aggressive_elimination,
            factor=self.factor,
        )
        for plan in rounds(self, loop, schedule, host, folds):
            resources = schedule.n_resources[plan.index]
            self._say("-" * 10, iter=plan.index, n_candidates=plan.count, n_resources=resources)
            loop.run(plan)

    def _say(self, *lines: str, **facts: Any) -> None:
        if self.verbose:
            print(*lines, *(f"{name}: {value}" for name, value in facts.items()), sep="\n")

    def _describe(self, loop: SearchLoop, table: Table) -> Table:
        iteration = np.array([candidate.round for candidate in loop.finished])
        table = {"iter": iteration, "n_resources": np.take(self.n_resources_, iteration)} | table
        self.n_candidates_ = np.bincount(iteration).tolist()
        self.n_remaining_candidates_ = math.ceil(self.n_candidates_[-1] / self.factor)
        self.all_cv_results_ = {key: table[key] for key in table if key != "rank_test_score"}
        return table
