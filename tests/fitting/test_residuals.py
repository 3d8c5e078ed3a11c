"""The forms that residuals take, and the ways in which a point can fail."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

from skde import Optimizer, differential_evolution, pareto_front

TIME, BOUNDS = np.linspace(0, 4, 24), [(0, 10), (0, 5)]
NOISE = 0.05 * np.random.default_rng(0).normal(size=(2, len(TIME)))
DATA = 2 * np.exp(-TIME) + NOISE[0]
HOLES = np.where(np.arange(len(TIME)) % 5 == 1, np.nan, DATA)
both_ways = pytest.mark.parametrize("vectorized", [False, True])


def decay(time, height, rate):
    return height * np.exp(-np.multiply.outer(time, rate))


def fit(function, bounds=BOUNDS, **options):
    options |= {"residuals": True, "updating": "deferred", "rng": 0}
    return differential_evolution(function, bounds, **options)


def assert_as_curve_fit(result, model, time, data):
    best, covariance = curve_fit(model, time, data, result.x)
    np.testing.assert_allclose(result.x, best, rtol=1e-5)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-3, atol=1e-9)


@both_ways
def test_masked_residuals_are_left_out(vectorized):
    data, kept = np.ma.masked_invalid(HOLES), ~np.isnan(HOLES)
    result = fit(lambda p: (decay(TIME, *p).T - data).T, vectorized=vectorized)
    assert_as_curve_fit(result, decay, TIME[kept], DATA[kept])
    assert len(result.residuals) == kept.sum()


def test_a_point_gains_nothing_by_masking_more():
    data, kept = np.ma.masked_invalid(HOLES), ~np.isnan(HOLES)
    result = fit(lambda p: np.ma.masked_where((p[0] > 8) & (TIME < 3.9), decay(TIME, *p) - data))
    assert_as_curve_fit(result, decay, TIME[kept], DATA[kept])
    assert result.nfailed


def test_a_mask_that_shrinks_is_refused():
    calls = iter(range(10**6))
    with pytest.raises(RuntimeError, match="mask of the residuals changes"):
        fit(lambda p: np.ma.masked_where((2 if next(calls) < 50 else 1) > TIME, DATA - p[0]))


@both_ways
@pytest.mark.parametrize("hole", [np.nan, np.inf])
def test_holes_in_the_data_are_named_quickly(hole, vectorized):
    data, points = np.nan_to_num(HOLES, nan=hole), []

    def misfit(p):
        points.append(np.size(p[0]))
        return (decay(TIME, *p).T - data).T

    with pytest.raises(ValueError, match=r"residuals at \[1, 6, 11, 16, 21\].*masked_invalid"):
        fit(misfit, vectorized=vectorized)
    assert sum(points) < 200


def test_a_model_that_is_mostly_undefined_is_not_taken_for_holes():
    data = np.sqrt(TIME + 0.05)

    def misfit(p):
        with np.errstate(invalid="ignore"):
            return p[0] * np.sqrt(TIME - p[1]) - data

    assert fit(misfit, [(0, 10), (-0.06, 4)]).x == pytest.approx([1, -0.05], abs=1e-5)


@both_ways
def test_both_parts_of_complex_residuals_count(vectorized):
    def impedance(w, resistance, lag):
        return resistance / (1 + 1j * np.multiply.outer(w, lag))

    def stacked(w, *p):
        return np.append(impedance(w, *p).real, impedance(w, *p).imag)

    data = impedance(TIME, 3, 0.7) + NOISE[0] + 1j * NOISE[1]
    result = fit(lambda p: (impedance(TIME, *p).T - data).T, vectorized=vectorized)
    assert_as_curve_fit(result, stacked, TIME, np.append(data.real, data.imag))


@pytest.mark.parametrize(
    "form", [lambda r: r.reshape(4, 6), lambda r: r + 0j, list, np.ma.asarray], ids=range(4)
)
def test_other_forms_give_the_same_fit(form):
    assert_as_curve_fit(fit(lambda p: form(decay(TIME, *p) - DATA)), decay, TIME, DATA)


def test_one_number_for_several_variables_draws_a_warning():
    with pytest.warns(UserWarning, match="only one number for 2 variables") as caught:
        fit(lambda p: np.sum((decay(TIME, *p) - DATA) ** 2), maxfev=50)
    assert len(caught) == 1
    optimizer = Optimizer(BOUNDS, residuals=True, rng=0)
    with pytest.warns(UserWarning, match="only one number for 2 variables"):
        optimizer.tell(optimizer.ask()[:, :1])
    assert fit(lambda p: p - 1, [(0, 3)]).x == pytest.approx(1)


KINDS = {
    "residuals": (differential_evolution, lambda x: x - 1, {"residuals": True}),
    "objectives": (pareto_front, lambda x: [x @ x, (x - 1) @ (x - 1)], {}),
    "returned": (differential_evolution, lambda x: (x @ x, 1 - x), {"constraints": "returned"}),
}


@pytest.mark.parametrize("failure", [np.inf, np.float32("inf"), [np.inf], np.array([np.inf])])
@pytest.mark.parametrize(("solve", "function", "options"), KINDS.values(), ids=KINDS)
def test_a_bare_inf_is_a_failed_point_as_nan_is(solve, function, options, failure):
    def run(failure):
        extra = {"x0": [9, 1], "maxfev": 60, "rng": 0}
        return solve(lambda x: failure if x[0] > 6 else function(x), BOUNDS, **options | extra)

    result, expected = run(failure), run(np.nan)
    np.testing.assert_array_equal(result.x, expected.x)
    assert result.nfailed == expected.nfailed > 0


@pytest.mark.parametrize("failure", [(np.inf, np.inf), (np.inf, []), (np.nan, None)], ids=str)
def test_a_failed_pair_needs_no_constraint_values(failure):
    def design(x):
        return failure if x[0] > 6 else (x @ x, 1 - x)

    result = differential_evolution(design, BOUNDS, constraints="returned", x0=[9, 1], rng=0)
    assert result.x == pytest.approx([1, 1], abs=1e-5) and result.nfailed


def test_tell_takes_a_bare_inf_for_a_row():
    optimizer = Optimizer(BOUNDS, residuals=True, x0=[9, 1], maxfev=200, rng=0)
    while not optimizer.done:
        optimizer.tell([np.inf if x[0] > 6 else x - 1 for x in optimizer.ask()])
    assert optimizer.result.x == pytest.approx([1, 1], abs=1e-5) and optimizer.result.nfailed
