"""A small Gaussian process over ordered and unordered variables.

Each variable has a weight, which is 1 / length scale ** 2. Ordered variables are multiplied by its
root, and unordered ones are one-hot coded and multiplied likewise. On those features z the kernel
is a sum of four terms, each with its own variance:

- Matern 5/2 in ``|z - z'|``, for local detail;
- ``1 + z.z'``, for a slope, and an additive effect of each option;
- ``z**2 . z'**2``, for a curvature along each variable;
- ``(z.z')**2``, for interactions.

The last three amount to a quadratic trend, which carries what has been learned far from the data.
The weights, the variances and the noise maximize the marginal likelihood times a log-normal prior
[1]. The values may be given under several monotone warps, and the likelihood, with the Jacobian of
each warp, then chooses among those too [2]. That prior never lets a weight reach 0, so with enough
data a backward selection then drops the variables that explain next to nothing.

References
----------
.. [1] Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, chapters 2, 4 and 5.
.. [2] Snelson, Rasmussen and Ghahramani (2003), Warped Gaussian Processes, NIPS 16.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from skde.numerics import Floats, Mask

# Normal priors on the logarithms of the hyperparameters, as (mean, standard deviation).
_ORDERED_PRIOR = (1.0, 1.8)  # of a weight times the number of variables / 5
_UNORDERED_PRIOR = (-1.2, 1.0)
_MATERN_PRIOR = (0.0, 1.5)
_NOISE_PRIOR = (-6.0, 2.5)
_TREND_PRIORS = ((-2.0, 1.5), (-3.0, 2.0), (-4.0, 2.0))
# Starts for the fit, as log variances of the Matern term, the noise, and the slope, curvature and
# interaction terms. Each is a mode of its own, which no descent from the prior's mean reaches.
_STARTS = (
    (-14.0, -18.0, -1.0, -1.0, -1.0),  # an exact quadratic
    (-9.0, -10.0, -1.0, -2.0, -14.0),  # a nearly exact one without interactions
    (-3.0, -0.3, -4.0, -5.0, -6.0),  # nothing but noise
)
_FREEDOM = 5  # the variances have Student's t for a prior, so that a term can vanish
_NOISE_FLOOR = 1e-8  # keeps the covariance well conditioned, even with repeated points
_FIT_EVALUATIONS = 30
# A variable is dropped if there are so many values for each, its weight is this far below the
# largest, and the likelihood falls by less than that. The last three are logarithms.
_VALUES_TO_DROP, _WEIGHT_GAP, _LIKELIHOOD_LOST, _NO_WEIGHT = 5, 2.0, 3.0, -15.0


@dataclass(frozen=True)
class Observations:
    """What a `GaussianProcess` learns from.

    Attributes
    ----------
    points : ndarray of shape (count, dimension)
        Near the origin, and with a range of about 1 in each ordered variable.
    values : ndarray of shape (count,) or (count, warps)
        With a mean of about 0 and a deviation of about 1.
    variances : ndarray of shape (count,)
        The observation variance of each value, on top of the fitted noise.
    ordered : ndarray of bool
        Which variables have distances.
    log_jacobians : ndarray of shape (warps,), optional
        For each warp, the sum of the logarithms of its slopes at the values.
    """

    points: Floats
    values: Floats
    variances: Floats
    ordered: Mask
    log_jacobians: Floats | float = 0.0

    def fit(self) -> Floats:
        """Return the most probable logarithms of the weights and the variances."""
        priors = [_ORDERED_PRIOR if ordered else _UNORDERED_PRIOR for ordered in self.ordered]
        mean, deviation = np.array([*priors, _MATERN_PRIOR, _NOISE_PRIOR, *_TREND_PRIORS]).T
        mean[: len(priors)] -= np.log(len(priors) / 5)  # distances should not grow with dimension
        features = _Features(self)
        freedom = np.r_[np.full(len(priors), 1000), np.full(5, _FREEDOM)]

        def objective(scores: Floats) -> tuple[float, Floats]:
            posterior = _Posterior(self, features, mean + deviation * scores)
            penalty = (freedom + 1) / 2 * np.log1p(scores**2 / freedom)
            slope = (freedom + 1) * scores / (freedom + scores**2)
            return posterior.misfit + penalty.sum(), deviation * posterior.gradient() + slope

        starts = np.zeros((1 + len(_STARTS), len(mean)))
        starts[1:, len(priors) :] = (_STARTS - mean[-5:]) / deviation[-5:]
        fit = minimize(
            objective,
            min(starts, key=lambda start: objective(start)[0]),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-10, 4)] * len(mean),
            options={"maxfun": _FIT_EVALUATIONS, "ftol": 1e-3},
        )
        return self._pruned(features, mean + deviation * fit.x)

    def _pruned(self, features: _Features, hyperparameters: Floats) -> Floats:
        """Take the weight from variables that the data can do without, the lightest first."""
        count, dimension = self.points.shape
        weights = hyperparameters[:dimension]
        light = np.count_nonzero(weights < weights.max() - _WEIGHT_GAP)
        if count < _VALUES_TO_DROP * dimension or not light:
            return hyperparameters
        misfit = _Posterior(self, features, hyperparameters).misfit
        for column in weights.argsort()[:light]:
            fewer = hyperparameters.copy()
            fewer[column] = _NO_WEIGHT
            if (without := _Posterior(self, features, fewer).misfit) < misfit + _LIKELIHOOD_LOST:
                hyperparameters, misfit = fewer, without
        return hyperparameters


class GaussianProcess:
    """The process given some observations.

    Parameters
    ----------
    seen : Observations
        The data.
    hyperparameters : ndarray
        From `Observations.fit`, on these data or like ones: the logarithms of the weights, and of
        the variances of the Matern term, the noise and the three terms of the trend.

    Attributes
    ----------
    warp : int
        The likeliest column of the values. Predictions are on its scale.
    values : ndarray
        That column.
    misfit : float
        Minus the log marginal likelihood.
    """

    def __init__(self, seen: Observations, hyperparameters: Floats) -> None:
        self._hyperparameters = hyperparameters
        self._posterior = _Posterior(seen, _Features(seen), hyperparameters)
        self.warp, self.values = self._posterior.warp, self._posterior.values
        self.misfit = self._posterior.misfit

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation of the value at each point, without noise."""
        return self._posterior.predict(points)

    def expect(self, points: Floats) -> None:
        """Assume that points will turn out as predicted, so that their neighbours are known too."""
        old = self._posterior.seen
        seen = Observations(
            np.concatenate([old.points, points]),
            np.concatenate([self._posterior.values, self.predict(points)[0]]),
            np.concatenate([old.variances, np.full(len(points), -self._posterior.noise)]),
            old.ordered,
        )
        self._posterior = _Posterior(seen, _Features(seen), self._hyperparameters)

    def denoised(self) -> Floats:
        """Return the mean at each observed point."""
        posterior = self._posterior
        alpha = posterior.white_values @ posterior.whitener
        return posterior.values - (posterior.noise + posterior.seen.variances) * alpha

    def left_out(self) -> Floats:
        """Return the mean at each observed point, given all values but its own."""
        whitener = self._posterior.whitener
        alpha = self._posterior.white_values @ whitener
        return self._posterior.values - alpha / np.einsum("ij,ij->j", whitener, whitener)


