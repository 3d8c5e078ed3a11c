"""NMSIDE against its formulas."""

from math import comb

import numpy as np
import pytest
from support.strategies import BEST, LOSS, SIZE, UNITS, VALUES, Probe, assert_terms, by_rank

from skde.strategies import NMSIDE

PLAIN = {"recombination": 1, "stagnation": None}


def pulls(strategy, count):
    """Return prbest + better - worse for each trial, by rank."""
    mutants, factors, _ = Probe(strategy).losses(count)
    return by_rank((mutants - UNITS) / factors[..., None] + UNITS)


@pytest.mark.parametrize("per_target", [False, True])
@pytest.mark.parametrize("members", [1, 3, 5, 10])
def test_prbest_leads_a_random_subset_and_the_donors_come_from_the_halves(members, per_target):
    terms = pulls(NMSIDE(subset=members / SIZE, per_target=per_target, **PLAIN), 800)
    prbest = np.array([comb(SIZE - 1 - rank, members - 1) for rank in range(SIZE)])
    halves = np.repeat([0.2, -0.2], 5)
    assert np.allclose(terms, terms.round())
    assert terms.mean(axis=(0, 1)) == pytest.approx(prbest / comb(SIZE, members) + halves, abs=0.05)


@pytest.mark.parametrize(("per_target", "share"), [(False, 1), (True, 0)])
def test_prbest_is_shared_unless_drawn_for_each_target(per_target, share):
    terms = pulls(NMSIDE(per_target=per_target, **PLAIN), 50)
    common = (terms > 0.5).all(axis=1).any(axis=1)
    assert common.mean() == pytest.approx(share, abs=0.05)


@pytest.mark.parametrize(
    ("scheme", "target", "best", "donors"),
    [
        ("rand1", 0, 0, [1, 0.3, -0.3]),
        ("best1", 0, 1, [0.3, -0.3]),
        ("currenttorand1", 0.7, 0, [0.3, 0.3, -0.3]),
        ("currenttobest1", 0.7, 0.3, [0.3, -0.3]),
    ],
)
def test_ablations(scheme, target, best, donors):
    mutants, _, _ = Probe(NMSIDE(scheme=scheme, mutation=0.3, **PLAIN)).losses(20)
    assert_terms(mutants - target * UNITS - best * UNITS[BEST], donors)


def test_f_is_uniform_and_cr_rises_with_the_fourth_root():
    _, factors, rates = Probe(NMSIDE(stagnation=None), maxiter=256).losses(256)
    assert np.quantile(factors, [0, 0.5, 1]) == pytest.approx([0.2, 0.55, 0.9], abs=0.02)
    assert rates[[0, 15, 80, 255]] == pytest.approx([0.45, 0.6, 0.75, 0.9])


def test_the_schedule_follows_maxfev():
    strategy = NMSIDE(recombination=(1, 0), exponent=1, stagnation=None)
    _, _, rates = Probe(strategy, maxiter=None, maxfev=50).losses(4)
    assert rates == pytest.approx([0.8, 0.6, 0.4, 0.2])


def test_stalled_members_move_halfway_to_the_best_whatever_their_value():
    probe, others = Probe(NMSIDE(stagnation=3)), np.arange(SIZE) != BEST
    for _ in range(2):  # the count starts again
        before = probe.members.points
        probe.losses(3)
        moved = probe.step(50)
        assert probe.phase == "rescue"
        assert np.array_equal(moved, (before[others] + UNITS[BEST]) / 2)
        assert np.array_equal(probe.members.points[others], moved)
        assert np.array_equal(probe.members.values, np.where(others, 50, 1))


def test_a_member_stays_if_its_rescue_fails_but_not_if_it_is_infeasible():
    probe = Probe(NMSIDE(stagnation=1))
    probe.step()
    moved = probe.ask()
    probe.tell([np.nan, np.inf, *[50] * 7], [0, 1, *[0] * 7])
    assert np.array_equal(probe.members.points[:2], [UNITS[0], moved[1]])


def test_a_tie_or_a_newcomer_starts_the_count_again():
    probe = Probe(NMSIDE(stagnation=2))
    probe.step()
    probe.optimizer.offer(np.full(SIZE, 7), [9.5])  # it replaces the worst member, in row 4
    probe.step(np.where(np.arange(SIZE) < 2, VALUES, LOSS))
    stalled = [3, 5, 6, 7, 8, 9]
    assert np.array_equal(probe.ask(), (UNITS[stalled] + UNITS[BEST]) / 2)
