"""EDE against its formulas."""

import numpy as np
import pytest
from support.strategies import BEST, LOSS, RANKS, SIZE, UNITS, VALUES, Probe, assert_terms

from skde import Optimizer
from skde.strategies import EDE

ONLY_EVOLUTION = {"recombination": 1, "opposition": False, "perturbation": False}
CENTRE = np.array([10.0, 20, 30, 40])


def changing(bounds=((-100, 100),) * 4, maxiter=10**9, **settings):
    """Return a probe whose best member is CENTRE, at 1 from the others in every coordinate."""
    points = CENTRE + (RANKS > 0)[:, None]
    return Probe(EDE(opposition=False, **settings), points, bounds=bounds, maxiter=maxiter)


def changes(probe, count):
    """Return the new coordinates tried in `count` generations in which nothing wins."""
    return np.array([(probe.step(), probe.step().diagonal())[1] for _ in range(count)])


def test_the_start_keeps_the_better_half_of_the_points_and_their_opposites():
    optimizer = Optimizer([(1, 4), (-10, 30)], "ede", x0=[2, 0], rng=0)
    points = optimizer.ask()
    optimizer.tell(values := np.random.default_rng(0).permutation(40))
    assert np.array_equal(points[0], [2, 0])
    assert np.allclose(points[:20] + points[20:], [5, 20])
    assert np.array_equal(optimizer.result.population, points[values.argsort()[:20]])


def test_current_1():
    mutants, _, _ = Probe(EDE(current_chance=1, **ONLY_EVOLUTION)).losses(20)
    assert_terms(mutants - UNITS, [0.5, -0.5])


@pytest.mark.parametrize(("elite", "used"), [(4, 4), (1, 1), (50, SIZE)])
def test_pbest_1(elite, used):
    strategy = EDE(current_chance=0, elite=elite, mutation=0.3, **ONLY_EVOLUTION)
    mutants, _, _ = Probe(strategy).losses(200)
    bases = mutants.round()
    assert_terms(mutants - bases, [0.3, -0.3])
    assert bases.mean(axis=(0, 1)) == pytest.approx((used > RANKS) / used, abs=0.03)


def test_the_chance_of_current_1_falls_linearly():
    points = np.arange(2000.0)[:, None]
    probe = Probe(EDE(mutation=0, **ONLY_EVOLUTION), points, points, bounds=[(0, 2000)], maxiter=3)
    shares = (probe.losses(3)[0] == points).mean(axis=(1, 2))
    assert shares == pytest.approx([0.7, 0.4, 0.1], abs=0.03)


def test_a_tie_goes_to_the_parent_in_both_steps():
    probe = Probe(EDE(opposition=False))
    probe.step(VALUES)
    probe.step(VALUES[BEST])
    assert np.array_equal(probe.members.points, UNITS)


def test_each_candidate_changes_one_coordinate_by_a_share_of_a_difference():
    probe = changing(copy_chance=0)
    probe.step()
    assert np.array_equal(probe.step() != CENTRE, np.eye(4))
    assert probe.phase == "perturb"
    steps = changes(probe, 300) - CENTRE
    assert np.quantile(steps, [0, 0.25, 0.75, 1]) == pytest.approx([-1, -0.5, 0.5, 1], abs=0.08)


def test_a_copy_lands_near_a_random_coordinate_with_a_chance_that_rises_linearly():
    sources = changes(changing(copy_chance=(0, 1), maxiter=600), 600).round(-1)
    assert set(sources[:, 0]) == set(CENTRE)
    shares = (sources != CENTRE).reshape(3, -1).mean(axis=1)
    assert shares == pytest.approx(0.75 * np.array([1, 3, 5]) / 6, abs=0.05)


def test_changes_do_not_depend_on_the_units_of_each_variable():
    scale, offset = np.array([1e-3, 1, 50, 1e4]), np.array([0, 7, -300, 1e5])
    plain, strategy = changing(copy_chance=0.5), EDE(opposition=False, copy_chance=0.5)
    bounds = np.outer(scale, [-100, 100]) + offset[:, None]
    scaled = Probe(strategy, plain.members.points * scale + offset, bounds=bounds)
    assert np.allclose((changes(scaled, 20) - offset) / scale, changes(plain, 20))


def test_a_copy_keeps_its_precision_near_zero():
    points = np.random.default_rng(0).uniform(1e-40, 2e-40, (SIZE, 4))
    copies = changes(Probe(EDE(opposition=False, copy_chance=1), points), 20)
    assert ((copies > 0) & (copies < 3e-40)).all()


@pytest.mark.parametrize(("value", "union_wins"), [(0.1, True), (0.7, False)])
def test_the_union_of_the_helpful_changes_competes_with_the_best_one(value, union_wins):
    probe = changing()
    probe.step()
    candidates = probe.step([0.9, LOSS, 0.5, 1])
    (union,) = probe.step(value)
    assert np.array_equal(union, np.where([1, 0, 1, 0], candidates.diagonal(), CENTRE))
    assert np.array_equal(probe.members.points[BEST], union if union_wins else candidates[2])
    assert len(probe.ask()) == SIZE


def test_one_helpful_change_needs_no_union():
    probe = changing()
    probe.step()
    candidates = probe.step([LOSS, 0.5, LOSS, LOSS])
    assert np.array_equal(probe.members.points[BEST], candidates[1])
    assert len(probe.ask()) == SIZE


def test_the_sequential_form_builds_on_each_change_that_helped():
    probe, best = changing(updating="immediate"), CENTRE
    probe.generation()
    for column, value in enumerate([0.9, LOSS, 0.8, LOSS]):
        (candidate,) = probe.step(value)
        assert (candidate != best).nonzero()[0].tolist() == [column]
        best = best if value == LOSS else candidate
    probe.ask()
    assert probe.phase == "evolve"
    assert np.array_equal(probe.members.points[BEST], best)


def test_many_coordinates_are_changed_in_blocks():
    points = np.random.default_rng(0).random((SIZE, 300))
    probe = Probe(EDE(opposition=False), points)
    probe.step()
    first = probe.step()
    second = probe.step(np.r_[0.5, 0.6, [LOSS] * 126])
    (union,) = probe.step(0.1)
    assert np.array_equal(np.vstack([first, second]) != points[BEST], np.eye(256, 300))
    assert (union != points[BEST]).nonzero()[0].tolist() == [128, 129]
    assert np.array_equal(probe.step() != union, np.eye(44, 300, 256))
