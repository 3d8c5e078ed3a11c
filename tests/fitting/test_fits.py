"""Least squares: the fit, its errors, the verdict and the other minima."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, curve_fit
from support.solver import box

from skde import differential_evolution

TIME = np.linspace(0, 4, 50)
NOISE = 0.05 * np.random.default_rng(0).normal(size=len(TIME))
BOUNDS = [(0.01, 100), (0.01, 20), (-10, 10)]


def decay(time, height, rate, floor):
    return height * np.exp(-rate * time) + floor


DATA = decay(TIME, 2.5, 1.3, 0.5) + NOISE
BEST, COVARIANCE = curve_fit(decay, TIME, DATA, xtol=1e-14, ftol=1e-14)


def misfit(p):
    return decay(TIME, *p) - DATA


def fit(function=misfit, bounds=BOUNDS, **options):
    return differential_evolution(function, bounds, residuals=True, **{"rng": 0} | options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"log_scale": [True, True, False]},
        {"strategy": "jade", "population_size": 20},
        {"strategy": "best1bin", "maxiter": 5},
        {"polish": False},
        {"maxfev": 200},
        {"batch_size": 8},
    ],
    ids=str,
)
def test_the_fit_and_its_errors_are_those_of_curve_fit(options):
    result = fit(**options)
    np.testing.assert_allclose(result.x, BEST, rtol=1e-4)
    np.testing.assert_allclose(result.covariance, COVARIANCE, rtol=1e-3)
    np.testing.assert_allclose(result.residuals, misfit(result.x))
    assert result.fun == pytest.approx(result.residuals @ result.residuals)


def test_residuals_take_fewer_points_than_their_sum():
    target = 1.0001 * (misfit(BEST) ** 2).sum()

    def points(function, **options):
        calls = (
            differential_evolution(function, BOUNDS, target=target, rng=seed, **options).npoints
            for seed in range(5)
        )
        return sum(calls)

    assert points(misfit, residuals=True) < 0.6 * points(lambda p: (misfit(p) ** 2).sum())


def test_parameters_that_only_act_together_are_named():
    result = fit(lambda p: misfit([p[0] * p[3], p[1], p[2]]), [*BOUNDS, (0.1, 10)])
    assert "do not identify x[0], x[3]" in result.message
    assert np.isinf(result.covariance.diagonal()).tolist() == [True, False, False, True]
    assert result.covariance[1, 1] == pytest.approx(COVARIANCE[1, 1], rel=0.05)


def test_a_fixed_parameter_has_no_error():
    result = fit(bounds=[*BOUNDS[:2], (0.5, 0.5)])
    expected = curve_fit(lambda t, a, b: decay(t, a, b, 0.5), TIME, DATA)[1]
    np.testing.assert_allclose(result.covariance, np.pad(expected, (0, 1)), rtol=1e-3)


@pytest.mark.parametrize("lower", [-np.inf, 2.8], ids=["inequality", "equality"])
def test_a_fit_keeps_to_a_constraint(lower):
    result = fit(constraints=LinearConstraint([1, 0, 1], lower, 2.8))
    expected = curve_fit(lambda t, a, b: decay(t, a, b, 2.8 - a), TIME, DATA)[0]
    assert result.success and result.maxcv == 0
    np.testing.assert_allclose(result.x[:2], expected, rtol=1e-4)


@pytest.mark.parametrize("residuals", [True, False])
@pytest.mark.parametrize("seed", range(2))
def test_swapped_peaks_confirm_each_other(residuals, seed):
    def peaks(p):
        return p[0::2] @ np.exp(-(((TIME - p[1::2, None]) / 0.3) ** 2))

    data = peaks(np.array([1, 0.8, 2, 2.1, 1.5, 3.2])) + NOISE
    function = (
        (lambda p: peaks(p) - data) if residuals else lambda p: ((peaks(p) - data) ** 2).sum()
    )
    result = differential_evolution(function, [(0, 5), (0, 4)] * 3, residuals=residuals, rng=seed)
    assert result.success and result.npoints < 8000
    assert np.sort(result.x[1::2]) == pytest.approx([0.8, 2.1, 3.2], abs=0.02)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@pytest.mark.parametrize("seed", range(3))
def test_all_four_equal_minima_are_listed(seed):
    minima = differential_evolution(himmelblau, box(2), maxfev=5000, rng=seed).minima
    assert sorted(minima.x[:, 0]) == pytest.approx([-3.7793, -2.8051, 3, 3.5844], abs=1e-3)
    assert (np.diff(minima.fun) >= 0).all()


def test_the_minima_come_best_first_and_outlast_a_checkpoint(path):
    def tilted(x):
        return himmelblau(x) + x[0]

    first, again = (
        differential_evolution(tilted, box(2), maxfev=3000, checkpoint=path, rng=0) for _ in "ab"
    )
    assert first.minima.x[:, 0] == pytest.approx([-3.79, -2.82, 2.98, 3.57], abs=0.02)
    assert first.minima.fun == pytest.approx([tilted(x) for x in first.minima.x])
    np.testing.assert_array_equal(first.minima.x[0], first.x)
    np.testing.assert_array_equal(again.minima.x, first.minima.x)


def test_a_narrow_well_beside_a_broad_bowl_is_found():
    def well(x):
        return 0.05 * (x @ x) - 3 * np.exp(-2 * ((x - [3, -2.5]) ** 2).sum())

    assert sum(differential_evolution(well, box(2), rng=seed).fun < -2 for seed in range(12)) >= 10
