"""Fit a growth curve to measured pasture yields, with no guess, and print the report.

The data are problem Rat42 of NIST's Statistical Reference Datasets, from D. A. Ratkowsky,
Nonlinear Regression Modeling (1983). NIST certifies the parameters and their standard deviations.
"""

import numpy as np

import skde

TIME = np.array([9, 14, 21, 28, 42, 57, 63, 70, 79])
YIELD = np.array([8.93, 10.80, 18.59, 22.33, 39.35, 56.11, 61.73, 64.62, 67.08])
CERTIFIED = np.array([(72.462238, 1.7340), (2.6180768, 0.088295), (0.0673592, 0.0034466)])


def growth(t, top, delay, rate):
    return top / (1 + np.exp(delay - rate * t))


fit = skde.fit(growth, TIME, YIELD)
print(fit)

found = np.column_stack([fit.x, list(fit.errors.values())])
assert np.allclose(found, CERTIFIED, rtol=1e-4), found
print("The values and errors are those that NIST certifies.")