class _Features:
    """The ordered variables, followed by a column for each option that has been observed."""

    def __init__(self, seen: Observations) -> None:
        self.ordered = np.flatnonzero(seen.ordered)
        pairs = [
            (c, o) for c in np.flatnonzero(~seen.ordered) for o in np.unique(seen.points[:, c])
        ]
        self._columns = np.array([column for column, _ in pairs], np.intp)
        self._options = np.array([option for _, option in pairs])
        self.variables = np.concatenate([self.ordered, self._columns])
        self.observed = self.of(seen.points)

    def of(self, points: Floats) -> Floats:
        if not len(self._columns):
            return points
        one_hot = points[:, self._columns] == self._options
        return np.hstack([points[:, self.ordered], one_hot * 0.5**0.5])  # options lie 1 apart


class _Posterior:
    """The algebra for one set of hyperparameters. `misfit` is minus the log marginal likelihood."""

    def __init__(self, seen: Observations, features: _Features, hyperparameters: Floats) -> None:
        self.seen, self._features = seen, features
        weights, variances = np.split(np.exp(hyperparameters), [len(seen.ordered)])
        self._matern, self.noise, self._slope, self._curvature, self._interaction = variances
        self._scale = np.sqrt(weights[features.variables])
        self._option_norm = weights[~seen.ordered].sum() / 2  # alike for seen and unseen options
        self._z, self._squares, self._norms = scaled = self._scaled(features.observed)
        self._terms = terms = self._kernel_terms(*scaled)
        covariance = self._kernel(terms)
        floor = _NOISE_FLOOR + 1e-12 * covariance.diagonal()
        covariance.flat[:: len(covariance) + 1] += self.noise + seen.variances + floor
        factor, _ = lapack.dpotrf(covariance, lower=True)
        self.whitener = lapack.dtrtri(factor, lower=True)[0]  # the inverse Cholesky factor

        values = seen.values.reshape(len(covariance), -1)
        white = self.whitener @ values
        misfits = np.einsum("ij,ij->j", white, white) / 2 - seen.log_jacobians
        self.warp = int(misfits.argmin())
        self.values, self.white_values = values[:, self.warp], white[:, self.warp]
        self.misfit = float(misfits[self.warp] + np.log(factor.diagonal()).sum())

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        z, squares, norms = self._scaled(self._features.of(points))
        white = self._kernel(self._kernel_terms(z, squares, norms)) @ self.whitener.T
        prior = self._kernel((1.0, norms, np.einsum("ij,ij->i", squares, squares), 0.0))
        variance = prior - np.einsum("ij,ij->i", white, white)
        return white @ self.white_values, np.sqrt(np.maximum(variance, 1e-14 * prior))

    def gradient(self) -> Floats:
        """Return the gradient of `misfit` in the logarithms of the hyperparameters."""
        z, squares, (matern, products, square_products, decay) = self._z, self._squares, self._terms
        alpha = self.white_values @ self.whitener
        by_kernel = (self.whitener.T @ self.whitener - np.outer(alpha, alpha)) / 2
        by_distance = by_kernel * decay * self._matern  # by minus the squared distance
        weighted = by_kernel * products
        by_product = self._slope * by_kernel + 2 * self._interaction * weighted + 2 * by_distance
        by_feature = (by_product @ z * z).sum(axis=0) - 2 * by_distance.sum(axis=0) @ z**2
        by_square = (by_kernel @ squares * squares).sum(axis=0)
        by_feature[: len(by_square)] += 2 * self._curvature * by_square
        by_variance = [
            self._matern * np.vdot(by_kernel, matern),
            self.noise * by_kernel.trace(),
            self._slope * (by_kernel.sum() + weighted.sum()),
            self._curvature * np.vdot(by_kernel, square_products),
            self._interaction * np.vdot(weighted, products),
        ]
        return np.concatenate([np.bincount(self._features.variables, by_feature), by_variance])

    def _scaled(self, features: Floats) -> tuple[Floats, Floats, Floats]:
        """Return z, the squares of its ordered part, and its squared length."""
        z = features * self._scale
        squares = z[:, : len(self._features.ordered)] ** 2
        return z, squares, squares.sum(axis=1) + self._option_norm

    def _kernel_terms(self, z: Floats, squares: Floats, norms: Floats) -> tuple[Floats, ...]:
        """Return the Matern term, z.z', z**2 . z'**2, and the first's slope in -|z - z'|**2."""
        products = z @ self._z.T
        squared = np.abs(5 * norms[:, None] + 5 * self._norms - 10 * products)
        distance = np.sqrt(squared)
        decay = np.exp(-distance)
        linear = (1 + distance) * decay
        return linear + squared / 3 * decay, products, squares @ self._squares.T, 5 / 6 * linear

    def _kernel(self, terms: tuple[Floats | float, ...]) -> Floats:
        matern, products, square_products, _ = terms
        trend = self._slope + (self._slope + self._interaction * products) * products
        return np.asarray(self._matern * matern + trend + self._curvature * square_products)
