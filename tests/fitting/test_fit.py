"""`fit`, and what can be read from its result."""

import pickle
import sys
import types

import lmfit
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize, stats

import skde
from skde import fit

TIME, GRID = np.linspace(0, 500, 60), np.linspace(-20, 600, 7)
SIGMA = np.linspace(0.03, 0.08, len(TIME))


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def peak(t, height, centre, width):
    return height * np.exp(-(((t - centre) / width) ** 2))


DATA = np.random.default_rng(0).normal(decay(TIME, 3, 0.01, 0.5), SIGMA)
RESULT = fit(decay, TIME, DATA)


def by_lmfit(weights=None, absolute=False, **changes):
    model = lmfit.Model(decay)
    start = model.make_params(**{"height": 3, "rate": 0.01, "floor": 0.5} | changes)
    return model.fit(DATA, start, t=TIME, weights=weights, scale_covar=not absolute)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {}),
        ({"sigma": SIGMA}, {"weights": 1 / SIGMA}),
        ({"sigma": SIGMA, "absolute_sigma": True}, {"weights": 1 / SIGMA, "absolute": True}),
        ({"fixed": {"floor": 0.45}}, {"floor": {"value": 0.45, "vary": False}}),
    ],
    ids=["plain", "sigma", "absolute", "fixed"],
)
def test_its_numbers_are_lmfits(ours, theirs):
    ours, theirs = fit(decay, TIME, DATA, **ours), by_lmfit(**theirs)
    assert ours.success
    assert ours.params == pytest.approx(theirs.params.valuesdict(), rel=1e-5)
    assert ours.errors == pytest.approx({n: p.stderr for n, p in theirs.params.items()}, rel=1e-3)
    statistics = theirs.chisqr, theirs.redchi, theirs.aic, theirs.bic, theirs.rsquared
    assert (ours.chi2, ours.reduced_chi2, ours.aic, ours.bic, ours.r2) == pytest.approx(statistics)


def test_bands_derived_values_and_intervals_are_lmfits():
    theirs = by_lmfit()
    reach = theirs.eval_uncertainty(t=GRID, sigma=0.95)
    curve = RESULT.predict(GRID)
    np.testing.assert_allclose(RESULT.band(GRID) - curve, [-reach, reach], rtol=3e-3)
    np.testing.assert_allclose(
        RESULT.band(GRID, prediction=True)[1] - curve, theirs.dely_predicted, rtol=3e-3
    )
    half_life = np.log(2) / theirs.uvars["rate"] * theirs.uvars["height"]
    derived = RESULT.derive(lambda p: np.log(2) / p["rate"] * p["height"])
    assert derived == pytest.approx((half_life.n, half_life.s), rel=1e-3)
    (_, low), (_, best), (_, high) = theirs.conf_interval(sigmas=[0.95])["rate"]
    assert np.subtract(RESULT.intervals()["rate"], best) == pytest.approx(
        [low - best, high - best], rel=0.01
    )


def test_it_is_the_fit_of_curve_fit():
    best, covariance = skde.curve_fit(decay, TIME, DATA)
    np.testing.assert_allclose(RESULT.x, best, rtol=1e-5)
    np.testing.assert_allclose(RESULT.covariance, covariance, rtol=1e-3)


def test_bands_and_intervals_cover_the_truth():
    rng, t, truth, hits = np.random.default_rng(0), TIME[::8], [3, 0.01, 0.5], []
    for _ in range(60):
        y, new = rng.normal(decay(t, *truth), 0.05), rng.normal(decay(100, *truth), 0.05)
        result = fit(decay, t, y, p0=truth, effort=0)
        ranges = (
            result.band(100.0, 0.8),
            result.band(100.0, 0.8, True),
            result.intervals(0.8, which="rate")["rate"],
        )
        hits.append([a < v < b for v, (a, b) in zip([decay(100, *truth), new, 0.01], ranges)])
    assert np.mean(hits, axis=0) == pytest.approx(0.8, abs=0.12)


