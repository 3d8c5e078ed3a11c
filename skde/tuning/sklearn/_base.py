"""What the two searches share: the steps from the arguments of `fit` to the table of results."""

import logging
from abc import abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from numbers import Integral
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import check_random_state

from skde.tuning._bounds import bounds_message

from ._candidate import Objectives
from ._cross_validation import Folds
from ._host import BaseSearchCV, HostFit, Interval
from ._parameters import ParameterSpace
from ._results import Table, report_failures, tabulate
from ._search_loop import UNLIMITED, SearchLoop
from .checkpoint._identity import SearchIdentity, repeatable
from .checkpoint._log import SearchLog

COUNT = Interval(Integral, 1, None, closed="left")
_FEWEST_DRAWS = 1000  # from a distribution that can only be sampled
_SET_BEFORE_THE_SEARCH = ("n_splits_", "min_resources_", "max_resources_")  # by the host


class AdaptiveSearchCV(BaseSearchCV):
    """A search whose candidates are chosen from the scores of those before."""

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        "batch_size": [COUNT, None],
        "initial_params": [dict, list, tuple, np.ndarray, None],
        "progress": ["boolean"],
        "checkpoint": [str, bytes, PathLike, None],
        "population_size": [COUNT, None],
        "n_startup_trials": [Interval(Integral, 0, None, closed="left"), None],
    }

    _BUDGET: ClassVar[str]  # the argument that sets the number of candidates
    # The arguments that make it another search, which a checkpoint therefore cannot serve.
    _DECISIVE: ClassVar[tuple[str, ...]] = (
        "population_size",
        "n_startup_trials",
        "return_train_score",
    )

    # Searches that were pickled before these arguments existed take them from here.
    checkpoint: Any = None
    population_size: int | None = None
    n_startup_trials: int | None = None
    _inherited_checkpoint: Any = None

    def __init__(self, arguments: dict[str, Any]) -> None:
        """Store the arguments of a subclass's constructor unchanged, as scikit-learn requires."""
        BaseSearchCV.__init__(self, arguments["estimator"])
        for name, value in arguments.items():
            if name not in ("self", "__class__"):
                setattr(self, name, value)

    def __sklearn_is_fitted__(self) -> bool:
        # An interrupted search has results, but no model to predict with.
        return hasattr(self, "scorer_")

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        if self.checkpoint is not None:
            twin._inherited_checkpoint = self.checkpoint
        return twin

    @abstractmethod
    def _read_objectives(self) -> Objectives:
        """Return what guides the search."""

    @abstractmethod
    def _count_candidates(self, host: HostFit) -> list[int]:
        """Return the most candidates of each round."""

    @abstractmethod
    def _run_rounds(self, loop: SearchLoop, host: HostFit, folds: Folds) -> None:
        """Search, and set the fitted attributes that describe how that went."""

    @abstractmethod
    def _describe(self, loop: SearchLoop, table: Table) -> Table:
        """Return the table with this search's own columns, and set the attributes they imply."""

    def _run_search(
        self, evaluate_candidates: Callable[..., Any], *, callback_ctx: Any = None
    ) -> None:
        """Search, as the hook in the host's `fit`."""
        host = HostFit(self, evaluate_candidates, callback_ctx)
        folds = self._split(host.splitter, host.X, host.y, host.split_params)
        counts = self._count_candidates(host)
        with ExitStack() as stack:
            loop = self._prepare(host, folds, counts[0], stack)
            self._forget_earlier_fit()
            try:
                with loop.running(sum(counts)):
                    self._run_rounds(loop, host, folds)
            except BaseException as error:
                self._keep_finished(loop, error)
                raise
        table = self._tabulate(loop)
        report_failures(loop.finished, table, self.error_score)
        self.cv_results_ = self._describe(loop, table)  # kept even if the refit fails
        self.params_on_bounds_ = loop.on_bounds()
        if self.params_on_bounds_:
            logging.getLogger("skde").warning(bounds_message(self.params_on_bounds_))
        host.finish(self.cv_results_, loop.objectives.metrics)

    def _split(self, splitter: Any, X: Any, y: Any, params: dict[str, Any]) -> Folds:
        """Split once, since a splitter that shuffles would give each batch other folds."""
        splitter = splitter if self.checkpoint is None else repeatable(splitter)
        expected = splitter.get_n_splits(X, y, **params)
        folds = list(splitter.split(X, y, **params))
        if len(folds) != expected:
            raise ValueError(
                "cv.split and cv.get_n_splits return inconsistent results. "
                f"Expected {expected} splits, got {len(folds)}"
            )
        if not folds:
            raise ValueError("No fits were performed. Was the CV iterator empty?")
        return folds

    def _forget_earlier_fit(self) -> None:
        for name in list(vars(self)):
            if name.endswith("_") and name[0] != "_" and name not in _SET_BEFORE_THE_SEARCH:
                delattr(self, name)

    def _prepare(self, host: HostFit, folds: Folds, count: int, stack: ExitStack) -> SearchLoop:
        objectives = self._read_objectives()
        seed = int(check_random_state(self.random_state).randint(2**31))
        draws = _FEWEST_DRAWS if count == UNLIMITED else max(_FEWEST_DRAWS, 2 * count)
        checkpoint = SearchLog(seed, draws)
        read_space = partial(ParameterSpace, self.param_distributions, self.initial_params)
        parameters = read_space(checkpoint.draws, checkpoint.seed)
        if len(parameters.initial) > count:
            raise ValueError(
                f"initial_params has {len(parameters.initial)} entries, but {self._BUDGET} is "
                f"{count}."
            )
        if self.checkpoint is not None:
            identity = SearchIdentity(self, self._DECISIVE, host, folds, parameters)
            inherited = self.checkpoint == self._inherited_checkpoint
            stack.enter_context(checkpoint.attached(self.checkpoint, identity, inherited))
            parameters = read_space(checkpoint.draws, checkpoint.seed)  # as it first was
        return SearchLoop(self, host, parameters, objectives, checkpoint)

    def _tabulate(self, loop: SearchLoop) -> Table:
        metrics = loop.objectives.metrics
        return tabulate(loop.finished, metrics, self.return_train_score, self.error_score)

    def _keep_finished(self, loop: SearchLoop, error: BaseException) -> None:
        if all(candidate.failed for candidate in loop.finished):
            return
        self.cv_results_ = table = self._describe(loop, self._tabulate(loop))
        metric = loop.objectives.metric
        self.best_index_ = best = self._select_best_index(False, metric, table)
        self.best_score_ = table[f"mean_test_{metric}"][best]
        self.best_params_, self.n_splits_ = table["params"][best], len(loop.finished[0].fits)
        error.add_note(
            f"The search's cv_results_ has the {len(table['params'])} finished candidates, and "
            "best_params_ and best_score_ describe the best of them."
        )
