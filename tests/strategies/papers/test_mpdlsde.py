"""MPDLSDE against its formulas."""

import numpy as np
import pytest
from support.strategies import BEST, LOSS, UNITS, VALUES, Probe

from skde.strategies import MPDLSDE

ONLY_EVOLUTION = {"mutation": 0.3, "recombination": 1, "local_steps": 0, "migration": False}


def grouped(size, count=1, **settings):
    """Yield each generation's mutants and values, with rows and columns in the same order."""
    probe = Probe(MPDLSDE(**ONLY_EVOLUTION, **settings), np.eye(size), np.arange(size))
    for _ in range(count):
        mutants, members = probe.step(), probe.members
        yield mutants @ members.points.T, members.values


@pytest.mark.parametrize(
    ("size", "groups"), [(66, [22, 22, 22]), (14, [4, 5, 5]), (11, [5, 6]), (7, [7])]
)
def test_donors_come_from_the_targets_group(size, groups):
    used = sum(np.abs(mutants) for mutants, _ in grouped(size, 150, schemes="rand1")) > 0
    group = np.repeat(np.arange(len(groups)), groups)
    assert np.array_equal(used, (group[:, None] == group) & ~np.eye(size, dtype=bool))


def test_a_short_budget_allows_groups_of_three():
    probe = Probe(MPDLSDE(local_steps=0), maxfev=100)
    probe.step()
    probe.ask()
    assert (probe.members.values == 1).sum() == 1 + 3  # the best, and a migrant in each group


def test_the_groups_are_drawn_anew_in_each_generation():
    assert len({frozenset(values[:22]) for _, values in grouped(66, 10)}) == 10


@pytest.mark.parametrize(
    ("settings", "chances"),
    [
        ({}, [0.5, 0.5, 0.5]),
        ({"best_chance": 0.2}, [0.2, 0.2, 0.2]),
        ({"schemes": ("rand1", "best1", "mixed")}, [0, 1, 0.5]),
    ],
)
def test_the_base_is_a_random_member_or_the_groups_best(settings, chances):
    from_best = []
    for mutants, values in grouped(66, 60, **settings):
        base = mutants.argmax(axis=1)
        differences = np.sort(mutants - np.eye(66)[base])
        assert np.allclose(differences, [-0.3, *[0] * 64, 0.3])
        from_best.append(values[base].reshape(3, 22) == values.reshape(3, 22).min(axis=1)[:, None])
    chances = np.array(chances)  # a random base is the best one time in 22
    assert np.mean(from_best, axis=(0, 2)) == pytest.approx(chances + (1 - chances) / 22, abs=0.04)


def test_f_is_uniform_for_each_trial_and_a_tie_goes_to_the_parent():
    probe = Probe(MPDLSDE(local_steps=0, migration=False), values=np.ones(10))
    factors = [(probe.step(1), probe.F)[1] for _ in range(200)]
    assert np.quantile(factors, [0, 0.5, 1]) == pytest.approx([0, 0.5, 1], abs=0.04)
    assert set(probe.members.points.flat) == {0, 1}


def test_local_steps_come_in_opposite_pairs_within_the_radius():
    radius = np.geomspace(1, 1000, 10)
    probe = Probe(MPDLSDE(), bounds=np.outer(radius, [-5, 5]))
    probe.step()
    steps = (probe.losses(10)[0] - UNITS[BEST]) / radius
    assert (probe.phase, steps.shape) == ("local", (10, 20, 10))
    assert np.allclose(steps[:, ::2], -steps[:, 1::2])
    assert np.abs(steps).max(axis=(0, 1)) == pytest.approx(np.full(10, 0.95), abs=0.05)
    probe.ask()
    assert probe.phase == "evolve"


def test_the_radius_halves_only_after_a_generation_without_a_successful_step():
    probe, radii = Probe(MPDLSDE(local_batch=100, radius=0.01)), []
    for value in (LOSS, LOSS, 0.5, LOSS, LOSS):
        probe.step()
        points = probe.step(value)
        radii.append(np.abs(points[::2] - points[1::2]).max() / 2)
    assert radii == pytest.approx([20, 10, 5, 5, 2.5], rel=0.02)


def test_a_batch_moves_the_centre_to_its_best_point():
    probe = Probe(MPDLSDE(local_steps=3, local_batch=2))
    probe.step()
    points = probe.step([0.9, LOSS, 0.5, 0.7])
    forward, backward = probe.ask()
    assert np.allclose((forward + backward) / 2, points[2])


def test_the_sequential_form_tries_the_opposite_step_only_after_a_failure():
    probe = Probe(MPDLSDE(local_steps=3, local_batch=1))
    probe.step()
    (a,), (b,), (c,), (d,), (e,) = (probe.step(value) for value in (0.9, LOSS, 0.8, LOSS, LOSS))
    assert np.allclose([b + c, d + e], [2 * a, 2 * c])
    probe.ask()
    assert probe.phase == "evolve"


def test_a_radius_lost_in_rounding_costs_no_evaluations():
    probe = Probe(MPDLSDE(radius=1e-30), UNITS + 1)
    probe.step()
    probe.ask()
    assert probe.phase == "evolve"


@pytest.mark.parametrize("migration", [True, False])
def test_the_best_point_replaces_the_worst_of_each_group(migration):
    probe = Probe(MPDLSDE(local_steps=1, migration=migration), np.eye(12), np.r_[VALUES, 11, 12])
    probe.step()
    expected = np.where(probe.members.values == 1, 0.5, probe.members.values).reshape(3, 4)
    if migration:
        expected[expected == expected.max(axis=1, keepdims=True)] = 0.5
    found = probe.step([0.5, LOSS])[0]
    probe.ask()
    members = probe.members
    assert sorted(members.values) == sorted(expected.flat)
    assert (members.points[members.values == 0.5] == found).all()