def test_a_prediction_band_follows_sigma():
    result = fit(decay, TIME, DATA, sigma=SIGMA, absolute_sigma=True)
    inner, outer = (
        result.band([0, 250, 500], prediction=p)[1] - result.predict([0, 250, 500])
        for p in (False, True)
    )
    assert np.sqrt(outer**2 - inner**2) / stats.norm.ppf(0.975) == pytest.approx(
        [0.03, 0.055, 0.08]
    )


def test_the_band_of_a_line_against_dates_keeps_its_digits():
    days = np.datetime64("2024-01-01", "s") + np.arange(60) * np.timedelta64(1, "D")
    dated, counted = (fit(lambda t, a, b: a * t + b, x, DATA) for x in (days, np.arange(60)))
    later = np.array(["2024-03-01"], "datetime64[ns]")
    np.testing.assert_allclose(dated.band(later), counted.band([60]), rtol=1e-4)


def test_a_guess_and_bounds_may_name_only_some_parameters():
    def two(t, a, m, b, n):
        return peak(t, a, m, 30) + peak(t, b, n, 30)

    y = two(TIME, 1, 100, 2, 350) + DATA - RESULT.predict()
    assert fit(two, TIME, y, p0={"m": 400}).x == pytest.approx([2, 350, 1, 100], rel=0.1)
    assert fit(two, TIME, y, bounds={"n": (None, 200)}).x == pytest.approx(
        [2, 350, 1, 100], rel=0.1
    )


@pytest.mark.parametrize(
    "constraint",
    [
        optimize.LinearConstraint([1, 0, 1], 3.4, 3.4),
        {"type": "eq", "fun": lambda p: p["height"] + p["floor"] - 3.4},
        optimize.NonlinearConstraint(lambda p: p[0] + p[2], 3.4, 3.4),
    ],
    ids=["matrix", "names", "positions"],
)
def test_an_equality_is_as_good_as_one_parameter_less(constraint):
    ours = fit(decay, TIME, DATA, constraints=constraint)
    less = fit(lambda t, height, rate: decay(t, height, rate, 3.4 - height), TIME, DATA)
    assert ours.success and ours.degrees_of_freedom == less.degrees_of_freedom
    np.testing.assert_allclose(ours.x[:2], less.x, rtol=1e-5)
    np.testing.assert_allclose(ours.covariance[:2, :2], less.covariance, rtol=1e-3)
    assert ours.intervals(which="rate")["rate"] == pytest.approx(less.intervals()["rate"], rel=1e-3)


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_a_constraint_can_move_the_fit_to_another_basin(unit):
    y = peak(TIME, 2, 100, 20) + peak(TIME, 1, 400, 20)
    beyond = {"type": "ineq", "fun": lambda p: p["centre"] - 8 * p["width"] - 200 * unit}
    result = fit(peak, unit * TIME, y, bounds={"width": (0, None)}, constraints=beyond)
    assert result.x / [1, unit, unit] == pytest.approx([1, 400, 20], rel=1e-4)


def test_constraints_that_cannot_be_met_are_no_success():
    result = fit(decay, TIME, DATA, constraints={"type": "ineq", "fun": lambda p: -1 - p[0] ** 2})
    assert not result.success and "meets the constraints" in result.message


def test_the_report():
    assert str(RESULT).splitlines()[:5] == [
        "Fit of decay to 60 observations",
        "            value    error",
        f"  height    {RESULT.x[0]:.3f}    {RESULT.errors['height']:.3f}",
        f"  rate    {RESULT.x[1]:.5f}  {RESULT.errors['rate']:.5f}",
        f"  floor     {RESULT.x[2]:.3f}    {RESULT.errors['floor']:.3f}",
    ]


