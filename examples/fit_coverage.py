"""Check by simulation how often 95% intervals and bands of a decay cover the truth.

    python fit_coverage.py [number of data sets]

The solver's fits are descents from the true parameters, so that they measure the intervals alone.
Those of `skde.fit` get no guess.
"""

import sys

import numpy as np
from scipy import stats

import skde

RUNS = int(sys.argv[1]) if len(sys.argv) > 1 else 10
TRUTH, BOUNDS = np.array([10.0, 0.5]), [(0.01, 100), (0.01, 5)]
rng = np.random.default_rng(0)


def decay(p, count):
    return p[0] * np.exp(-p[1] * np.linspace(0, 4, count))


def covers(func, data, quantile, **kind):
    """Tell whether the rate's interval holds the truth: from the covariance, and the profile."""
    descent = {"strategy": "rand1bin", "maxiter": 0, "init": [TRUTH] * 5, "rng": 0}
    result = skde.differential_evolution(func, BOUNDS, (data,), **descent, **kind)
    low, high = skde.profile_intervals(func, result, args=(data,), which=1)[1]
    reach = quantile * np.sqrt(result.covariance[1, 1])
    return abs(result.x[1] - TRUTH[1]) <= reach, low <= TRUTH[1] <= high


def residuals(p, data):
    return (decay(p, len(data)) - data) / 0.5


def nll(p, counts):
    mean = decay(p, len(counts))
    return np.sum(mean - counts * np.log(mean))


def report(name, func, draw, quantile, **kind):
    shares = np.mean([covers(func, draw(), quantile, **kind) for _ in range(RUNS)], axis=0)
    print(f"{name:26} covariance {shares[0]:.1%}, profile {shares[1]:.1%}")


def gaussian(count):
    return lambda: rng.normal(decay(TRUTH, count), 0.5)


z, t = stats.norm.ppf(0.975), stats.t(12 - 2).ppf(0.975)
report("4 points, known sigma", residuals, gaussian(4), z, residuals=True, absolute_sigma=True)
report("12 points, unknown sigma", residuals, gaussian(12), t, residuals=True)
report("12 Poisson counts", nll, lambda: rng.poisson(decay(TRUTH, 12)), z, likelihood=True)


def fit_covers():
    """Tell for each range of a fit to 12 points whether it holds the truth."""
    time, middle = np.linspace(0, 4, 12), TRUTH[0] * np.exp(-2 * TRUTH[1])
    fit = skde.fit(lambda t, height, rate: height * np.exp(-rate * t), time, gaussian(12)())
    half_life, error = fit.derive(lambda p: np.log(2) / p["rate"])
    ranges = [
        (fit.band(2), middle),
        (fit.band(2, prediction=True), rng.normal(middle, 0.5)),
        (fit.intervals(which="rate")["rate"], TRUTH[1]),
        ((half_life - t * error, half_life + t * error), np.log(2) / TRUTH[1]),
    ]
    return [low <= truth <= high for (low, high), truth in ranges]


shares = np.mean([fit_covers() for _ in range(RUNS)], axis=0)
print("skde.fit: band {:.1%}, prediction {:.1%}, profile {:.1%}, derived {:.1%}".format(*shares))
