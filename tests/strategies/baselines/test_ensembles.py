"""SaDE, CoDE and EPSDE, which each use several mutations, against their formulas."""

import numpy as np
import pytest
from support.strategies import (
    BEST,
    LOSS,
    SIZE,
    UNITS,
    VALUES,
    Probe,
    assert_terms,
    copied_units,
    crowd,
    has_terms,
    uncrossed,
)

from skde.strategies import EPSDE, CoDE, SaDE

F = 0.3


@pytest.mark.parametrize(
    ("scheme", "target", "best", "donors"),
    [
        ("rand1", 0, 0, [1, F, -F]),
        ("rand2", 0, 0, [1, F, F, -F, -F]),
        ("best2", 0, 1, [F, F, -F, -F]),
        ("currenttobest2", 1 - F, F, [F, F, -F, -F]),
    ],
)
def test_the_pools_mutations(scheme, target, best, donors):
    sade = SaDE(schemes=scheme, mutation_mean=F, mutation_spread=0, initial_recombination=1)
    for strategy in (sade, EPSDE(schemes=scheme, mutations=F, recombinations=0.9)):
        mutants = uncrossed(Probe(strategy, copied_units(16)).losses(10)[0], 16)
        assert_terms(mutants - target * UNITS - best * UNITS[BEST], donors)


def test_current_to_rand_has_a_uniform_first_factor_and_no_crossover():
    trials, _, _ = Probe(EPSDE(schemes="currenttorand1", mutations=F, recombinations=0)).losses(100)
    pulls = 1 - trials.diagonal(axis1=1, axis2=2)
    assert has_terms(trials, [1 - pulls, pulls, F, -F]).all()
    assert np.quantile(pulls, [0, 0.5, 1]) == pytest.approx([0, 0.5, 1], abs=0.05)


def best_or_random(**settings):
    """With F = 0 and one variable, a trial of best/1 is the best member, which is at 0."""
    strategy = SaDE(schemes=("best1", "rand1"), mutation_mean=0, mutation_spread=0, **settings)
    points = np.linspace(0, 1, 2000)[:, None]
    return Probe(strategy, points, points)


def let_tie(probe, rows):
    """A tie counts as a success. The best member always loses, so that it stays at 0."""
    values = probe.members.values
    probe.tell(np.where(rows & (values > 0), values, LOSS))


def test_sade_deals_out_mutations_by_their_success_in_the_last_learning_period():
    probe, shares = best_or_random(learning_period=2, floor=0.25), []
    for generation in range(5):
        from_best = probe.ask()[:, 0] == 0
        shares.append(from_best.mean())
        let_tie(probe, ~from_best & (generation == 0))
    # rand/1 won half of its trials in the first period: 0.25 / (0.25 + 0.5 + 0.25).
    assert shares == pytest.approx([0.5, 0.5, 0.25, 0.5, 0.5], abs=0.005)


def test_sade_centres_each_mutations_cr_on_the_median_of_its_winners():
    probe = best_or_random(learning_period=1)
    from_best = probe.ask()[:, 0] == 0
    won, rates = np.where(from_best, probe.CR > 0.6, probe.CR < 0.4), probe.CR
    let_tie(probe, won)
    expected = [np.median(rates[won & from_best]), np.median(rates[won & ~from_best])]
    # Winners of best/1 are now at 0 too, so some trials of rand/1 land there.
    elsewhere = probe.ask()[:, 0] != 0
    assert np.median(probe.CR[elsewhere]) == pytest.approx(expected[1], abs=0.015)
    assert probe.CR.mean() == pytest.approx(np.mean(expected), abs=0.03)


def test_sade_draws_normal_f_and_truncated_normal_cr():
    _, factors, rates = crowd(SaDE(initial_recombination=1)).losses(5)
    assert [factors.mean(), factors.std()] == pytest.approx([0.5, 0.3], abs=0.01)
    assert rates.mean() == pytest.approx(1 - 0.1 * np.sqrt(2 / np.pi), abs=0.003)
    assert rates.max() < 1


def test_code_makes_three_trials_for_each_member():
    trials, _, _ = Probe(CoDE(mutations=F, recombinations=1)).losses(100)
    rand1, rand2, toward = np.split(trials, 3, axis=1)
    assert_terms(rand1, [1, F, -F])
    first = np.where(np.isclose(np.abs(rand2), F), 0, -rand2).max(axis=-1)
    assert has_terms(rand2, [1, first, -first, F, -F]).all()
    assert first.mean() == pytest.approx(0.5, abs=0.04)
    # The pull averages a half, toward any member including the target.
    assert np.allclose(toward.mean(axis=0), 0.5 * UNITS + 0.5 / SIZE, atol=0.1)


def test_code_draws_f_and_cr_in_pairs():
    _, factors, rates = crowd(CoDE()).losses(1)
    pairs, counts = np.unique([factors[0, :4000], rates[0]], axis=1, return_counts=True)
    assert pairs.T.tolist() == [[0.8, 0.2], [1, 0.1], [1, 0.9]]
    assert counts / 4000 == pytest.approx([1 / 3] * 3, abs=0.03)


def test_code_keeps_the_best_of_the_three_trials_and_the_parent():
    probe, values = Probe(CoDE()), VALUES + np.random.default_rng(1).normal(0.5, 1, (3, SIZE))
    candidates = np.concatenate([probe.step(values.ravel()).reshape(3, SIZE, SIZE), [UNITS]])
    winners = np.vstack([values, VALUES]).argmin(axis=0)
    assert set(winners) == {0, 1, 2, 3}
    assert np.array_equal(probe.members.points, candidates[winners, np.arange(SIZE)])


def test_code_mirrors_coordinates_that_leave_the_box():
    strategy = CoDE(mutations=F, recombinations=1)
    assert_terms(Probe(strategy, bounds=[(0, 2)] * SIZE).losses(5)[0][:, :SIZE], [1, F, F])


def test_epsde_gives_a_tie_to_the_parent():
    probe = Probe(EPSDE())
    probe.step(VALUES)
    assert np.array_equal(probe.members.points, UNITS)


def test_epsde_starts_from_its_whole_pools():
    _, factors, rates = crowd(EPSDE()).losses(1)
    assert len(set(zip(factors.flat, rates.flat))) == 6 * 9
    assert (factors.min(), factors.max(), rates.min(), rates.max()) == (0.4, 0.9, 0.1, 0.9)


@pytest.mark.parametrize("reuse", [0, 0.5, 1])
def test_epsde_winners_keep_their_combination_and_losers_may_take_a_proven_one(reuse):
    probe = crowd(EPSDE(reuse_chance=reuse))
    probe.ask()
    won, rates = probe.F == 0.4, probe.CR
    probe.tell(np.where(won, 0, LOSS))
    probe.ask()
    assert (probe.F[won] == 0.4).all()
    assert np.array_equal(probe.CR[won], rates[won])
    assert (probe.F[~won] == 0.4).mean() == pytest.approx(reuse + (1 - reuse) / 6, abs=0.04)