def test_the_report_says_what_is_amiss():
    def product(t, a, b, rate, floor, slope):
        return decay(t, a * b, rate, floor) + slope * t

    result = fit(product, TIME, DATA, bounds={"floor": (0.8, None)}, fixed={"slope": 0})
    notes = {line.split()[0]: line for line in str(result).splitlines()}
    assert notes["a"].endswith("not identified") and notes["slope"].endswith("fixed")
    assert notes["floor"].endswith("on its lower bound") and "show a pattern" in str(result)
    assert result.derive(lambda p: p["a"])[1] == np.inf
    assert result.derive(lambda p: 2 * p["rate"])[1] == pytest.approx(2 * result.errors["rate"])
    twins = fit(peak, TIME, peak(TIME, 1, 125, 20) + peak(TIME, 0.99, 375, 20), fixed={"width": 20})
    assert not twins.success and "nearly as good, at height=0.99, centre=375" in str(twins)


def test_names_stay_text_in_html():
    def model(t, a):
        return a * t

    model.__name__ = "<script>alert(1)</script>"
    page = fit(model, TIME, DATA)._repr_html_()
    assert "<script>" not in page and "&lt;script&gt;" in page and "<td>a</td>" in page


def test_a_pickle_keeps_a_lambda_and_its_numbers_outlive_the_model(monkeypatch):
    copy = pickle.loads(pickle.dumps(fit(lambda t, a, k, c: decay(t, a, k, c), TIME, DATA)))
    np.testing.assert_allclose(copy.band(GRID), RESULT.band(GRID), rtol=1e-6)
    module = types.ModuleType("passing")
    exec("def line(t, a): return a * t", vars(module))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "passing", module)
        result = fit(module.line, TIME, DATA)
        packed = pickle.dumps(result)
    assert str(pickle.loads(packed)) == str(result)


@pytest.mark.parametrize("kind", ["curve", "complex", "predictors", "fixed x"])
def test_the_plot_shows_the_data_and_the_residuals(kind):
    model, x, y = {
        "curve": (decay, TIME, DATA),
        "complex": (lambda t, a, k: a / (1 + 1j * k * t), TIME, DATA + 0j),
        "predictors": (lambda x, a, b: a * x[0] + b * x[1], [TIME, DATA**2], DATA),
        "fixed x": (lambda _, a, k, c: decay(TIME, a, k, c), TIME, DATA),
    }[kind]
    result = fit(model, x, y, sigma=SIGMA)
    figure = result.plot()
    figure.canvas.draw()
    pyplot.close(figure)
    top, bottom = figure.axes
    np.testing.assert_allclose(top.lines[0].get_ydata().astype(float), DATA)
    np.testing.assert_allclose(
        bottom.lines[0].get_ydata().astype(float), DATA - result.predict().real
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"p0": {"rat": 1}}, "p0 names 'rat', which the model lacks; it has height, rate, floor"),
        ({"bounds": {"top": (0, 1)}}, "bounds names 'top'"),
        ({"constraints": {"type": "eq", "fun": lambda p: p["k"]}}, "a constraint names 'k'"),
        ({"fixed": {"t": 0}}, "fixed names 't'"),
        ({"bounds": {"rate": 1}}, r"bounds\['rate'\] must be \(lower, upper\)"),
        ({"p0": {"rate": 2}, "bounds": {"rate": (0, 1)}}, "rate is 2"),
        ({"fixed": {"rate": 2}, "bounds": {"rate": (0, 1)}}, r"fixed\['rate'\] must be in"),
        ({"y": DATA[1:]}, r"shape \(60,\).*\(59,\)"),
        ({"sigma": -SIGMA}, "sigma must be positive"),
        ({"sigma": 0}, "must be positive"),
        ({"sigma": SIGMA[1:]}, r"incorrect shape: \(59,\)"),
        ({"x": TIME[:2], "y": DATA[:2]}, "3 free parameters"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        fit(**{"model": decay, "x": TIME, "y": DATA} | options)


def test_bad_input_to_the_result_is_named():
    with pytest.raises(ValueError, match="level must be between 0 and 1"):
        RESULT.band(GRID, level=95)
    with pytest.raises(ValueError, match="which names 'tau'"):
        RESULT.intervals(which="tau")


def test_the_intervals_of_exact_data_are_points():
    assert fit(decay, TIME, decay(TIME, 3, 0.01, 0.5)).intervals()["rate"] == pytest.approx(
        (0.01, 0.01)
    )
