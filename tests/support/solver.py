"""Objectives for the tests of the SciPy face."""

import numpy as np

VARIANTS = ["nmside", "mde", "dn_dade", "mpdlsde", "ede"]
FAMILIES = ["auto", "randtobest1bin", "lshade", *VARIANTS]


def box(dimension):
    return [(-5, 5)] * dimension


def bowl(x):
    """Takes one point, or one in each column."""
    return ((x - 1) ** 2).sum(axis=0)


def rastrigin(x):
    return (x * x - 10 * np.cos(2 * np.pi * x) + 10).sum(axis=0)


class Watched:
    """An objective that keeps a copy of every argument."""

    def __init__(self, function=bowl):
        self.function, self.calls = function, []

    def __call__(self, x, *args):
        self.calls.append(x.copy())
        return self.function(x, *args)

    @property
    def points(self):
        return np.array(self.calls)


def assert_same(result, other):
    for field in ("x", "fun", "nit", "npoints", "message", "population"):
        np.testing.assert_array_equal(result[field], other[field], err_msg=field)
