"""The one file that uses scikit-learn's private names, and that knows how its versions differ.

The host's own `fit` runs a search, since tools that watch a search hook into that method. But its
`evaluate_candidates` returns a batch only when all of it is done, and cannot take stored results.
So a search runs the host's function for a single fit, and takes the results as they come.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from sklearn.base import clone
from sklearn.model_selection._search import BaseSearchCV, _yield_masked_array_for_each_param
from sklearn.model_selection._search_successive_halving import HalvingRandomSearchCV
from sklearn.model_selection._validation import _fit_and_score
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import _num_samples

__all__ = ["BaseSearchCV", "HalvingRandomSearchCV", "Interval"]

parameter_columns = _yield_masked_array_for_each_param
fit_and_score = _fit_and_score


def scorer_parts(scorer: Any) -> Any:
    """Return what `make_scorer` was given, and any other scorer as it is."""
    names = ("_score_func", "_sign", "_kwargs")
    if not all(hasattr(scorer, name) for name in names):
        return scorer
    return [*(getattr(scorer, name) for name in names), scorer._response_method]


class HostFit:
    """One call of the host's `fit`, which shares its variables with `evaluate_candidates` alone.

    Attributes
    ----------
    fit_params, score_params, split_params : dict
        The metadata for the estimator, the scorers and the splitter.
    splitter : object
        What `cv` stands for.
    root : object
        The task that callbacks see as all of `fit`. Tasks are None before version 1.9.
    """

    def __init__(self, search: Any, evaluate_candidates: Callable[..., Any], root: Any) -> None:
        self._search, self.root = search, root
        self._shared = shared = inspect.getclosurevars(evaluate_candidates).nonlocals
        self._scorers, _ = search._get_scorers()
        self.X, self.y, routed = shared["X"], shared["y"], shared["routed_params"]
        self.n_samples = _num_samples(self.X)
        self.fit_params, self.score_params = routed.estimator.fit, routed.scorer.score
        self.split_params = routed.splitter.split
        self._callback_params = routed.get("callback")  # from version 1.10
        self.splitter = getattr(search, "_checked_cv_orig", None) or shared["cv_orig"]

    def finish(self, table: dict[str, Any], metrics: list[str] | None) -> None:
        """Leave the results where the host looks for them, to choose the best and refit it."""
        self._shared["results"].update(table)
        self._shared["all_out"].append({"test_scores": metrics and dict.fromkeys(metrics)})

    def arguments(self, context: Any) -> dict[str, Any]:
        """Return the arguments of `fit_and_score`, but for those that tell the fits apart."""
        search = self._search
        arguments = {
            "estimator": clone(self._shared["base_estimator"]),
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

    @contextmanager
    def task(self, parent: Any, name: str, fits: int | None = None) -> Iterator[Any]:
        """Open a task for callbacks: of parallel `fits`, or else of further tasks."""
        if parent is None:
            yield None
            return
        context = parent.subcontext(
            task_name=name, max_subtasks=fits, sequential_subtasks=fits is None
        )
        context.call_on_fit_task_begin(estimator=self._search)
        yield context
        context.call_on_fit_task_end(estimator=self._search)

    def fit_tasks(self, parent: Any, count: int) -> list[Any]:
        """Return a task for each fit. They are made at once, since workers copy their parent."""
        name = "candidate-split-evaluation"
        return [parent and parent.subcontext(task_name=name, task_id=n) for n in range(count)]
