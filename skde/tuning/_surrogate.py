"""Turns a history into a model, at a cost that does not grow with the history."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, takewhile
from math import isfinite

import numpy as np
from scipy.special import ndtri

from ._history import History, Record, Tier
from ._model import Model, Sample, fit_hyperparameters
from ._space import Space

_WINDOW, _WINDOW_BEST = 128, 80  # the records that the model sees; those not best are the newest
_FITTED_AT_EACH, _MOST_BETWEEN_FITS = 8, 16  # in records
_TYPICAL_SHARE = 1 / 6  # of the window has less than the typical excess loss
_PESSIMISM = 0.4  # unexplored points are expected to be this many deviations worse than the mean
_FAILURE_DOUBT = 0.5  # a failure may be the fault of the machine, and not of the point
_SPREAD = 0.3  # the standard deviation of positions that fill their range
_FEWEST_FOR_SPREAD = 4
_LEAST_GATHERING = 0.2  # else points that agree, as on a bound, would make all others seem remote
_LARGEST_EXCESS = 1e3  # in typical excesses, so that a diverged fit cannot flatten all the rest


@dataclass(frozen=True)
class _Fit:
    """What is learned only now and then: the scale of each axis, and the hyperparameters."""

    zoom: np.ndarray
    logs: np.ndarray


class Predictor:
    """A model of the history that takes points as rows of codes."""

    def __init__(self, space: Space, window: Sequence[Record], fit: _Fit) -> None:
        self._space, self._zoom = space, fit.zoom
        self.positions = _positions(space, window)
        self._model = Model(_sample(space, window, _imputed(self.positions) * fit.zoom), fit.logs)

    def _features(self, codes: np.ndarray) -> np.ndarray:
        return _imputed(self._space.positions(self._space.active(codes))) * self._zoom

    def predict(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation of each point's score; lower is better."""
        return self._model.predict(self._features(codes))

    def expect(self, codes: np.ndarray) -> None:
        """Take note of points whose evaluation has not ended."""
        for point in self._features(codes):
            self._model.expect(point)


class Surrogate:
    """Makes predictors. Each depends on the history alone, not on the ones made before."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._fits: dict[tuple[range, tuple[str, ...]], _Fit] = {}

    def predictor(self, space: Space, since: int) -> Predictor:
        """Return a model of the history as it is now, from the record `since` on."""
        among = range(since, len(self._history))
        interval = min(2 + len(among) // 10, _MOST_BETWEEN_FITS)
        fitted = among[: max(len(among) - len(among) % interval, _FITTED_AT_EACH)]
        key = (fitted, tuple(space.names))
        if key not in self._fits:
            self._fits = {key: _fit(space, self._window(fitted))}
        return Predictor(space, self._window(among), self._fits[key])

    def _window(self, among: range) -> list[Record]:
        return self._history.window(_WINDOW_BEST, _WINDOW, among)


def _fit(space: Space, window: Sequence[Record]) -> _Fit:
    positions = _positions(space, window)
    # As the better points gather, distances are measured against their spread.
    spread = np.array([_spread(column[~np.isnan(column)]) for column in positions.T])
    zoom = np.maximum(_SPREAD / np.maximum(spread, np.maximum(1 / space.levels, 1e-9)), 1)
    return _Fit(zoom, fit_hyperparameters(_sample(space, window, _imputed(positions) * zoom)))


def _spread(ranked: np.ndarray) -> float:
    """Return the deviation of the better two thirds of the positions of one parameter."""
    better = ranked[: 1 + 2 * len(ranked) // 3]
    if len(better) < _FEWEST_FOR_SPREAD:
        return _SPREAD
    return max(better.std(), _LEAST_GATHERING * ranked.std())


def _positions(space: Space, window: Sequence[Record]) -> np.ndarray:
    codes = space.rows([record.point for record in window])
    # A range may have moved far away from the points of old trials.
    return np.clip(space.positions(_completed(space, codes)), -10, 10)


def _completed(space: Space, codes: np.ndarray) -> np.ndarray:
    """Lend other points' values to those that ended before they asked for all their parameters.

    With one stand-in value, a failure would warn of nothing but that value.
    """
    missing = np.isnan(codes)
    if not missing.any():
        return codes
    filled = codes.copy()
    for column in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
        gaps = missing[:, column]
        filled[gaps, column] = np.resize(codes[~gaps, column], np.count_nonzero(gaps))
    return np.where(missing, space.active(filled), codes)


def _imputed(positions: np.ndarray) -> np.ndarray:
    """Put inactive parameters at the centre; their parents already tell the branches apart."""
    return np.where(np.isnan(positions), 0.5, positions)


def _sample(space: Space, window: Sequence[Record], points: np.ndarray) -> Sample:
    scores = _scores(window)
    scores = (scores - scores.mean()) / (scores.std() or 1) - _PESSIMISM
    doubt = _FAILURE_DOUBT * np.array([record.outcome.tier == Tier.FAILED for record in window])
    return Sample(points, scores, doubt, space.ordered)


def _scores(window: Sequence[Record]) -> np.ndarray:
    """Score ranked records by the logarithm of their excess loss, or by rank if they have none.

    The result is the same if the loss is shifted or scaled.
    """
    ties = np.cumsum([0, *(a.outcome != b.outcome for a, b in pairwise(window))])
    ranks = np.bincount(ties, np.arange(len(window))) / np.bincount(ties)
    by_rank = ndtri((ranks[ties] + 0.5) / len(window))
    usable = takewhile(
        lambda r: r.outcome.tier == Tier.COMPLETE and isfinite(r.outcome.loss), window
    )
    losses = np.array([record.outcome.loss / 2 for record in usable])  # halved against overflow
    excess = losses - losses[:1]
    if len(excess) < 3 or excess[-1] == 0:
        return by_rank
    typical = float(excess[int(len(excess) * _TYPICAL_SHARE)] or excess[excess > 0][0])
    by_loss = np.log1p(np.minimum(excess, _LARGEST_EXCESS * typical) / typical)
    rest = by_rank[len(losses) :] - by_rank[len(losses) - 1]
    return np.concatenate([by_loss, by_loss[-1] + rest * by_loss.std()])
