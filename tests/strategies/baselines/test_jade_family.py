"""JADE and L-SHADE against their formulas."""

import numpy as np
import pytest
from support.strategies import (
    LOSS,
    RANKS,
    SIZE,
    UNITS,
    VALUES,
    Probe,
    copied_units,
    crowd,
    uncrossed,
)

from skde.strategies import JADE, LSHADE


def cauchy_median(centre):
    """The median of Cauchy(centre, 0.1), given that it is positive."""
    return centre + 0.1 * np.tan((np.pi / 2 - np.arctan(centre / 0.1)) / 2)


def assert_centres(probe, factor, rate):
    _, factors, rates = probe.losses(10)
    medians = [np.median(factors), np.median(rates)]
    assert medians == pytest.approx([cauchy_median(factor), rate], abs=0.005)


def let_two_win(probe, gains):
    """Let a trial with a low F and CR and one with high ones win; return their F and CR."""
    probe.ask()
    rows = [np.hypot(probe.F - target, probe.CR - target).argmin() for target in (0.3, 0.8)]
    values = np.full(probe.count, LOSS)
    values[rows] = probe.members.values[rows] - gains
    probe.tell(values)
    return probe.F[rows], probe.CR[rows]


@pytest.mark.parametrize("kind", [JADE, LSHADE])
@pytest.mark.parametrize(("elite", "used"), [(0.4, 4), (0.05, 2)])
def test_current_to_pbest_1(kind, elite, used):
    probe = Probe(kind(elite=elite, initial_recombination=1), copied_units(12))
    trials, factors, _ = probe.losses(200)
    terms = (uncrossed(trials, 12) - UNITS) / factors[..., None] + UNITS
    assert np.allclose(terms, terms.round())
    assert terms.mean(axis=(0, 1)) == pytest.approx((used > RANKS) / used, abs=0.04)


@pytest.mark.parametrize("kind", [JADE, LSHADE])
@pytest.mark.parametrize("capacity", [0, 4, 10])
def test_beaten_parents_serve_as_the_last_donor(kind, capacity):
    probe = Probe(kind(archive=capacity / SIZE, initial_recombination=1), copied_units(12))
    probe.step(VALUES - 1)
    # With every member at the origin, only archived parents are elsewhere.
    probe.optimizer._search.run.population.points[:] = 0
    trials, _, _ = probe.losses(200)
    assert trials.max() == 0
    assert trials.any(axis=(0, 1)).sum() == 12 * capacity
    assert trials.any(axis=-1).mean() == pytest.approx(capacity / (capacity + 8), abs=0.04)


@pytest.mark.parametrize(("kind", "replaced"), [(JADE, False), (LSHADE, True)])
def test_a_tie_teaches_nothing(kind, replaced):
    probe = crowd(kind(initial_mutation=0.2))
    before = probe.members
    trials = probe.step(before.values)
    assert np.array_equal(probe.members.points, trials if replaced else before.points)
    assert_centres(probe, 0.2, 0.5)


def test_jade_moves_toward_the_lehmer_mean_of_f_and_the_mean_of_cr():
    probe = crowd(JADE(learning_rate=0.6))
    factors, rates = let_two_win(probe, [9, 1])
    assert_centres(probe, 0.2 + 0.6 * (factors @ factors) / factors.sum(), 0.2 + 0.6 * rates.mean())


def test_lshade_stores_lehmer_means_weighted_by_the_gains():
    probe, gains = crowd(LSHADE(slots=1)), np.array([9, 1])
    factors, rates = let_two_win(probe, gains)
    assert_centres(probe, *(gains @ won**2 / (gains @ won) for won in (factors, rates)))


def test_lshade_fills_its_slots_in_turn():
    probe, expected = crowd(LSHADE(slots=3)), [0.5, 0.5, 0.5]
    for slot, gains in zip([0, 1, 2, 0], [[1, 0], [1, 0], [0, 1], [0, 1]]):
        expected[slot] = let_two_win(probe, gains)[1] @ gains
        assert probe.losses(10)[2].mean() == pytest.approx(np.mean(expected), abs=0.006)


def test_lshade_keeps_a_slots_cr_at_zero_once_only_zero_has_won():
    probe = crowd(LSHADE(slots=2, initial_recombination=0))
    for generation, pick in enumerate([np.min, np.max, np.max]):
        probe.ask()
        probe.tell(np.where(pick(probe.CR) == probe.CR, -generation, LOSS))
    assert (probe.losses(5)[2] == 0).mean() == pytest.approx(0.5, abs=0.03)


def test_lshade_drops_its_worst_members_linearly_in_evaluations():
    probe, spent = crowd(LSHADE(), size=100, maxiter=None, maxfev=2000), 100
    while spent < 1990:
        spent += len(probe.step())
        size = round(100 - 96 * spent / 2000)
        assert sorted(probe.members.values) == list(range(1, size + 1))
    assert size == 4


def test_lshade_shrinks_alike_when_the_budget_is_in_generations():
    probe = crowd(LSHADE(), size=100, maxiter=300)
    sizes = np.array([len(probe.step()) for _ in range(300)])
    assert sizes == pytest.approx(100 - 96 * sizes.cumsum() / sizes.sum(), abs=2)
