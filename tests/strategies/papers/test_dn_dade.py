"""dn-DADE against its formulas."""

import numpy as np
import pytest
from scipy.optimize import rosen
from support.strategies import LOSS, RANKS, SIZE, UNITS, VALUES, Probe, assert_terms, crowd, run

from skde import Optimizer
from skde.strategies import DnDADE

UNCROSSED = {"mutation": 0.3, "initial_recombination": 1, "initial_spread": 0}


def pulls(strategy, **options):
    """Return dnbest + a - b for each trial of 200 generations."""
    return (Probe(strategy, **options).losses(200)[0] - 0.7 * UNITS) / 0.3


def test_the_donors_differ_from_the_target_and_from_dnbest():
    terms = pulls(DnDADE(elite=0, **UNCROSSED)) - UNITS[RANKS.argmin()]
    assert_terms(terms, [1, -1])
    assert np.allclose(terms[..., RANKS.argmin()], 0)


@pytest.mark.parametrize(("elite", "dn"), [(None, 5), (0.25, 3), (0.7, 7)])
def test_dnbest_is_uniform_among_the_elite(elite, dn):
    terms = pulls(DnDADE(elite=elite, **UNCROSSED))
    assert terms.mean(axis=(0, 1)) == pytest.approx((dn > RANKS) / dn, abs=0.04)


def test_the_elite_shrinks_with_the_cosine():
    # Where the target is in the elite, only dnbest can be the target itself.
    size, seen = 40, np.zeros((6, 40), bool)
    for seed in range(150):
        probe = Probe(DnDADE(**UNCROSSED), np.eye(size), np.arange(size), maxiter=6, rng=seed)
        seen |= probe.losses(6)[0].diagonal(axis1=1, axis2=2) > 0.9
    assert seen.sum(axis=1).tolist() == [19, 15, 10, 5, 2, 1]


def test_the_ablation_dade_mutates_by_rand_1():
    assert_terms(Probe(DnDADE(scheme="rand1", **UNCROSSED)).losses(20)[0], [1, 0.3, -0.3])


@pytest.mark.parametrize(
    ("settings", "centres"),
    [
        ({}, [0.675, 0.65, 0.625, 0.6]),
        ({"adaptive": False}, [0.7] * 4),
        ({"margin": 10}, [0.65] * 4),
    ],
)
def test_f_is_cauchy_around_a_centre_that_falls_with_the_square_root(settings, centres):
    factors = crowd(DnDADE(**settings), maxiter=16).losses(16)[1][[0, 3, 8, 15]]
    quartiles = np.quantile(factors, [0.25, 0.5, 0.75], axis=1)
    assert quartiles == pytest.approx(np.add.outer([-0.05, 0, 0.05], centres), abs=0.01)
    assert (factors.min(), factors.max()) == (0.5, 0.8)


def next_rates(strategy, parents, trials, violations=(None, None)):
    """Let the members with the lowest and highest CR win; return their CR and the next ones."""
    twin = crowd(strategy, size=20_000)
    twin.step()
    rows, size = [twin.CR.argmin(), twin.CR.argmax()], len(twin.CR)

    def placed(pair, otherwise):
        array = np.full(size, otherwise, float)
        array[rows] = otherwise if pair is None else pair
        return array

    probe = Probe(strategy, twin.members.points, placed(parents, 1), placed(violations[0], 0))
    probe.ask()
    probe.tell(placed(trials, LOSS), placed(violations[1], 0))
    probe.ask()
    return twin.CR[rows], probe.CR


@pytest.mark.parametrize(
    ("weights", "parents", "trials", "violations", "expected"),
    [
        ("relative", [10, 100], [1, 90], (None, None), [0.9, 0.1]),
        ("relative", [-10, 100], [-19, 90], (None, None), [0.9, 0.1]),
        ("absolute", [10, 100], [9, 90], (None, None), [1, 10]),
        ("relative", [0, 100], [-1, 90], (None, None), [1, 10]),
        ("relative", [np.inf, 100], [1, 90], (None, None), [0, 1]),
        ("relative", [10, 100], [1, 500], ([0, 2], [0, 1.8]), [0.9, 0.1]),
    ],
)
def test_cr_follows_the_weighted_winners(weights, parents, trials, violations, expected):
    strategy = DnDADE(weights=weights, initial_spread=0.02, min_spread=0)
    won, rates = next_rates(strategy, parents, trials, violations)
    mean = np.average(won, weights=expected)
    spread = np.sqrt(np.mean((won - mean) ** 2))
    assert [rates.mean(), rates.std()] == pytest.approx([mean, spread], abs=0.003)


def test_the_spread_of_cr_has_a_floor():
    _, rates = next_rates(DnDADE(initial_spread=0.001), [10, 10], [1, 1])
    assert rates.std() == pytest.approx(0.1, abs=0.003)


@pytest.mark.parametrize(("adaptive", "trials"), [(True, [LOSS, LOSS]), (False, [1, LOSS])])
def test_cr_stays_without_a_winner_or_without_adaptation(adaptive, trials):
    _, rates = next_rates(DnDADE(adaptive=adaptive), [10, 10], trials)
    assert [rates.mean(), rates.std()] == pytest.approx([0.5, 0.1], abs=0.003)


def test_a_tie_goes_to_the_parent():
    probe = Probe(DnDADE())
    probe.step(VALUES)
    assert np.array_equal(probe.members.points, UNITS)


def test_a_coordinate_that_leaves_the_box_goes_halfway_to_the_bound():
    trials = Probe(DnDADE(**UNCROSSED), UNITS + 1, bounds=[(0.9, 3)] * SIZE).losses(5)[0]
    assert np.allclose(trials.min(axis=-1), 0.95)


def test_members_stranded_in_a_curved_valley_do_not_hide_convergence():
    optimizer = Optimizer([(-5, 5)] * 2, "dn_dade", rng=1)
    run(optimizer, lambda x: rosen(x.T))
    result = optimizer.result
    assert result.success
    assert result.fun < 1e-10 < 0.1 < result.population_energies.max()
