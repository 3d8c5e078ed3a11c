"""One fit of `DESearchCV`: it feeds candidates to scikit-learn until a limit is reached."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils import check_random_state

from skde.tuning._settings import tuning_strategy
from skde.tuning._tuner import Proposal, Tuner

from ._evaluator import Evaluator
from ._parameters import ParameterSpace

Candidates = list[dict[str, Any]]


class SearchLoop:
    """The state of one fit. It is kept off the estimator, which is sent to the workers.

    Attributes
    ----------
    columns : dict
        The columns that are added to ``cv_results_``.
    """

    def __init__(self, search: Any, evaluator: Evaluator) -> None:
        self._search, self._evaluator = search, evaluator
        self._initial = _read_initial(search.initial_params, search.n_iter)
        random = check_random_state(search.random_state)
        seed = int(random.randint(2**63, dtype=np.int64))
        self._parameters = ParameterSpace(search.param_distributions, search.n_iter, random)
        self._tuner = Tuner(
            self._parameters.space,
            tuning_strategy(search.strategy),
            budget=search.n_iter,
            seed=seed,
            batch_size=search.batch_size,
        )
        self._count = 0
        self._best_loss, self._best_index = math.inf, 0
        self._deadline = time.monotonic() + (search.max_time or math.inf)
        self.columns: dict[str, list[Any]] = {"generation": [], "phase": []}
        self._guide: str | None = None
        scoring = search.scoring
        if not callable(scoring):
            self._choose_metric(list(scoring) if isinstance(scoring, dict | list | tuple) else None)

    def run(self, context: Any) -> str:
        """Search, and return the name of the limit that ended it."""
        search = self._search
        with (
            self._evaluator.reporting_failures_once(),
            _task(search, context, "search", None) as search_context,
            _progress(search) as show,
        ):
            for batch, candidates in self._batches():
                # In one process nothing is gained by a batch, and an interrupt would lose it.
                step = len(candidates) if effective_n_jobs(search.n_jobs) > 1 else 1
                for first in range(0, len(candidates), step):
                    rows = slice(first, first + step)
                    self._evaluate(batch, rows, candidates[rows], search_context)
                    show(step, -self._best_loss)
                    if self._count == search.n_iter:
                        return "n_iter"
                    if time.monotonic() >= self._deadline:
                        return "max_time"
                if self._out_of_patience(batch):
                    return "patience"
        return "exhausted"

    @property
    def metric(self) -> str:
        """The name that the guiding metric has in ``cv_results_``."""
        names = self._evaluator.metrics
        return "score" if names is None else self._guide or names[0]

    def _choose_metric(self, names: list[str] | None) -> str | None:
        wanted, refit = self._search.search_metric, self._search.refit
        if wanted is not None and wanted not in (names or ()):
            offered = f"the metrics are {names}" if names else "scoring has only one metric"
            raise ValueError(f"search_metric is {wanted!r}, but {offered}.")
        if not names:
            return None
        if refit is True or (isinstance(refit, str) and refit not in names):
            raise ValueError(
                "For multi-metric scoring, the parameter refit must be set to a scorer key, a "
                f"callable or False. The keys are {names}, and refit is {refit!r}."
            )
        return wanted or (refit if isinstance(refit, str) else names[0])

    def _batches(self) -> Iterator[tuple[Proposal, Candidates]]:
        search, parameters = self._search, self._parameters
        defaults = search.estimator.get_params() if self._initial else {}
        step = search.batch_size or search.n_iter
        for first in range(0, len(self._initial), step):
            given = self._initial[first : first + step]
            yield (
                Proposal([parameters.locate(params, defaults) for params in given], "given", 0),
                given,
            )
        while (batch := self._tuner.ask()).points:
            yield batch, [parameters.params(point) for point in batch.points]

    def _evaluate(self, batch: Proposal, rows: slice, candidates: Candidates, context: Any) -> None:
        evaluator = self._evaluator
        fits = None if context is None else len(candidates) * self._search.n_splits_
        with _task(self._search, context, "batch", fits) as batch_context:
            results = evaluator.evaluate(candidates, batch_context)
            self.columns["generation"] += itertools.repeat(batch.generation, len(candidates))
            self.columns["phase"] += itertools.repeat(batch.phase, len(candidates))
        # A scoring function shows its metrics only once a fit has succeeded.
        if evaluator.scored:
            self._guide = self._choose_metric(evaluator.metrics)
        for point, result in zip(batch.points[rows], results):
            loss = -evaluator.mean_score(result, self.metric)
            self._tuner.tell(point, [loss])
            if loss < self._best_loss:
                self._best_loss, self._best_index = loss, self._count
            self._count += 1

    def _out_of_patience(self, batch: Proposal) -> bool:
        patience = self._search.patience
        if patience is None or batch.phase == "given" or self._best_loss == math.inf:
            return False
        return self._count - 1 - self._best_index >= patience


def _read_initial(given: Any, n_iter: int) -> Candidates:
    candidates = [] if given is None else [given] if isinstance(given, Mapping) else list(given)
    for candidate in candidates:
        if not isinstance(candidate, Mapping):
            raise TypeError(f"Each entry of initial_params must be a dict, got {candidate!r}.")
    if len(candidates) > n_iter:
        raise ValueError(f"initial_params has {len(candidates)} entries, but n_iter is {n_iter}.")
    return [dict(candidate) for candidate in candidates]


@contextmanager
def _progress(search: Any) -> Iterator[Callable[[int, float], None]]:
    """Yield a function that takes a count of further candidates, and the best score."""
    if not search.progress:  # even a disabled bar would leave a thread behind
        yield lambda count, best: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=search.n_iter, unit="candidate") as bar:

        def show(count: int, best: float) -> None:
            bar.set_postfix(best=best, refresh=False)
            bar.update(count)

        yield show


@contextmanager
def _task(search: Any, parent: Any, name: str, fits: int | None) -> Iterator[Any]:
    """Open a task for scikit-learn's callbacks: of parallel `fits`, or else of further tasks."""
    if parent is None:
        yield None
        return
    context = parent.subcontext(task_name=name, max_subtasks=fits, sequential_subtasks=fits is None)
    context.call_on_fit_task_begin(estimator=search)
    yield context
    context.call_on_fit_task_end(estimator=search)
