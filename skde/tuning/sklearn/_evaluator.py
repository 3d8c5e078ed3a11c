"""Makes scikit-learn's `evaluate_candidates`, which expects one call, safe to call many times."""

import math
import re
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.exceptions import FitFailedWarning

_ALL_FAILED = re.compile(r"\s*All the (\d+) fits failed\..*?-{80}\n(.*)", re.DOTALL)
_SOME_FAILED = r"\s*\d+ fits failed out of a total of"
_ERROR_HEADING = re.compile(r"(?:-{80}\n)?(\d+) fits failed with the following error:\n")
_MOST_ERRORS_SHOWN = 10
_TIMES, _SCORES = ("fit_time", "score_time"), ("test_scores", "train_scores")


class _SameFolds:
    """Repeats a splitter's first answer, since one that shuffles would give another each time."""

    def __init__(self, splitter: Any) -> None:
        self._splitter = splitter
        self._folds: list[Any] = []

    def split(self, *args: Any, **kwargs: Any) -> list[Any]:
        self._folds = self._folds or list(self._splitter.split(*args, **kwargs))
        return self._folds


class Evaluator:
    """Cross-validates batches of candidates, and keeps every fit, even of a batch that all failed.

    `evaluate_candidates` must return ``{"fits": ...}``, the unformatted fits of all its calls.

    Attributes
    ----------
    candidates : list of dict
        The parameters evaluated so far.
    host_results : dict
        What `evaluate_candidates` last returned, which scikit-learn takes as ``cv_results_``.
    metrics : list of str or None
        The names of the metrics, once a fit has shown that there are several.
    scored : bool
        Whether any fit has been scored, so that `metrics` is known.
    """

    def __init__(
        self, evaluate_candidates: Callable[..., dict[str, Any]], cv: Any, error_score: Any
    ) -> None:
        self._evaluate = evaluate_candidates
        self._cv = _SameFolds(cv) if hasattr(cv, "split") else None
        self._error_score = error_score
        self._fits: list[list[dict[str, Any]]] = []
        self._errors: Counter[str] = Counter()
        self._read = 0
        self.candidates: list[dict[str, Any]] = []
        self.host_results: dict[str, Any] = {}
        self.metrics: list[str] | None = None
        self.scored = False

    def evaluate(
        self, candidates: list[dict[str, Any]], context: Any
    ) -> list[list[dict[str, Any]]]:
        """Return the fits of each candidate. `context` is for callbacks, where they exist."""
        options = {} if context is None else {"callback_ctx": context}
        started = time.perf_counter()
        try:
            self.host_results = self._evaluate(candidates, cv=self._cv, **options)
        except ValueError as error:
            failure = _ALL_FAILED.match(str(error))
            if failure is None or self._error_score == "raise":
                raise
            fits = self._failed_fits(int(failure[1]), failure[2], time.perf_counter() - started)
        else:
            fits = self.host_results["fits"][self._read :]
            self._read += len(fits)
            self._note(fits)
        folds = len(fits) // len(candidates)
        grouped = [fits[first : first + folds] for first in range(0, len(fits), folds)]
        self._fits += grouped
        self.candidates += candidates
        return grouped

    def _failed_fits(self, count: int, details: str, seconds: float) -> list[dict[str, Any]]:
        """Stand in for the fits that scikit-learn drops when all of a batch fail."""
        parts = _ERROR_HEADING.split(details)
        for times, text in zip(parts[1::2], parts[2::2]):
            self._errors[text.strip()] += int(times)
        return [{"fit_error": details, "fit_time": seconds / count, "score_time": 0.0}] * count

    def _note(self, fits: list[dict[str, Any]]) -> None:
        for fit in fits:
            if fit["fit_error"] is not None:
                self._errors[fit["fit_error"].strip()] += 1
            elif isinstance(fit["test_scores"], dict):
                self.metrics, self.scored = list(fit["test_scores"]), True
            elif not math.isnan(fit["test_scores"]) and fit["test_scores"] != self._error_score:
                self.scored = True

    def mean_score(self, fits: list[dict[str, Any]], metric: str) -> float:
        """Return the score of a candidate, or NaN if any of its fits failed."""
        if any(fit["fit_error"] is not None for fit in fits):
            return np.nan
        scores = [fit["test_scores"] for fit in fits]
        if self.metrics is not None:
            scores = [score[metric] if isinstance(score, dict) else np.nan for score in scores]
        return sum(map(float, scores)) / len(scores)

    def fits(self) -> list[dict[str, Any]]:
        """Return the times and scores of all fits, with `error_score` for those that failed."""
        failed = self._error_score
        if self.metrics is not None:
            failed = dict.fromkeys(self.metrics, failed)
        fits = [fit for fits in self._fits for fit in fits]
        for fit in fits:
            for field in _SCORES:
                # A scoring function that raised has left one number, even in place of several.
                unfit = self.metrics is not None and not isinstance(fit.get(field), dict)
                if fit["fit_error"] or unfit or field not in fit:
                    fit[field] = failed  # in place, since scikit-learn reads its first fit again
        return [{field: fit[field] for field in (*_TIMES, *_SCORES)} for fit in fits]

    @contextmanager
    def reporting_failures_once(self) -> Iterator[None]:
        """Replace the warning of each batch with one at the end, or an error if all fits fail."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _SOME_FAILED, FitFailedWarning)
            yield
        if not self._errors:
            return
        fits = [fit for fits in self._fits for fit in fits]
        total, failed = len(fits), sum(fit["fit_error"] is not None for fit in fits)
        details = "Set error_score='raise' to debug them. The commonest errors:" + "".join(
            f"\n{'-' * 80}\n{times} fits failed with the following error:\n{text}"
            for text, times in self._errors.most_common(_MOST_ERRORS_SHOWN)
        )
        if failed == total:
            raise ValueError(f"All the {total} fits failed. {details}")
        warnings.warn(
            f"{failed} fits failed out of a total of {total}, and were given the score "
            f"{self._error_score}. {details}",
            FitFailedWarning,
            stacklevel=2,
        )

    @property
    def any_failed(self) -> bool:
        return bool(self._errors)
