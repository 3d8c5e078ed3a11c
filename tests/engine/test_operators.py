"""The shared operators against their formulas."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skde.engine import Box, Population
from skde.engine.operators import (
    MUTATIONS,
    DonorArchive,
    between,
    binomial,
    cauchy_factors,
    differential,
    draw_below,
    draw_donors,
    lehmer_mean,
    midpoint,
    mutate,
    normal_rates,
    redraw,
)
from skde.strategies.baselines._classic import _exponential_mask as exponential_mask
from skde.strategies.baselines._code import _reflect as reflect

BOX = Box([(0, 10), (-4, -2)])
MANY = 20_000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_uniform_draws(rng):
    assert np.bincount(draw_below(rng, 4, MANY)) / MANY == pytest.approx([0.25] * 4, abs=0.01)
    quantiles = np.quantile(between((2, 6), rng.random(MANY)), [0, 0.25, 1])
    assert quantiles == pytest.approx([2, 3, 6], abs=0.05)


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(st.integers(1, 6), st.integers(1, 30), st.integers(0, 9), st.integers(0, 2**32))
def test_donors_are_distinct_and_only_the_last_may_be_an_extra_row(count, spare, extra, seed):
    size = count + spare
    donors = draw_donors(np.random.default_rng(seed), size, count, extra)
    assert all(len({row, *donors[:, row]}) == count + 1 for row in range(size))
    assert donors.min() >= 0
    assert (donors[:-1] < size).all()
    assert donors.max() < size + extra


@pytest.mark.parametrize("extra", [0, 2])
def test_every_choice_of_donors_is_equally_likely(rng, extra):
    draws = np.array([draw_donors(rng, 4, 2, extra) for _ in range(3000)])
    for row in range(4):
        pairs, counts = np.unique(draws[..., row], axis=0, return_counts=True)
        allowed = [[a, b] for a, b in permutations(range(4 + extra), 2) if a < 4 and a != row != b]
        assert pairs.tolist() == allowed
        assert counts == pytest.approx(np.full(len(allowed), 3000 / len(allowed)), rel=0.2)


@pytest.mark.parametrize("scheme", MUTATIONS)
@pytest.mark.parametrize("targets", [slice(2, 5), np.array([7, 0, 7])])
def test_the_mutants_of_some_targets_are_those_rows_of_all(rng, scheme, targets):
    population = Population(rng.random((8, 3)), rng.random(8) * 1j)
    donors = draw_donors(rng, 8, MUTATIONS[scheme])
    some = mutate(rng, scheme, population, 0.7, donors=donors, targets=targets)
    assert np.array_equal(some, mutate(rng, scheme, population, 0.7, donors=donors)[targets])


def test_differential():
    points, a, b = np.array([[1.0, 2], [10, 20], [100, 200]]), np.array([1, 2]), np.array([0, 0])
    assert differential(points[0], 0.5, points, (a, b)).tolist() == [[5.5, 11], [50.5, 101]]
    mutants = differential(points[:2], np.array([1.0, 2]), points, (a, b), (b, a[::-1]))
    assert mutants.tolist() == [[-89, -178], [190, 380]]
    assert points.tolist() == [[1, 2], [10, 20], [100, 200]]


@pytest.mark.parametrize("rate", [0, 0.3, 1])
@pytest.mark.parametrize("for_each_row", [False, True])
def test_binomial_crossover_takes_one_coordinate_and_the_rest_by_chance(rng, rate, for_each_row):
    rates = np.full(MANY, float(rate)) if for_each_row else rate
    trials = binomial(rng, np.zeros((MANY, 5)), np.ones((MANY, 5)), rates)
    assert trials.sum(axis=1).min() >= 1
    assert trials.mean(axis=0) == pytest.approx([0.2 + 0.8 * rate] * 5, abs=0.01)
    assert trials.sum(axis=1).var() == pytest.approx(4 * rate * (1 - rate), abs=0.03)


def test_binomial_crossover_gives_each_row_its_own_rate(rng):
    trials = binomial(rng, np.zeros((2, MANY)), np.ones((2, MANY)), np.array([0.1, 0.8]))
    assert trials.mean(axis=1) == pytest.approx([0.1, 0.8], abs=0.01)


@pytest.mark.parametrize(
    ("rate", "lengths"), [(0, [1, 0, 0, 0]), (0.5, [0.5, 0.25, 0.125, 0.125]), (1, [0, 0, 0, 1])]
)
def test_exponential_crossover_takes_one_circular_run(rng, rate, lengths):
    with np.errstate(divide="ignore"):
        mask = exponential_mask(rng, (MANY, 4), rate)
    shares = np.bincount(mask.sum(axis=1), minlength=5) / MANY
    assert shares == pytest.approx([0, *lengths], abs=0.01)
    assert (mask & ~np.roll(mask, 1, axis=1)).sum(axis=1).max() <= 1
    assert np.ptp(mask.mean(axis=0)) < 0.02


def test_redraw_replaces_only_what_is_outside(rng):
    points = redraw(rng, BOX, np.tile([[10, np.nan], [-1, -4], [np.inf, -3]], (MANY, 1)))
    assert (points[0::3, 0] == 10).all() and (points[1::3, 1] == -4).all()
    assert np.quantile(points[0::3, 1], [0, 0.5, 1]) == pytest.approx([-4, -3, -2], abs=0.03)
    for redrawn in (points[1::3, 0], points[2::3, 0]):
        assert np.quantile(redrawn, [0, 0.5, 1]) == pytest.approx([0, 5, 10], abs=0.15)


def test_midpoint():
    repaired = midpoint(BOX, np.array([[-7.0, 5], [10, -2.5]]), np.array([[4.0, -3], [1, -4]]))
    assert repaired.tolist() == [[2, -2.5], [10, -2.5]]


def test_reflect():
    repaired = reflect(BOX, np.array([[-3.0, -1.5], [25, -9], [1e-300, -2]]))
    assert repaired.tolist() == [[3, -2.5], [0, -2], [1e-300, -2]]


def test_cauchy_factors_are_redrawn_below_zero_and_capped_at_one(rng):
    def above(x):
        return 0.5 - np.arctan((x - 0.2) / 0.1) / np.pi

    factors, marks = cauchy_factors(rng, np.full(MANY, 0.2)), np.array([0.1, 0.2, 0.5, 1])
    assert factors.min() > 0 and factors.max() == 1
    shares = (factors[:, None] >= marks).mean(axis=0)
    assert shares == pytest.approx(above(marks) / above(0), abs=0.01)


def test_normal_rates_are_clipped(rng):
    rates = normal_rates(rng, np.repeat([0.1, 0.5, 1], MANY)).reshape(3, MANY)
    assert [(rates[0] == 0).mean(), (rates[2] == 1).mean()] == pytest.approx([0.159, 0.5], abs=0.01)
    assert [rates[1].mean(), rates[1].std()] == pytest.approx([0.5, 0.1], abs=0.003)


@pytest.mark.parametrize("unit", [1, 5e-324, 5e307])
@np.errstate(all="ignore")  # as the engine calls it
def test_lehmer_mean(unit):
    weights = np.tile([3.0, 1], 9) * unit
    assert lehmer_mean(np.tile([0.2, 0.8], 9), weights) == pytest.approx(0.76 / 1.4)
    assert lehmer_mean(np.zeros(18), weights) == lehmer_mean(np.ones(18), 0 * weights) == 0


def test_the_archive_grows_to_its_capacity_and_then_drops_random_points(rng):
    archive = DonorArchive.empty(1)
    archive.add(rng, np.array([[1.0], [2]]), 3)
    assert archive.points.tolist() == [[1], [2]]
    archive.add(rng, np.array([[3.0], [4]]), 3)
    archive.add(rng, np.array([[5.0]]), 3)
    assert len(set(archive.points.flat)) == 3 and 5 in archive.points
    archive.add(rng, np.empty((0, 1)), 2)
    assert len(archive.points) == 2
