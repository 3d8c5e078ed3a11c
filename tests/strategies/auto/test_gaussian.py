"""The adapting normal distribution behind some of auto's restarts."""

import numpy as np
import pytest

from skde.numerics.gaussian import Gaussian, fold


def minimize(objective, dimension, sizes, generations):
    rng, gaussian = np.random.default_rng(0), Gaussian.around(np.full(dimension, 0.8), 0.2)
    for _ in range(generations):
        points = gaussian.sample(rng, rng.choice(sizes))
        gaussian.update(points[objective(points).argsort()])
    return gaussian


@pytest.mark.parametrize(("sizes", "generations"), [([10], 400), ([300], 80), ([4, 11, 40], 400)])
def test_it_learns_the_shape_of_a_tilted_ellipsoid(sizes, generations):
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(6, 6)))[0] * np.logspace(0, 3, 6)
    gaussian = minimize(lambda x: ((x @ turn) ** 2).sum(axis=1), 6, sizes, generations)
    assert np.abs(gaussian.mean).max() < 1e-6
    assert np.linalg.cond(turn.T @ gaussian.covariance @ turn) < 100


def test_many_variables_get_a_diagonal_that_learns_their_scales():
    scales = np.logspace(0, 2, 120)
    gaussian = minimize(lambda x: ((x * scales) ** 2).sum(axis=1), 120, [30], 900)
    assert gaussian.covariance.shape == (120,)
    assert np.abs(gaussian.mean).max() < 1e-3


def test_folding_leads_to_a_minimum_on_the_faces():
    centre = np.array([-1, 2, 0.3, 0.6])
    gaussian = minimize(lambda x: ((fold(x) - centre) ** 2).sum(axis=1), 4, [8], 200)
    assert fold(gaussian.mean) == pytest.approx([0, 1, 0.3, 0.6], abs=1e-5)


def test_folding_is_continuous_and_covers_the_cube():
    line = np.linspace(-3, 3, 60_001)
    folded = fold(line)
    assert np.abs(np.diff(folded)).max() < 1.01e-4
    assert (folded.min(), folded.max()) == pytest.approx((0, 1), abs=1e-12)
    inner = np.abs(line - 0.5) < 0.45
    assert folded[inner] == pytest.approx(line[inner])


def test_a_far_point_moves_it_no_more_than_a_draw_could():
    gaussian = Gaussian.around(np.zeros(3), 1e-3)
    points = gaussian.sample(np.random.default_rng(0), 8)
    points[0] = 1e6
    gaussian.update(points)
    assert np.abs(gaussian.mean).max() < 5e-3
    assert gaussian.deviations.max() < 5e-3
