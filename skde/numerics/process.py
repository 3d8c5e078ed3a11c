"""A small Gaussian process over ordered and unordered variables.

It has a Matern 3/2 kernel with a length scale for each variable. Ordered variables differ by their
distance, and the others by whether they are equal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from ._types import Floats, Mask

__all__ = ["GaussianProcess", "Observations"]

# Normal priors on the logarithms of the hyperparameters, as (mean, standard deviation).
_ORDERED_PRIOR = (1.0, 1.0)  # of 1 / length scale ** 2 times the number of variables / 5
_UNORDERED_PRIOR = (-1.2, 1.0)
_SIGNAL_PRIOR = (0.0, 1.0)
_NOISE_PRIOR = (-5.0, 2.0)
_NOISE_FLOOR = 1e-5  # keeps the covariance well conditioned, even with repeated points
_FIT_EVALUATIONS = 12


@dataclass(frozen=True)
class Observations:
    """What a `GaussianProcess` learns from.

    Attributes
    ----------
    points : ndarray of shape (count, dimension)
        Near the origin, and with a range of about 1 in each ordered variable.
    values : ndarray of shape (count,)
        With a deviation of about 1. Far from all points, the process expects 0.
    doubt : ndarray of shape (count,)
        A variance to add to the noise of each value.
    ordered : ndarray of bool
        Which variables have distances.
    """

    points: Floats
    values: Floats
    doubt: Floats
    ordered: Mask

    def fit(self) -> Floats:
        """Return the most probable logarithms of the weights, the signal and the noise variance."""
        priors = [_ORDERED_PRIOR if ordered else _UNORDERED_PRIOR for ordered in self.ordered]
        centre, spread = np.array([*priors, _SIGNAL_PRIOR, _NOISE_PRIOR]).T
        centre[:-2] -= np.log(len(priors) / 5)  # distances should not grow with the dimension

        def objective(deviations: Floats) -> tuple[float, Floats]:
            misfit, slope = GaussianProcess(self, centre + spread * deviations)._misfit()
            return misfit + float(deviations @ deviations) / 2, spread * slope + deviations

        fit = minimize(
            objective,
            np.zeros(len(centre)),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-5, 5)] * len(centre),
            options={"maxfun": _FIT_EVALUATIONS, "ftol": 1e-3},
        )
        return centre + spread * fit.x


class GaussianProcess:
    """The process given some observations.

    Parameters
    ----------
    seen : Observations
        The data.
    hyperparameters : ndarray
        From `Observations.fit`, on these data or like ones.

    Attributes
    ----------
    noise : float
        The variance of the values' errors.
    """

    def __init__(self, seen: Observations, hyperparameters: Floats) -> None:
        self._seen, self._points = seen, seen.points
        self._weights = 3 * np.exp(hyperparameters[:-2])
        self._signal, self.noise = np.exp(hyperparameters[-2:])
        self._distance = self._distances(seen.points, seen.points)
        self._decay = np.exp(-self._distance)
        self._gram = self._signal * (1 + self._distance) * self._decay
        self._whitener = _whitener(self._gram, self.noise + seen.doubt)
        self._white_values = self._whitener @ seen.values

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation of the value at each point, without noise."""
        white = self._kernel(points, self._points) @ self._whitener.T
        variance = self._signal - np.einsum("ij,ij->i", white, white)
        return white @ self._white_values, np.sqrt(np.maximum(variance, 0))

    def expect(self, points: Floats) -> None:
        """Assume that points will turn out as predicted, so that their neighbours are known too."""
        white = self._kernel(points, self._points) @ self._whitener.T
        corner = _whitener(self._kernel(points, points) - white @ white.T, np.zeros(len(points)))
        blank = np.zeros(white.T.shape)
        below = -corner @ white @ self._whitener
        self._whitener = np.block([[self._whitener, blank], [below, corner]])
        self._white_values = np.concatenate([self._white_values, np.zeros(len(points))])
        self._points = np.concatenate([self._points, points])

    def denoised(self) -> tuple[Floats, Floats]:
        """Return the mean at each observed point: given all values, and given all but its own."""
        seen, count = self._seen, len(self._seen.values)
        whitener = self._whitener[:count, :count]
        alpha = self._white_values[:count] @ whitener
        precision = np.einsum("ij,ij->j", whitener, whitener)
        return seen.values - (self.noise + seen.doubt) * alpha, seen.values - alpha / precision

    def _kernel(self, first: Floats, second: Floats) -> Floats:
        distance = self._distances(first, second)
        return self._signal * (1 + distance) * np.exp(-distance)

    def _distances(self, first: Floats, second: Floats) -> Floats:
        ordered = self._seen.ordered
        scale = np.sqrt(self._weights * ordered)
        a, b = first * scale, second * scale
        squares = (-2 * a) @ b.T
        squares += np.einsum("ij,ij->i", a, a)[:, None]
        squares += np.einsum("ij,ij->i", b, b)
        for column in np.flatnonzero(~ordered):
            squares += self._weights[column] * (first[:, column, None] != second[:, column])
        return np.sqrt(np.abs(squares, out=squares), out=squares)

    def _misfit(self) -> tuple[float, Floats]:
        """Return the negative log marginal likelihood, and its gradient in the hyperparameters."""
        points, whitener = self._points, self._whitener
        alpha = self._white_values @ whitener
        misfit = self._white_values @ self._white_values / 2 - np.log(whitener.diagonal()).sum()
        pull = (whitener.T @ whitener - np.outer(alpha, alpha)) / 2
        by_square = pull * self._decay * (-self._signal / 2)
        by_weight = 2 * (by_square.sum(axis=0) @ points**2 - (by_square @ points * points).sum(0))
        for column in np.flatnonzero(~self._seen.ordered):
            by_weight[column] = np.vdot(by_square, points[:, column, None] != points[:, column])
        slopes = [np.vdot(pull, self._gram), self.noise * pull.trace()]
        return misfit, np.concatenate([self._weights * by_weight, slopes])


def _whitener(kernel: Floats, noise: Floats) -> Floats:
    """Return the inverse of the Cholesky factor of the covariance."""
    factor, _ = lapack.dpotrf(kernel + np.diag(noise + _NOISE_FLOOR), lower=True)
    return lapack.dtrtri(factor, lower=True)[0]
