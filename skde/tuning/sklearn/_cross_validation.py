"""Cross-validates candidates through joblib, and reports each as soon as its last fit ends."""

import itertools
import math
import os
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from sklearn import config_context, get_config

from ._candidate import Candidate, Fit
from ._host import HostFit, fit_and_score

Folds = list[tuple[Any, Any]]

_BUSY = 0.8  # the share of the workers' time that a batch should fill


class CrossValidation:
    """Runs the fits of one search."""

    def __init__(self, host: HostFit, n_jobs: int | None, pre_dispatch: int | str) -> None:
        self._host, self._workers = host, effective_n_jobs(n_jobs)
        options = {"n_jobs": n_jobs, "pre_dispatch": pre_dispatch}
        try:
            self._parallel = Parallel(return_as="generator_unordered", **options)
        except ValueError:  # some backends, such as "multiprocessing", return only whole batches
            self._parallel = Parallel(**options)

    def full_batch(self, folds: int) -> int:
        """Return the fewest candidates whose fits keep the workers busy, if all take as long."""
        waves = (count * folds / self._workers for count in itertools.count(1))
        return next(n for n, wave in enumerate(waves, 1) if wave >= _BUSY * math.ceil(wave))

    @contextmanager
    def working(self) -> Iterator[None]:
        """Keep the workers from one batch to the next."""
        with self._host.task(self._host.root, "search") as self._task, self._parallel:
            yield

    def evaluate(
        self,
        candidates: list[Candidate],
        folds: Folds,
        total: int,
        deadline: float,
        finished: Callable[[Candidate], None],
    ) -> None:
        """Give `candidates` their fits, and show each as one of `total`.

        After the `deadline`, on the monotonic clock, none but the first is started.
        """
        settings = (os.getpid(), get_config(), list(_warning_filters()))

        def jobs(tasks: Iterator[Any]) -> Iterator[Any]:
            for row, candidate in enumerate(candidates):
                if row and time.monotonic() >= deadline:
                    return
                for fold, (train, test) in enumerate(folds):
                    yield delayed(_run)(
                        (row, fold),
                        settings,
                        parameters=candidate.params,
                        train=train,
                        test=test,
                        split_progress=(fold, len(folds)),
                        candidate_progress=(candidate.number, total),
                        **self._host.arguments(next(tasks)),
                    )

        fits: dict[int, dict[int, Fit]] = defaultdict(dict)

        def receive(row: int, fold: int, fit: Fit) -> None:
            fits[row][fold] = fit
            if len(fits[row]) == len(folds):
                candidates[row].fits = [fits[row][each] for each in range(len(folds))]
                finished(candidates[row])

        count = len(candidates) * len(folds)
        with self._host.task(self._task, "batch", count) as batch:
            _drain(self._parallel(jobs(iter(self._host.fit_tasks(batch, count)))), receive)


def _warning_filters() -> Any:
    """Return the list in force. From Python 3.14 on it may belong to the context."""
    return getattr(warnings, "_get_filters", lambda: warnings.filters)()


def _drain(outputs: Iterable[Any], receive: Callable[..., None]) -> None:
    for output in outputs:
        try:
            receive(*output)
        except BaseException as error:
            if hasattr(outputs, "throw"):  # else joblib's workers would go on with the batch
                outputs.throw(error)
            raise


def _run(place: tuple[int, int], settings: tuple[Any, ...], **arguments: Any) -> tuple[Any, ...]:
    """Do one fit under the caller's configuration and warning filters.

    scikit-learn's `delayed` rebuilds the filters in the calling process too, where searches in
    other threads would restore them half built.
    """
    caller, config, filters = settings
    with config_context(**config), ExitStack() as stack:
        if os.getpid() != caller:
            stack.enter_context(warnings.catch_warnings())
            _warning_filters()[:] = filters
        result = fit_and_score(**arguments)
    return *place, Fit.read(result)
