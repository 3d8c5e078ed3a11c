"""MDE, and the control of F and CR that it shares with jDE, against their formulas."""

import numpy as np
import pytest
from support.strategies import BEST, LOSS, SIZE, UNITS, VALUES, Probe, assert_terms, crowd, run

from skde import Optimizer
from skde.strategies import JDE, MDE

FIXED = {"initial_recombination": 1, "mutation_renewal": 0, "recombination_renewal": 0}
MEMBERS = np.random.default_rng(0).uniform(1, 2, (SIZE, 400))


def guide_probe(values=VALUES, violations=None, **settings):
    """With F = 0 and CR = 1, every trial is the guide."""
    settings = {"guide_chance": 1, "threshold": 99, "initial_mutation": 0} | FIXED | settings
    return Probe(MDE(**settings), MEMBERS, values, violations)


def test_jde_mutates_by_rand_1():
    assert_terms(Probe(JDE(**FIXED)).losses(20)[0], [1, 0.5, -0.5])


def test_mde_mutates_by_best_2():
    mutants, _, _ = Probe(MDE(guide_chance=0, **FIXED)).losses(20)
    assert_terms(mutants - UNITS[BEST], [0.5, 0.5, -0.5, -0.5])


@pytest.mark.parametrize("kind", [JDE, MDE])
def test_a_tenth_of_the_trials_get_a_new_f_or_cr_which_a_loss_discards(kind):
    _, factors, rates = crowd(kind()).losses(10)
    new_f, new_cr = factors != 0.5, rates != 0.9
    shares = [new_f[-1].mean(), new_cr[-1].mean(), (new_f & new_cr).mean()]
    assert shares == pytest.approx([0.1, 0.1, 0.01], rel=0.2)
    assert np.quantile(factors[new_f], [0, 0.5, 1]) == pytest.approx([0.1, 0.55, 1], abs=0.03)
    assert np.quantile(rates[new_cr], [0, 0.5, 1]) == pytest.approx([0, 0.5, 1], abs=0.03)


@pytest.mark.parametrize("kind", [JDE, MDE])
def test_a_winner_keeps_its_f_and_cr(kind):
    probe = crowd(kind(mutation_renewal=0.5, recombination_renewal=0.5))
    probe.step(probe.members.values)
    won = np.array([probe.F, probe.CR])
    probe.step()
    kept = np.array([probe.F, probe.CR]) == won
    assert kept[won != [[0.5], [0.9]]].mean() == pytest.approx(0.5, abs=0.04)


def test_the_guide_is_scaled_by_normal_factors_and_never_joins_the_population():
    probe = guide_probe()
    first, *later = probe.losses(11)[0][:, 0] / MEMBERS[BEST]
    assert (first == 1).all()
    assert [np.mean(later), np.std(later, axis=1).mean()] == pytest.approx([1, 0.5], abs=0.03)
    assert np.array_equal(probe.members.points, MEMBERS)


def test_the_guide_is_mutated_with_chance_k():
    guides = guide_probe(guide_chance=0.4).losses(500)[0][:, 0]
    assert (guides != MEMBERS[BEST]).any(axis=1).mean() == pytest.approx(0.4, abs=0.06)


@pytest.mark.parametrize(
    ("values", "degree"),
    [
        (VALUES, np.sqrt(82.5) / 4.5),
        (1e-200 * VALUES, np.sqrt(82.5) / 4.5),
        (np.r_[[0.0] * 9, 10], np.sqrt(90) / 9),
        (np.r_[0.0, [10] * 9], np.sqrt(90)),
        (np.full(SIZE, 0.1), 0),
    ],
)
def test_the_convergence_degree(values, degree):
    for threshold, fires in ((degree + 1e-6, True), (max(0, degree - 1e-6), False)):
        guides = guide_probe(values, threshold=threshold).losses(2)[0][:, 0]
        assert (guides[1] != guides[0]).any() == fires


@pytest.mark.parametrize(("value", "violation"), [(np.nan, 0), (5, 1)])
@pytest.mark.parametrize(
    ("known", "threshold", "fires"),
    [([1, 2, 3, 4, 5], 2.23, False), ([1, 2, 3, 4, 5], 2.24, True), ([1], 99, False)],
)
def test_the_degree_is_judged_by_the_feasible_members(value, violation, known, threshold, fires):
    others = SIZE - len(known)  # five even steps give sqrt(2.5), so ten such members sqrt(5)
    violations = [0] * len(known) + [violation] * others
    probe = guide_probe(known + [value] * others, violations, threshold=threshold)
    probe.ask()
    probe.tell(LOSS, np.full(SIZE, 2))
    assert (probe.ask()[0] != MEMBERS[0]).any() == fires


def test_persistent_factors_compound_until_there_is_a_new_best():
    probe = guide_probe(persistent=True, guide_spread=0.01)
    assert (probe.losses(26)[0][-1, 0] / MEMBERS[BEST]).std() == pytest.approx(0.05, rel=0.15)
    probe.optimizer.offer(-MEMBERS[0], [0])
    assert np.array_equal(probe.step()[0], -MEMBERS[0])


def test_only_the_persistent_form_fails_on_a_shifted_sphere():
    def error(strategy):
        optimizer = Optimizer([(-100, 100)] * 10, strategy, maxiter=600, target=1e-8, rng=0)
        run(optimizer, lambda x: ((x - np.linspace(-70, 60, 10)) ** 2).sum(axis=1))
        return optimizer.result.fun

    assert error(MDE()) <= 1e-8 < 1e-3 < error(MDE(persistent=True))
