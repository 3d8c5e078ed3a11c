"""Parts of the folds, for rounds whose resource is the number of samples."""

from typing import Any

import numpy as np
from numpy.random import Generator
from sklearn.utils.multiclass import type_of_target

from skde.tuning.sklearn._cross_validation import Folds

_FEWEST_TEST_ROWS = 10  # scores such as R2 and AUC are undefined on one or two


class Subsamples:
    """Shuffles the folds once, so that a larger part holds every smaller one.

    With `labels` of classes, each part has them in their overall shares, and none is left out.
    """

    def __init__(self, folds: Folds, labels: Any, rng: Generator) -> None:
        stratified = labels is not None and type_of_target(labels) in ("binary", "multiclass")
        classes = np.unique(np.ravel(labels), return_inverse=True)[1] if stratified else None
        self._folds = [[_shuffled(rows, classes, rng) for rows in fold] for fold in folds]

    def take(self, share: float) -> Folds:
        """Return a share of the training and of the test rows of each fold, in their own order."""

        def part(rows: np.ndarray, order: np.ndarray, least: int) -> np.ndarray:
            return rows[np.sort(order[: max(least, int(share * len(rows)))])]

        return [(part(*train, 1), part(*test, _FEWEST_TEST_ROWS)) for train, test in self._folds]


def _shuffled(rows: Any, classes: np.ndarray | None, rng: Generator) -> tuple[np.ndarray, ...]:
    """Return the rows, and the order in which to take them."""
    rows = np.asarray(rows)
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    order = rng.permutation(len(rows))
    if classes is None:
        return rows, order
    labels = classes[rows[order]]
    by_class = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)
    # Each class is dealt out evenly from 0 to 1, so any opening stretch has its share of it.
    within = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return rows, order[by_class[np.argsort(within / np.repeat(sizes, sizes), kind="stable")]]
