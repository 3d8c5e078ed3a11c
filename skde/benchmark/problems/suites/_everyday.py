"""Small versions of what people hand to ``differential_evolution``, on made-up data.

Each builder draws its data, and returns the objective and its bounds. As in such code, values are
in their natural units, and some are negated scores.
"""

import zlib
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist, pdist

from skde.benchmark.problems._problem import Function, Problem
from skde.numerics import Floats

Built = tuple[Function, list[Any]]

_SOLVED_SHARE = 1e-3  # of the way from the optimum to a good random value
_RANDOM_POINTS, _GOOD_SHARE = 500, 0.1


def period(rng: Generator) -> Built:
    """The period at which a star's brightness, seen at odd times, folds into a smooth curve."""
    times = rng.uniform(0, 60, 50)
    light = np.sin(2 * np.pi * times / 3.3) ** 3 + rng.normal(0, 0.15, len(times))
    return lambda x: np.abs(np.diff(light[np.argsort(times % x[0])])).sum(), [(1, 10)]


def prices(rng: Generator) -> Built:
    """The profit on two products, from three kinds of customers who may buy neither."""
    worth = np.array([[20], [45], [90]]) * rng.uniform(0.8, 1.2, (3, 2))
    customers, costs = np.array([5000, 1200, 350]), np.array([8, 11])

    def loss(x: Floats) -> Any:
        appeal = np.exp((worth - x) / 3)
        return -(customers / (1 + appeal.sum(axis=1))) @ appeal @ (x - costs)

    return loss, [(5, 120)] * 2


def alignment(rng: Generator) -> Built:
    """The turn and the shift that lay one scan of some landmarks over another."""
    marks = rng.normal(0, 1, 20) + 1j * rng.normal(0, 1, 20)
    scan = (marks[:15] - 0.8 + 0.5j) * np.exp(2j) + rng.normal(0, 0.03, 15)

    def distance(x: Floats) -> Any:
        moved = scan * np.exp(1j * np.radians(x[0])) + complex(x[1], x[2])
        return np.abs(moved[:, None] - marks).min(axis=1).mean()

    return distance, [(-180, 180), (-3, 3), (-3, 3)]


def kinetics(rng: Generator) -> Built:
    """The uptake and clearance of a drug, by the error of its level, in far too wide bounds."""
    hours = np.geomspace(0.25, 72, 14)

    def level(x: Any) -> Any:
        return x[0] * (np.exp(-x[1] * hours) - np.exp(-x[2] * hours))

    seen = level([40, 0.06, 1.1]) * rng.lognormal(0, 0.05, len(hours))
    return lambda x: np.sqrt(np.mean((level(x) - seen) ** 2)), [(0, 1000), (0, 10), (0, 10)]


def grades(rng: Generator) -> Built:
    """Four cut-offs that turn a model's scores into grades, by the share that they get right."""
    truth = rng.integers(5, size=400)
    scores = 0.7 * truth + 0.6 + rng.normal(0, 0.35, len(truth))
    return lambda x: -np.mean(np.searchsorted(np.sort(x), scores) == truth), [(0, 4)] * 4


def ringing(rng: Generator) -> Built:
    """A damped oscillation, by least squares."""
    t = np.linspace(0, 4, 80)

    def signal(x: Any) -> Any:
        return x[0] * np.exp(-x[1] * t) * np.cos(x[2] * t + x[3]) + x[4]

    seen = rng.normal(signal([2.5, 0.6, 17, 1, 0.4]), 0.2)
    bounds = [(0, 10), (0, 5), (0, 60), (-np.pi, np.pi), (-5, 5)]
    return lambda x: np.sum((signal(x) - seen) ** 2), bounds


def arm(rng: Generator) -> Built:
    """The angles at which a jointed arm reaches a point, with a small cost for bending."""
    links, goal = rng.uniform(0.5, 1.5, 3), -1 + 1.5j

    def miss(x: Floats) -> Any:
        return abs(links @ np.exp(1j * np.cumsum(x)) - goal) + 0.01 * x @ x

    return miss, [(-2.5, 2.5)] * len(links)


def depots(rng: Generator) -> Built:
    """Three depots, by the cost of serving each town from the nearest."""
    towns, demand = rng.uniform(0, 100, (40, 2)), rng.lognormal(3, 1, 40)
    return lambda x: cdist(x.reshape(-1, 2), towns).min(axis=0) @ demand, [(0, 100)] * 6


def portfolio(rng: Generator) -> Built:
    """The weights of five assets, by the mean return over the mean loss on the worst days."""
    returns = (
        0.05 + rng.standard_t(4, (200, 5)) * rng.uniform(0.5, 2, 5) + rng.normal(0, 1, (200, 1))
    )

    def loss(x: Floats) -> Any:
        daily = np.sort(returns @ (x + 1e-9))
        return daily.mean() / daily[:10].mean()

    return loss, [(0, 1)] * 5


def charges(rng: Generator) -> Built:
    """The energy of four unequal charges in a flat trap."""
    sizes = rng.uniform(0.5, 2, 4)
    products = np.outer(sizes, sizes)[np.triu_indices(len(sizes), 1)]

    def energy(x: Floats) -> Any:
        places = x.reshape(-1, 2)
        return products @ (1 / (pdist(places) + 1e-9)) + np.sum(places**2 * [1, 2])

    return energy, [(-3, 3)] * 8


# The lowest values that long searches by several solvers have found.
_BEST_KNOWN = {
    period: 7.25409329,
    prices: -67988.4723,
    alignment: 0.0161844659,
    kinetics: 0.789251582,
    grades: -0.805,
    ringing: 2.33505153,
    arm: 0.0368341866,
    depots: 25787.9095,
    portfolio: -0.226482615,
    charges: 9.06201188,
}
EVERYDAY = {build.__name__: build for build in _BEST_KNOWN}


def everyday(name: str) -> Problem:
    build, rng = EVERYDAY[name], np.random.default_rng(zlib.crc32(name.encode()))
    (function, bounds), best = build(rng), _BEST_KNOWN[build]
    low, high = np.transpose(bounds)
    points = rng.uniform(low, high, (_RANDOM_POINTS, len(bounds)))
    good = np.quantile([function(x) for x in points], _GOOD_SHARE)
    threshold = float(f"{_SOLVED_SHARE * (good - best):.2g}")
    return Problem(name, function, bounds, optimum=best, threshold=threshold)
