"""A normal distribution that adapts its mean, size and shape to ranked samples (CMA-ES).

The symbols and the default rates are those of Hansen, The CMA Evolution Strategy: A Tutorial
(2016), with negative weights for the worse half of the samples.
"""

from __future__ import annotations

import functools
import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from skde.numerics import Floats, one_thread

__all__ = ["Gaussian", "fold", "unfold"]

_MOST_CORRELATED = 100  # variables; beyond, the covariance is diagonal (Ros and Hansen, 2008)
_LEAST_VARIANCE = 1e-15  # as a share of the largest
_MOST_DEVIATION = 1 / 3  # folded, a wider distribution is uniform and shows no way to go
_MARGIN = 0.05  # of the unit cube, within which `fold` bends


@dataclass(eq=False)
class Gaussian:
    """The distribution N(mean, sigma**2 * covariance), as plain data.

    It searches the unit cube: evaluate each sample at its `fold`, and give `update` the `unfold`
    of those. They may have been drawn before the last update, and their number may change.

    Attributes
    ----------
    mean : ndarray of shape (dimension,)
        The centre. Its `fold` is the best guess at the minimum.
    sigma : float
        The step size. A caller may change it.
    covariance : ndarray
        A matrix, or only its diagonal above 100 variables.
    axes, lengths : ndarray
        Its eigenvectors (None for a diagonal) and the roots of its eigenvalues.
    p_sigma, p_c : ndarray of shape (dimension,)
        The evolution paths of the step size and of the covariance.
    age : int
        The number of updates.
    """

    mean: Floats
    sigma: float
    covariance: Floats
    axes: Floats | None
    lengths: Floats
    p_sigma: Floats
    p_c: Floats
    age: int = 0

    @classmethod
    def around(cls, mean: Floats, spread: Floats | float) -> Gaussian:
        """Return a distribution, given its standard deviations or its covariance matrix."""
        n, spread = len(mean), np.asarray(spread)
        if spread.ndim < 2 or n > _MOST_CORRELATED:
            variances = spread.diagonal() if spread.ndim == 2 else np.broadcast_to(spread**2, n)
            axes = np.eye(n) if n <= _MOST_CORRELATED else None
        else:
            with one_thread:
                variances, axes = np.linalg.eigh(spread)
        roots = _roots(variances)
        lengths = roots / roots.max()
        covariance = lengths**2 if axes is None else (axes * lengths**2) @ axes.T
        sigma = min(float(roots.max()), _MOST_DEVIATION)
        return cls(mean.copy(), sigma, covariance, axes, lengths, np.zeros(n), np.zeros(n))

    @property
    def deviations(self) -> Floats:
        """The standard deviation of each variable."""
        variances = self.covariance if self.axes is None else self.covariance.diagonal()
        return self.sigma * np.sqrt(variances)

    def sample(self, rng: Generator, count: int) -> Floats:
        """Return `count` random points, one in each row."""
        steps = rng.standard_normal((count, len(self.mean))) * (self.sigma * self.lengths)
        if self.axes is not None:
            with one_thread:
                steps = steps @ self.axes.T
        return self.mean + steps

    def update(self, ranked: Floats) -> None:
        """Move toward the better of at least four points, given in rows from best to worst."""
        with one_thread:
            self._update((ranked - self.mean) / self.sigma)
        self.sigma /= max(1.0, float(self.deviations.max()) / _MOST_DEVIATION)

    def widen(self, least: Floats) -> None:
        """Stretch the variables whose standard deviation is below `least`."""
        factors = np.maximum(least / self.deviations, 1.0)
        if factors.max() > 1:
            both = factors**2 if self.axes is None else np.outer(factors, factors)
            wider = (
                Gaussian.around(self.mean, self.sigma**2 * self.covariance * both)
                if self.axes is not None
                else Gaussian.around(self.mean, self.deviations * factors)
            )
            self.p_c *= self.sigma / wider.sigma
            self.sigma, self.covariance = wider.sigma, wider.covariance
            self.axes, self.lengths = wider.axes, wider.lengths

    def _update(self, y: Floats) -> None:
        count, n = y.shape
        w, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu = _rates(count, n, self.axes is None)
        z = (y if self.axes is None else y @ self.axes) / self.lengths
        # A point that was not drawn from here counts as no further than a far draw (Hansen, 2011).
        norms = np.sqrt(np.einsum("ij,ij->i", z, z)) + 1e-300
        kept = np.minimum(1.0, (math.sqrt(n) + 2 * n / (n + 2)) / norms)
        pulls = np.maximum(w, 0.0) * kept
        y_w, z_w = pulls @ y, pulls @ z
        self.mean = self.mean + self.sigma * y_w
        self.age += 1

        z_w = z_w if self.axes is None else self.axes @ z_w
        self.p_sigma = _fade(self.p_sigma, c_sigma, math.sqrt(mu_eff) * z_w)
        expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        length = math.sqrt(self.p_sigma @ self.p_sigma) / expected
        self.sigma *= math.exp(min(1.0, c_sigma / d_sigma * (length - 1)))
        h_sigma = length < (1.4 + 2 / (n + 1)) * math.sqrt(1 - (1 - c_sigma) ** (2 * self.age))
        self.p_c = _fade(self.p_c, c_c, h_sigma * math.sqrt(mu_eff) * y_w)

        weights = c_mu * w * np.where(w > 0, kept**2, n / np.maximum(norms**2, 1e-8))
        self.covariance *= 1 + c_1 * (not h_sigma) * c_c * (2 - c_c) - c_1 - c_mu * w.sum()
        if self.axes is None:
            self.covariance += c_1 * self.p_c**2 + weights @ y**2
            self.lengths = _roots(self.covariance)
            return
        self.covariance += np.multiply.outer(c_1 * self.p_c, self.p_c) + (y.T * weights) @ y
        if self.age % math.ceil(0.5 / (n * (c_1 + c_mu))) == 0:
            with suppress(np.linalg.LinAlgError):
                variances, self.axes = np.linalg.eigh(self.covariance)
                self.lengths = _roots(variances)
                self.covariance = (self.axes * self.lengths**2) @ self.axes.T


