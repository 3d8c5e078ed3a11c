"""Fit a growth curve to measured pasture yields, and give the parameters with their errors.

The data are problem Rat42 of NIST's Statistical Reference Datasets, from D. A. Ratkowsky,
Nonlinear Regression Modeling (1983). NIST certifies the best parameters.
"""

import numpy as np

import skde

TIME = np.array([9, 14, 21, 28, 42, 57, 63, 70, 79])
YIELD = np.array([8.93, 10.80, 18.59, 22.33, 39.35, 56.11, 61.73, 64.62, 67.08])
CERTIFIED = np.array([72.462237576, 2.6180768402, 0.067359200066])
BOUNDS = [(0, 1000), (-10, 10), (0, 1)]


def residuals(b):
    return b[0] / (1 + np.exp(b[1] - b[2] * TIME)) - YIELD


result = skde.differential_evolution(residuals, BOUNDS, residuals=True, rng=0)
errors = np.sqrt(result.covariance.diagonal())

print(f"{result.message} It took {result.nfev} evaluations.")
for name, value, error, certified in zip(["b1", "b2", "b3"], result.x, errors, CERTIFIED):
    print(f"{name} = {value:9.6f} +- {error:.6f}   (NIST: {certified:9.6f})")
assert result.success and np.allclose(result.x, CERTIFIED, rtol=1e-6), result
