"""The one file that uses scikit-learn's private names, and that knows how its versions differ.

The host's own `fit` returns a batch only when all of it is done, and numbers each batch from one.
So a search runs the host's function for a single fit, and takes the results as they come.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import sklearn
from sklearn.base import _fit_context, clone
from sklearn.metrics._scorer import _MultimetricScorer
from sklearn.model_selection._search import BaseSearchCV, _yield_masked_array_for_each_param
from sklearn.model_selection._validation import _fit_and_score
from sklearn.utils import indexable
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import _check_method_params, _num_samples

__all__ = ["BaseSearchCV", "Interval", "StrOptions"]

_VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))
HALVING_SHOWS_LAST_ROUND_ONLY = _VERSION >= (1, 10)
HOST_CONSTRAINTS = BaseSearchCV._parameter_constraints

validating_parameters = _fit_context(prefer_skip_nested_validation=False)
select_best_index = BaseSearchCV._select_best_index
parameter_columns = _yield_masked_array_for_each_param
fit_and_score = _fit_and_score


def scorer_parts(scorer: Any) -> Any:
    """Return what `make_scorer` was given, and any other scorer as it is."""
    names = ("_score_func", "_sign", "_kwargs")
    if not all(hasattr(scorer, name) for name in names):
        return scorer
    return [*(getattr(scorer, name) for name in names), scorer._response_method]


class HostFit:
    """One call of `fit` as scikit-learn sees it: data, scorers, routed metadata and callbacks.

    Attributes
    ----------
    fit_params, score_params, split_params : dict
        The metadata for the estimator, the scorers and the splitter.
    root : object
        The task that callbacks see as all of `fit`. Tasks are None before version 1.9.
    """

    def __init__(self, search: Any, X: Any, y: Any, params: dict[str, Any]) -> None:
        self._search, self._estimator = search, clone(search.estimator)
        self._scorers, _ = search._get_scorers()
        self.root = None
        if _VERSION >= (1, 9):
            self.root = search._init_callback_context(max_subtasks=1 + (search.refit is not False))
        self.X, self.y = indexable(X, y)
        params = _check_method_params(self.X, params=params)
        routed = search._get_routed_params_for_fit(params)
        self.fit_params, self.score_params = routed.estimator.fit, routed.scorer.score
        self.split_params = routed.splitter.split
        self._callback_params = routed.get("callback")
        weights = params.get("sample_weight")
        self._weights = None if weights is None else {"sample_weight": weights}

    @property
    def n_samples(self) -> int:
        return _num_samples(self.X)

    @property
    def scorers(self) -> Any:
        """The only scorer, or a dict of them."""
        scorers = self._scorers
        return scorers._scorers if isinstance(scorers, _MultimetricScorer) else scorers

    def arguments(self, context: Any) -> dict[str, Any]:
        """Return the arguments of `fit_and_score`, but for those that tell the fits apart."""
        search = self._search
        arguments = {
            "estimator": clone(self._estimator),
            "X": self.X,
            "y": self.y,
            "scorer": self._scorers,
            "fit_params": self.fit_params,
            "score_params": self.score_params,
            "return_train_score": search.return_train_score,
            "return_times": True,
            "error_score": search.error_score,
            "verbose": search.verbose,
        }
        if context is not None:
            arguments |= {"caller": search, "callback_ctx": context}
        if self._callback_params is not None:
            arguments["callback_params"] = self._callback_params
        return arguments

    def refit(self, params: dict[str, Any]) -> tuple[Any, float]:
        """Return the estimator fitted on all the data, and the seconds that took."""
        model = clone(self._estimator).set_params(**clone(params, safe=False))
        data = (self.X,) if self.y is None else (self.X, self.y)
        context = self.root and self.root.subcontext(task_name="refit-with-best-params")
        with (
            context.propagate_callback_context(model) if context else nullcontext(),
            self._announced(context, with_data=True),
        ):
            start = time.perf_counter()
            model.fit(*data, **self.fit_params)
            return model, time.perf_counter() - start

    def whole_task(self) -> Any:
        """Open the `root` task."""
        return self._announced(self.root, with_data=True)

    def task(self, parent: Any, name: str, fits: int | None = None) -> Any:
        """Open a task for callbacks: of parallel `fits`, or else of further tasks."""
        context = parent and parent.subcontext(
            task_name=name, max_subtasks=fits, sequential_subtasks=fits is None
        )
        return self._announced(context, with_data=False)

    def fit_tasks(self, parent: Any, count: int) -> list[Any]:
        """Return a task for each fit. They are made at once, since workers copy their parent."""
        name = "candidate-split-evaluation"
        return [parent and parent.subcontext(task_name=name, task_id=n) for n in range(count)]

    @contextmanager
    def _announced(self, context: Any, with_data: bool) -> Iterator[Any]:
        def announce(hook: str) -> None:
            routed = self._callback_params
            metadata = self._weights if routed is None else routed[hook]
            data = {"X": self.X, "y": self.y, "metadata": metadata} if with_data else {}
            if context is not None:
                getattr(context, f"call_{hook}")(estimator=self._search, **data)

        announce("on_fit_task_begin")
        yield context
        announce("on_fit_task_end")
