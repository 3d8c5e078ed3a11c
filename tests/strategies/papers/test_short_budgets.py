"""The variants keep their defining steps at the budgets and sizes of hyperparameter tuning."""

import copy
import dataclasses
import functools
import itertools
import math
import pickle
from collections import Counter

import numpy as np
import pytest
from support.strategies import run

from skde import Optimizer
from skde.strategies import EDE, MDE, MPDLSDE, NMSIDE, DnDADE

BUDGETS = [50, 300]
SEEDS = range(8)
OTHER_VALUES = {
    NMSIDE: {
        "subset": 0.2,
        "per_target": True,
        "mutation": (0.4, 0.7),
        "recombination": (0.3, 0.6),
        "exponent": 1,
        "stagnation": None,
        "scheme": "best1",
    },
    MDE: {
        "guide_chance": 0.1,
        "threshold": 1,
        "guide_spread": 0.2,
        "persistent": True,
        "mutation": (0.4, 0.9),
        "initial_mutation": 0.7,
        "initial_recombination": 0.5,
        "mutation_renewal": 0.3,
        "recombination_renewal": 0.3,
    },
    DnDADE: {
        "mutation": (0.3, 0.8),
        "mutation_scale": 0.02,
        "margin": 1,
        "initial_recombination": 0.8,
        "initial_spread": 0.3,
        "min_spread": 0,
        "weights": "absolute",
        "adaptive": False,
        "scheme": "rand1",
        "elite": 0.25,
    },
    MPDLSDE: {
        "groups": 1,
        "schemes": ("rand1", "best1"),
        "best_chance": 0.2,
        "mutation": (0.3, 0.9),
        "recombination": 0.5,
        "local_steps": 0,
        "local_batch": 1,
        "radius": 0.2,
        "shrink": 0.8,
        "migration": False,
    },
    EDE: {
        "mutation": 0.7,
        "recombination": 0.5,
        "elite": 2,
        "current_chance": (1, 0.6),
        "copy_chance": (0, 0.6),
        "opposition": False,
        "perturbation": False,
        "updating": "immediate",
    },
}


def sphere(points):
    return ((points - np.linspace(0.2, 0.7, points.shape[1])) ** 2).sum(axis=1)


def tuner(strategy, budget, seed=0, dimension=4):
    size = math.isqrt(budget)
    return Optimizer([(0, 1)] * dimension, strategy, maxfev=budget, population_size=size, rng=seed)


@functools.cache
def asked(strategy, budget, seed):
    return run(tuner(strategy, budget, seed), sphere)


def batches(optimizer, count=math.inf):
    """Return the phase and the points of each batch."""
    seen = []
    while not optimizer.done and len(seen) < count:
        points = optimizer.ask()
        seen.append((optimizer.phase, points))
        optimizer.tell(sphere(points))
    return seen


@pytest.mark.parametrize("budget", BUDGETS)
@pytest.mark.parametrize(
    ("kind", "name"), [(kind, f.name) for kind in OTHER_VALUES for f in dataclasses.fields(kind)]
)
def test_every_setting_changes_the_run(kind, name, budget):
    other = kind(**{name: OTHER_VALUES[kind][name]})
    changed = (
        not np.array_equal(asked(kind(), budget, seed), asked(other, budget, seed))
        for seed in SEEDS
    )
    assert len(SEEDS) // 2 in itertools.accumulate(changed)  # stops at half of the seeds


@pytest.mark.parametrize("budget", BUDGETS)
@pytest.mark.parametrize("dimension", [4, 30])
@pytest.mark.parametrize(
    ("kind", "step"), [(NMSIDE, "rescue"), (MPDLSDE, "local"), (EDE, "perturb")]
)
def test_a_variants_own_step_runs_and_leaves_room_for_evolution(kind, step, dimension, budget):
    seen, points = batches(tuner(kind(), budget, dimension=dimension)), Counter()
    for phase, batch in seen:
        points[phase] += len(batch)
    assert 0 < points[step] < points["evolve"]
    assert sum(phase == "evolve" for phase, _ in seen) >= 4


@pytest.mark.parametrize(
    ("strategy", "budget", "points"),
    [
        (MPDLSDE(local_batch=100), 100, 6),
        (MPDLSDE(local_batch=100), 4000, 200),
        (MPDLSDE(local_batch=100, local_steps=20), 100, 40),
        (MPDLSDE(local_batch=100, local_steps=100), 300, 200),
    ],
)
def test_only_the_default_number_of_local_steps_follows_the_budget(strategy, budget, points):
    for same in (strategy, copy.deepcopy(strategy), pickle.loads(pickle.dumps(strategy))):
        phase, batch = batches(tuner(dataclasses.replace(same), budget), 3)[-1]
        assert (phase, len(batch)) == ("local", points)


@pytest.mark.parametrize(
    ("strategy", "budget", "losses"),
    [(NMSIDE(), 100, 2), (NMSIDE(), 300, 4), (NMSIDE(), 900, 5), (NMSIDE(stagnation=5), 100, 5)],
)
def test_only_the_default_stagnation_follows_the_budget(strategy, budget, losses):
    optimizer, phases = tuner(strategy, budget), []
    while "rescue" not in phases:
        points = optimizer.ask()
        phases.append(optimizer.phase)
        optimizer.tell(sphere(points) + 10 * len(phases))
    assert phases.count("evolve") == losses


def test_ede_perturbs_the_coordinates_in_turns():
    seen = batches(tuner(EDE(), 100, dimension=12))
    turns = [now for (before, _), (_, now) in itertools.pairwise(seen[1:]) if before == "evolve"]
    columns = [np.ptp(points, axis=0).nonzero()[0].tolist() for points in turns[:4]]
    assert columns == [[0, 1, 2, 3, 4], [5, 6, 7, 8, 9], [10, 11], [0, 1, 2, 3, 4]]