def fold(points: Floats) -> Floats:
    """Map all of space smoothly onto the unit cube, by mirroring it just outside the faces.

    Clipping would flatten the objective outside the cube. This makes a minimum on a face an
    ordinary smooth one.

    Parameters
    ----------
    points : ndarray
        Any coordinates. Those from 0.05 to 0.95 stay as they are.

    Returns
    -------
    ndarray
        Coordinates from 0 to 1.
    """
    if points.min() >= _MARGIN and points.max() <= 1 - _MARGIN:
        return points
    span = 1 + 2 * _MARGIN
    mirrored = span - np.abs((points + _MARGIN) % (2 * span) - span)
    depth = np.minimum(mirrored, span - mirrored)
    bent = np.where(2 * mirrored < span, depth**2 / (4 * _MARGIN), 1 - depth**2 / (4 * _MARGIN))
    return np.where(depth < 2 * _MARGIN, bent, mirrored - _MARGIN)


def unfold(points: Floats) -> Floats:
    """Return the nearest coordinates whose `fold` these are.

    Parameters
    ----------
    points : ndarray
        Coordinates from 0 to 1.

    Returns
    -------
    ndarray
    """
    depth = np.minimum(points, 1 - points)
    if depth.min() >= _MARGIN:
        return points
    straight = np.sqrt(4 * _MARGIN * np.maximum(depth, 0.0)) - _MARGIN
    return np.where(depth >= _MARGIN, points, np.where(points < 0.5, straight, 1 - straight))


class _Rates(NamedTuple):
    w: Floats
    mu_eff: float
    c_sigma: float
    d_sigma: float
    c_c: float
    c_1: float
    c_mu: float


@functools.lru_cache(maxsize=256)
def _rates(count: int, n: int, diagonal: bool) -> _Rates:
    raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    better, worse = np.maximum(raw, 0.0), np.minimum(raw, 0.0)
    mu_eff, mu_eff_worse = (float(part.sum() ** 2 / (part @ part)) for part in (better, worse))
    c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
    d_sigma = 1 + 2 * max(0.0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma
    c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
    speed = (n + 2) / 3 if diagonal else 1.0
    c_1 = speed * 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, speed * 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
    push = min(1 + c_1 / c_mu, 1 + 2 * mu_eff_worse / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu))
    w = better / better.sum() - push * worse / worse.sum()
    return _Rates(w, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu)


def _fade(path: Floats, rate: float, step: Floats) -> Floats:
    return (1 - rate) * path + math.sqrt(rate * (2 - rate)) * step


def _roots(variances: Floats) -> Floats:
    return np.sqrt(np.maximum(variances, _LEAST_VARIANCE * variances.max() + 1e-300))
