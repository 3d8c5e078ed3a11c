"""A normal distribution that adapts its mean, size and shape to ranked samples (CMA-ES).

The symbols and the default rates are those of Hansen, The CMA Evolution Strategy: A Tutorial
(2016), with negative weights for the worse half of the samples. A Cholesky factor stands for the
covariance's root, which is far cheaper than eigenvectors.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import lapack

from skde.numerics import Floats, one_thread

_MOST_CORRELATED = 100  # variables; beyond, the covariance is diagonal (Ros and Hansen, 2008)
_LEAST_VARIANCE = 1e-15  # in any direction, as a share of the largest
_MOST_DEVIATION = 1 / 3  # folded, a wider distribution is uniform and shows no way to go
_MARGIN = 0.05  # of the unit cube, within which `fold` is curved


@dataclass(eq=False)
class Gaussian:
    """The distribution N(mean, sigma**2 * covariance), as plain data.

    It searches the unit cube: evaluate each sample at its `fold`, and give `update` the `unfold`
    of those. They may have been drawn before the last update, and their number may change.
    """

    mean: Floats  # its `fold` is the best guess at the minimum
    sigma: float  # the step size, which a caller may change
    covariance: Floats  # a matrix, or only its diagonal
    p_sigma: Floats  # the evolution paths of the step size and of the covariance
    p_c: Floats
    age: int = 0  # updates
    root: Floats = field(init=False)  # the lower Cholesky factor, or the roots of the diagonal
    inverse_root: Floats = field(init=False)

    def __post_init__(self) -> None:
        self._factorize()

    @classmethod
    def around(cls, mean: Floats, spread: Floats | float) -> Gaussian:
        """Return a distribution, given its standard deviations or its covariance matrix."""
        n, spread = len(mean), np.asarray(spread)
        variances = spread.diagonal() if spread.ndim == 2 else np.broadcast_to(spread**2, n)
        largest = float(variances.max()) + 1e-300
        if n > _MOST_CORRELATED:
            shape = variances
        else:
            shape = spread if spread.ndim == 2 else np.diag(variances)
        sigma = min(math.sqrt(largest), _MOST_DEVIATION)
        with one_thread(n**3):
            return cls(mean.copy(), sigma, shape / largest, np.zeros(n), np.zeros(n))

    @property
    def deviations(self) -> Floats:
        """The standard deviation of each variable."""
        return self.sigma * np.sqrt(self._variances())

    def sample(self, rng: Generator, count: int) -> Floats:
        """Return `count` random points, one in each row."""
        with one_thread(count * self.root.size):
            steps = _times(rng.standard_normal((count, len(self.mean))), self.root)
        return self.mean + self.sigma * steps

    def update(self, ranked: Floats) -> None:
        """Move toward the better of at least four points, given in rows from best to worst."""
        with one_thread(max(ranked.shape) * self.root.size):
            self._update((ranked - self.mean) / self.sigma)
        self.sigma = min(self.sigma, _MOST_DEVIATION / math.sqrt(self._variances().max()))

    def widen(self, least: Floats) -> None:
        """Stretch the variables whose standard deviation is below `least`."""
        factors = np.maximum(least / self.deviations, 1.0)
        if factors.max() > 1:
            self.covariance *= np.outer(factors, factors) if self.root.ndim == 2 else factors**2
            with one_thread(len(factors) ** 3):
                self._factorize()

    def _variances(self) -> Floats:
        return self.covariance.diagonal() if self.covariance.ndim == 2 else self.covariance

    def _factorize(self) -> None:
        if not np.isfinite(self.covariance).all():  # the samples have all rounded to one point
            ones = np.ones(len(self.mean))
            self.covariance = np.diag(ones) if self.covariance.ndim == 2 else ones
        least = _LEAST_VARIANCE * float(self._variances().max()) + 1e-300
        if self.covariance.ndim == 1:
            self.root = np.sqrt(np.maximum(self.covariance, least))
            self.inverse_root = 1 / self.root
            return
        self.root, failed = lapack.dpotrf(self.covariance, lower=True)
        while failed or not self.root.diagonal().min() ** 2 > least / 2:
            self.covariance = self.covariance + least * np.eye(len(self.mean))
            self.root, failed = lapack.dpotrf(self.covariance, lower=True)
            least *= 10 if failed else 0
        self.inverse_root = lapack.dtrtri(self.root, lower=True)[0]

    def _update(self, y: Floats) -> None:
        count, n = y.shape
        w, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu = _rates(count, n, self.root.ndim == 1)
        z = _times(y, self.inverse_root)
        # A point that was not drawn from here counts as no further than a far draw (Hansen, 2011).
        norms = np.sqrt(np.einsum("ij,ij->i", z, z)) + 1e-300
        kept = np.minimum(1.0, (math.sqrt(n) + 2 * n / (n + 2)) / norms)
        pulls = np.maximum(w, 0.0) * kept
        y_w, z_w = pulls @ y, pulls @ z
        self.mean = self.mean + self.sigma * y_w
        self.age += 1

        self.p_sigma = _fade(self.p_sigma, c_sigma, math.sqrt(mu_eff) * z_w)
        expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        length = math.sqrt(self.p_sigma @ self.p_sigma) / expected
        self.sigma *= math.exp(min(1.0, c_sigma / d_sigma * (length - 1)))
        h_sigma = length < (1.4 + 2 / (n + 1)) * math.sqrt(1 - (1 - c_sigma) ** (2 * self.age))
        self.p_c = _fade(self.p_c, c_c, h_sigma * math.sqrt(mu_eff) * y_w)

        weights = c_mu * w * np.where(w > 0, kept**2, n / np.maximum(norms**2, 1e-8))
        self.covariance *= 1 + c_1 * (not h_sigma) * c_c * (2 - c_c) - c_1 - c_mu * w.sum()
        if self.root.ndim == 1:
            self.covariance += c_1 * self.p_c**2 + weights @ y**2
        else:
            self.covariance += (c_1 * self.p_c)[:, None] * self.p_c + (y.T * weights) @ y
            self._rescale(y, z, weights / c_mu if c_mu else w, _rates(count, n, True).c_mu)
        self._factorize()

    def _rescale(self, y: Floats, z: Floats, weights: Floats, rate: float) -> None:
        """Adapt each variable's scale at the faster rate that a diagonal covariance allows.

        This is the natural gradient in the logarithms of the scales. It is damped for a variable
        that others are correlated with (compare Akimoto and Hansen, Diagonal Acceleration, 2020).
        """
        correlation = (self.inverse_root**2).sum(axis=0) * self.covariance.diagonal()
        change = (weights @ (y * (z @ self.inverse_root)) - weights.sum()) / correlation
        factors = np.exp(np.clip(1.3 * rate * (change - change.mean()), -1, 1) / 2)
        self.covariance *= factors[:, None] * factors


def fold(points: Floats) -> Floats:
    """Map all of space smoothly onto the unit cube, by mirroring it just outside the faces.

    Clipping would flatten the objective outside the cube. This makes a minimum on a face an
    ordinary smooth one.
    """
    if points.min() >= _MARGIN and points.max() <= 1 - _MARGIN:
        return points
    span = 1 + 2 * _MARGIN
    mirrored = span - np.abs((points + _MARGIN) % (2 * span) - span)
    depth = np.minimum(mirrored, span - mirrored)
    curved = np.where(2 * mirrored < span, depth**2 / (4 * _MARGIN), 1 - depth**2 / (4 * _MARGIN))
    return np.where(depth < 2 * _MARGIN, curved, mirrored - _MARGIN)


def unfold(points: Floats) -> Floats:
    """Return the nearest coordinates whose `fold` these are."""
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


def _times(rows: Floats, matrix: Floats) -> Floats:
    """Apply a matrix, or a diagonal, to each row."""
    return rows @ matrix.T if matrix.ndim == 2 else rows * matrix
