"""A quadratic fitted to the best points seen; its minimum is one trial of a generation."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from skde.engine import Box, Population, stored
from skde.numerics import Floats, Indices, one_thread

MOST_MODELLED = 200  # variables
_MOST_FULL = 32  # variables; beyond, there are no cross terms
_WORK_PER_POINT = 1e4  # a fit costs terms**3, and is paid off at this rate
_BACKOFF, _MOST_MISSES = 2.5, 4
_LEADING = 0.1  # the share of its rivals that may beat a guess that has helped
_REACH = 2.0  # of a step, in standard deviations of the fitted points


@stored
@dataclass(eq=False)
class Model:
    """The points to fit, and how many more to `wait` for before the next fit."""

    batches: list[Population] = field(default_factory=list)
    count: int = 0
    wait: float = 0
    misses: int = 0

    def add(self, evaluated: Population, rivals: Population, guess: int) -> None:
        """Take results, of which row `guess`, unless -1, is ours: it should lead its `rivals`."""
        self.batches.append(evaluated)
        self.count += len(evaluated)
        self.wait -= len(evaluated)
        if self.count > 4 * _capacity(evaluated.points.shape[1]) + 200:
            self._keep_best()
        if guess >= 0:
            ahead = np.count_nonzero(rivals.scores < evaluated.scores[guess])
            self._schedule(bool(ahead <= _LEADING * len(rivals)), rivals)

    def guess(self, box: Box, rivals: Population) -> Floats | None:
        """Return the point that a new fit favours, if one is due and usable."""
        if self.wait > 0 or not self.count:
            return None
        point, self.wait = self._minimum(box), np.inf
        if point is None:
            self._schedule(False, rivals)
        return point

    def _schedule(self, helped: bool, rivals: Population) -> None:
        """Wait longer after a costly fit, and after fits that did not help."""
        size, dimension = rivals.points.shape
        self.misses = 0 if helped else min(self.misses + 1, _MOST_MISSES)
        terms = _terms(dimension, _is_full(dimension, self.count))
        self.wait = max(size, terms**3 / _WORK_PER_POINT) * _BACKOFF**self.misses - size

    def _minimum(self, box: Box) -> Floats | None:
        best, dimension = self._keep_best(), box.dimension
        count = int(np.count_nonzero(best.scores < complex(0, np.inf)))
        full = _is_full(dimension, count)
        if not full:
            count = min(count, 2 * _terms(dimension, False))
        if count <= _terms(dimension, False):
            return None
        offsets = (box.snap(best.points[:count]) - best.points[0]) / box.width
        values = best.values[:count] - best.values[0]
        try:
            with one_thread(count**3):
                step = _newton_step(offsets, values / values[-1], full)
        except np.linalg.LinAlgError:
            return None
        return box.clip(best.points[0] + step * box.width) if np.isfinite(step).all() else None

    def _keep_best(self) -> Population:
        seen = Population(
            np.concatenate([batch.points for batch in self.batches]),
            np.concatenate([batch.scores for batch in self.batches]),
        )
        best = seen[seen.order()[: _capacity(seen.points.shape[1])]]
        self.batches, self.count = [best], len(best)
        return best


def _terms(dimension: int, full: bool) -> int:
    return (dimension + 1) * (dimension + 2) // 2 if full else 2 * dimension + 1


def _is_full(dimension: int, count: int) -> bool:
    return dimension <= _MOST_FULL and count > 1.1 * _terms(dimension, True)


def _capacity(dimension: int) -> int:
    return int(1.5 * _terms(dimension, dimension <= _MOST_FULL)) + 2


def _newton_step(offsets: Floats, values: Floats, full: bool) -> Floats:
    """Return the model's step from row 0, worked out where the points have unit covariance."""
    count, dimension = offsets.shape
    centre = offsets.sum(axis=0) / count
    offsets = offsets - centre
    scales = np.sqrt((offsets * offsets).sum(axis=0) / count) + 1e-300
    white, back = offsets / scales, np.diag(scales)
    if full:
        variances, axes = np.linalg.eigh(white.T @ white / count)
        roots = np.sqrt(np.maximum(variances, 1e-14))
        white, back = white @ (axes / roots), scales[:, None] * axes * roots
    gradient, hessian = _fit(white, values, full)
    bends, axes = np.linalg.eigh(hessian) if full else (np.diag(hessian), np.eye(dimension))
    # Absolute bends make a saddle or a hill lead downward too.
    step = -axes @ ((gradient + hessian @ white[0]) @ axes / np.maximum(np.abs(bends), 1e-12))
    step /= max(1.0, np.sqrt(step @ step / dimension) / _REACH)
    return np.asarray(centre + back @ (white[0] + step))


def _fit(points: Floats, values: Floats, full: bool) -> tuple[Floats, Floats]:
    """Return the gradient at 0 and the Hessian of the least-squares quadratic."""
    count, dimension = points.shape
    rows, columns = _products(dimension, full)
    linear = np.ascontiguousarray(points.T)
    features = np.concatenate([np.ones((1, count)), linear, linear[rows] * linear[columns]])
    gram = features @ features.T
    gram.flat[:: len(gram) + 1] += 1e-12 * count
    _, weights, failed = lapack.dposv(gram.T, features @ values, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError
    half = np.zeros((dimension, dimension))
    half[rows, columns] = weights[dimension + 1 :]
    return weights[1 : dimension + 1], half + half.T


@functools.cache
def _products(dimension: int, full: bool) -> tuple[Indices, ...]:
    return np.triu_indices(dimension) if full else np.diag_indices(dimension)
