"""Ranking and thinning of objective vectors."""

import moocore
import numpy as np
import pytest

from skde.numerics.fronts import layered_ranks, thin, volume_gain


def sphere(count, width, seed=0):
    values = np.abs(np.random.default_rng(seed).normal(size=(count, width)))
    return values / np.linalg.norm(values, axis=1, keepdims=True)


@pytest.mark.parametrize("width", [2, 3, 5])
def test_a_vector_ranks_ahead_of_all_that_it_dominates(width):
    values = np.random.default_rng(width).integers(0, 6, (150, width)).astype(float)
    ranks = layered_ranks(values)
    dominates = (values[:, None] <= values).all(axis=2) & (values[:, None] < values).any(axis=2)
    assert dominates.any() and (ranks[:, None] < ranks)[dominates].all()
    np.testing.assert_array_equal(ranks <= 1, ~dominates.any(axis=0))


@pytest.mark.parametrize("width", [2, 3, 5])
def test_a_crowded_vector_ranks_last_in_its_layer(width):
    values = sphere(12, width)
    twin = values[0] + 1e-6 * np.r_[1, -1, np.zeros(width - 2)]
    assert set(layered_ranks(np.vstack([values, twin])).argsort()[-2:]) == {0, 12}


@pytest.mark.parametrize("width", [2, 3, 5])
def test_units_and_offsets_change_nothing(width):
    values = sphere(300, width)
    other = (values - 0.5) * np.geomspace(1e-200, 1.5e308, width)
    np.testing.assert_allclose(layered_ranks(other), layered_ranks(values), atol=1e-6)
    np.testing.assert_array_equal(thin(other, 40), thin(values, 40))


@pytest.mark.parametrize("width", [2, 3, 5])
def test_thinning_keeps_the_ends_and_beats_a_random_choice(width):
    values, reference = sphere(600, width), np.full(width, 1.1)
    rows = thin(values, 30)
    assert len(set(rows)) == 30 and set(values.argmin(axis=0)) <= set(rows)
    by_chance = [moocore.hypervolume(part, ref=reference) for part in np.split(values, 20)]
    assert moocore.hypervolume(values[rows], ref=reference) > max(by_chance)


@pytest.mark.parametrize("width", [2, 6])
def test_the_gain_in_volume_grows_with_the_lead(width):
    values = sphere(50, width)
    gains = [volume_gain(values + lag, values) for lag in (0, 0.01, 0.1, 5)]
    assert 0 == gains[0] < gains[1] < gains[2] < gains[3] == 1
