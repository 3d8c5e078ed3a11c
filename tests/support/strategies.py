"""Helpers that make a strategy's formulas readable from the points it asks for.

If member k is the unit vector e_k, then coordinate k of a mutant is member k's coefficient in it.
"""

import numpy as np

import skde
from skde.persistence._format import pack, unpack
from skde.persistence._snapshot import export_search, restore_search

SIZE = 10
RANKS = np.array([3, 8, 0, 6, 9, 1, 5, 2, 7, 4])  # not the rows, so that a mix-up shows
VALUES = RANKS + 1.0
BEST = int(RANKS.argmin())
UNITS = np.eye(SIZE)
LOSS = 1e9


class Probe:
    """An optimizer that has evaluated known members, and shows what a batch was made with."""

    def __init__(self, strategy, points=UNITS, values=VALUES, violations=None, **options):
        options = {"bounds": [(-1e3, 1e3)] * points.shape[1], "maxiter": 10**9, "rng": 0} | options
        self.optimizer = skde.Optimizer(strategy=strategy, init=points, tol=-1, **options)
        self.optimizer.ask()
        self.optimizer.tell(values, violations)

    @property
    def members(self):
        """The population, in the order of the trials."""
        return self.optimizer._search.run.population.copy()

    def ask(self):
        points = self.optimizer.ask()
        batch = self.optimizer._search.run.tickets.batches[-1].batch
        self.F, self.CR, self.phase, self.count = (
            batch.F,
            batch.CR,
            self.optimizer.phase,
            len(points),
        )
        return points

    def tell(self, values, violations=None):
        self.optimizer.tell(np.broadcast_to(values, self.count), violations)

    def step(self, values=LOSS):
        """Ask, tell `values`, and return the points. By default every point loses."""
        points = self.ask()
        self.tell(values)
        return points

    def generation(self):
        """Lose a whole generation, and return its points."""
        batches = [self.step()]
        while sum(map(len, batches)) < len(self.members):
            batches.append(self.step())
        return np.concatenate(batches)

    def losses(self, count):
        """Lose `count` batches of one size; return their points, F and CR as arrays."""
        rows = [(self.step(), self.F, self.CR) for _ in range(count)]
        return tuple(np.array(column) for column in zip(*rows))


def crowd(strategy, size=2000, **options):
    """Return a probe with enough members to show the distributions of F and CR at once."""
    points = np.random.default_rng(0).uniform(-1, 1, (size, 2))
    return Probe(strategy, points, np.arange(1.0, size + 1), **options)


def copied_units(copies):
    """Return unit members with every coordinate repeated, so that a crossover hides none."""
    return UNITS.repeat(copies, axis=1)


def uncrossed(trials, copies):
    """Return the coefficients of the mutants behind trials of `copied_units`."""
    changes = trials.reshape(*trials.shape[:-1], SIZE, copies) - UNITS[:, :, None]
    return UNITS + changes.max(axis=-1).clip(min=0) + changes.min(axis=-1).clip(max=0)


def assert_terms(coefficients, terms):
    """Each row holds `terms`, for distinct members other than the row's own, and nothing else."""
    coefficients = np.reshape(coefficients, (-1, SIZE, SIZE))
    expected = np.sort([*terms] + [0] * (SIZE - len(terms)))
    np.testing.assert_allclose(np.sort(coefficients) - expected, 0, atol=1e-9)
    np.testing.assert_allclose(coefficients.diagonal(axis1=1, axis2=2), 0, atol=1e-9)


def has_terms(coefficients, terms):
    """Return which rows hold `terms`, which may differ by row, and otherwise zeros."""
    terms = np.stack(np.broadcast_arrays(*terms, *[0] * (SIZE - len(terms))), axis=-1)
    return np.isclose(np.sort(coefficients), np.sort(terms)).all(axis=-1)


def by_rank(columns):
    """Return entries for the members, from the best to the worst."""
    return columns[..., RANKS.argsort()]


def bowl(points):
    return ((points - 1) ** 2).sum(axis=1)


def run(optimizer, objective, constraint=None):
    """Run a search to its end; return every point that it asked for."""
    batches = []
    while not optimizer.done:
        batches.append(points := optimizer.ask())
        optimizer.tell(objective(points), constraint and constraint(points))
    return np.concatenate(batches)


def restored(optimizer, fresh):
    """Move the state of `optimizer` through JSON and arrays into `fresh`, and return that."""
    packed = pack("optimizer", export_search(optimizer._search))
    assert restore_search(fresh._search, unpack(packed, "optimizer", "the state"))
    return fresh
