"""The covariance of a maximum-likelihood fit, and the intervals from a profile of either kind."""

import lmfit
import numpy as np
import pytest
from scipy import special, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

from skde import Choice, Range, differential_evolution, profile_intervals

RNG = np.random.default_rng(0)
X = np.linspace(0, 10, 40)
NOISE, LIVES = RNG.normal(size=40), 3 * RNG.weibull(1.5, 25)
EVENTS = np.append(RNG.normal(5, 0.5, 60), RNG.uniform(0, 10, 140))
COUNTS, SURVIVED = RNG.poisson(30 * np.exp(-X / 2) + 2), RNG.random(40) < special.expit(X - 4)


def normal(p):
    return 40 * np.log(p[1]) + np.sum((1000 + NOISE - p[0]) ** 2) / (2 * p[1] ** 2)


def weibull(p):
    scaled = LIVES / p[0]
    return -np.sum(np.log(p[1] / p[0]) + (p[1] - 1) * np.log(scaled) - scaled ** p[1])


def mixture(p):
    peak = np.exp(-0.5 * ((EVENTS - p[1]) / p[2]) ** 2) / (p[2] * np.sqrt(2 * np.pi))
    return -np.log(p[0] * peak + (1 - p[0]) / 10).sum()


def poisson(p):
    mean = p[0] * np.exp(-X / p[1]) + p[2]
    return np.sum(mean - COUNTS * np.log(mean))


def logistic(p):
    return np.logaddexp(0, np.where(SURVIVED, -1, 1) * (p[0] + p[1] * X)).sum()


MODELS = {
    normal: ([1000, 1], [(-1e6, 1e6), (0.01, 1e6)]),
    weibull: ([3, 1.5], [(0.01, 100), (0.01, 20)]),
    mixture: ([0.3, 5, 0.5], [(0, 0.99), (0, 10), (0.05, 5)]),
    poisson: ([30, 2, 2], [(0, 1e6), (0.01, 1e3), (0.01, 1e6)]),
    logistic: ([-4, 1], [(-1e3, 1e3)] * 2),
}
every_model = pytest.mark.parametrize("nll", MODELS)


def fit_from(start, function, bounds, **options):
    """Descend from `start`, so that what is tested is the errors and not the search."""
    options = {"strategy": "rand1bin", "maxiter": 0, "init": [start] * 5, "rng": 0} | options
    likelihood = not options.get("residuals")
    return differential_evolution(function, bounds, likelihood=likelihood, **options)


def fit(nll, function=None, **options):
    return fit_from(MODELS[nll][0], function or nll, MODELS[nll][1], **options)


def errors(result):
    return np.sqrt(result.covariance.diagonal())


# HESSE's error and MINOS's 95% ends for each parameter, from iminuit 2.33.0 with strategy 2.
# They are stored, since iminuit fails in a process that has loaded the benchmarks' C++ packages.
MINUIT = {
    "normal": [[0.124456, -0.249903, 0.249903], [0.088004, -0.145404, 0.209883]],
    "weibull": [[0.343478, -0.636058, 0.769444], [0.270051, -0.489121, 0.570059]],
    "mixture": [
        [0.0492034, -0.0938314, 0.0980947],
        [0.0995232, -0.204742, 0.191135],
        [0.0848298, -0.146298, 0.197292],
    ],
    "poisson": [
        [3.32774, -5.96724, 7.13741],
        [0.238682, -0.396341, 0.583812],
        [0.519271, -1.04783, 1.02834],
    ],
    "logistic": [[1.49623, -3.81334, 2.35455], [0.424741, -0.637988, 1.10896]],
}


@every_model
def test_errors_and_profiles_are_those_of_minuit(nll):
    result, expected = fit(nll), np.array(MINUIT[nll.__name__])
    assert errors(result) == pytest.approx(expected[:, 0], rel=0.005)
    ends = profile_intervals(nll, result) - result.x[:, None]
    assert ends == pytest.approx(expected[:, 1:], rel=0.005)


@pytest.mark.parametrize(
    "options",
    [{}, {"log_scale": True}, {"maxfev": 400}],
    ids=str,
)
def test_the_covariance_follows_a_search(options):
    result = differential_evolution(weibull, [(0.1, 9)] * 2, likelihood=True, rng=0, **options)
    np.testing.assert_allclose(result.covariance, fit(weibull).covariance, rtol=1e-2)


@every_model
def test_a_likelihood_with_few_digits(nll):
    result = fit(nll, lambda p: round(nll(p), 4))
    assert errors(result) == pytest.approx(errors(fit(nll)), rel=0.03)


def test_a_likelihood_that_is_too_rough_gets_no_number():
    result = fit(weibull, lambda p: round(weibull(p), 1))
    assert np.isnan(result.covariance).all() and "No error could be measured" in result.message


def test_parameters_that_are_almost_collinear():
    time, data = 1.7e9 + 60 * X, X + NOISE
    line = stats.linregress(time, data)

    def nll(p):
        return np.sum((p[0] * time + p[1] - data) ** 2) / 2

    result = fit_from([line.slope, line.intercept], nll, [(-1e12, 1e12)] * 2)
    expected = np.array([line.stderr, line.intercept_stderr]) / np.sqrt(2 * result.fun / 38)
    assert errors(result) == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("join", [np.add, np.multiply])
def test_parameters_that_only_act_together_get_no_number(join):
    best = fit(weibull)
    start = [best.x[0] - (join is np.add), best.x[1], 1]
    result = fit_from(start, lambda p: weibull([join(p[0], p[2]), p[1]]), [(0.1, 100)] * 3)
    assert errors(result) == pytest.approx([np.nan, errors(best)[1], np.nan], 0.01, nan_ok=True)


def test_an_unused_parameter_has_an_open_interval():
    result = fit_from([3, 1.5, 7], weibull, [(0.1, 100)] * 3)
    assert errors(result) == pytest.approx([*errors(fit(weibull)), np.inf], rel=1e-3)
    assert profile_intervals(weibull, result, which=2)[2].tolist() == [-np.inf, np.inf]


def test_an_end_that_reaches_a_bound_is_marked():
    def nll(p):
        return (p[0] + 0.5) ** 2 / 2 + (p[1] - p[0]) ** 2 / 2

    result = fit_from([1, 1], nll, [(0, 10), (-10, 10)])
    assert errors(result) == pytest.approx([1, np.sqrt(2)], rel=1e-3)
    intervals = profile_intervals(nll, result, 0.9, which=[0])
    assert intervals[0] == pytest.approx([-np.inf, np.hypot(0.5, stats.norm.ppf(0.95)) - 0.5], 1e-3)
    assert np.isnan(intervals[1]).all()


def misfit(p, data):
    return p[0] * np.exp(-X / p[1]) - data


DATA = 3 * np.exp(-X / 2) + 0.5 * NOISE


def test_least_squares_profiles_are_those_of_lmfit():
    result = fit_from([3, 2], misfit, [(0, 1e6)] * 2, args=(DATA,), residuals=True)
    minimizer = lmfit.Minimizer(
        lambda p: misfit([p["a"].value, p["b"].value], DATA), lmfit.create_params(a=3, b=2)
    )
    theirs = lmfit.conf_interval(minimizer, minimizer.minimize(), sigmas=[0.95])
    expected = np.array([(ends[0][1], ends[-1][1]) for ends in theirs.values()])
    assert profile_intervals(misfit, result, args=(DATA,)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_a_linear_model_has_the_textbook_intervals(absolute_sigma):
    def line(p):
        return p[0] * X[:4] + p[1] - NOISE[:4]

    result = fit_from([0, 0], line, None, x0=[0, 0], residuals=True, absolute_sigma=absolute_sigma)
    quantile = (stats.norm if absolute_sigma else stats.t(2)).ppf(0.975)
    expected = result.x[:, None] + quantile * np.outer(errors(result), [-1, 1])
    assert profile_intervals(line, result) == pytest.approx(expected, rel=1e-3)


def test_a_profile_by_name_goes_round_a_period():
    def nll(p):
        return 20 * (1 - np.cos(p["angle"] - 0.1)) + (p["size"] - 2) ** 2 + (p["kind"] == "b")

    space = {"kind": Choice(["a", "b"]), "angle": Range(0, 2 * np.pi, periodic=True)}
    result = differential_evolution(nll, space | {"size": (0, 9)}, likelihood=True, rng=0)
    half = np.arccos(1 - stats.chi2.ppf(0.95, 1) / 40)
    intervals = profile_intervals(nll, result, which=["angle"])
    assert intervals[1] == pytest.approx([0.1 - half, 0.1 + half], rel=1e-3)


def test_a_profile_that_finds_a_better_fit_says_so():
    with pytest.raises(ValueError, match="not the best fit"):
        profile_intervals(weibull, fit_from([2, 1], weibull, [(0.1, 9)] * 2, polish=False))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"level": 95}, "between 0 and 1"),
        ({"which": "rate"}, "positions or names"),
        ({"which": [2]}, "which must be in"),
        ({"func": normal}, "same func and args"),
        ({"result": differential_evolution(weibull, [(1, 5)] * 2, maxfev=9)}, "must be of a fit"),
    ],
)
def test_bad_arguments_of_a_profile_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        profile_intervals(**{"func": weibull, "result": fit(weibull)} | arguments)


def test_a_profile_needs_the_constraints_of_the_fit():
    with pytest.raises(ValueError, match="must be those of the fit"):
        profile_intervals(weibull, fit(weibull, constraints=LinearConstraint([1, 1], ub=99)))


def multinomial(p):
    return -np.log(p) @ [20, 30, 50]


def test_shares_that_sum_to_one_have_binomial_errors_and_intervals():
    total, shares = LinearConstraint([1, 1, 1], 1, 1), np.array([0.2, 0.3, 0.5])
    result = fit_from([0.3, 0.3, 0.4], multinomial, [(1e-9, 1)] * 3, constraints=total)
    expected = (np.diag(shares) - np.outer(shares, shares)) / 100
    np.testing.assert_allclose(result.covariance, expected, rtol=5e-3)

    def binomial(p):
        return -20 * np.log(p[0]) - 80 * np.log(1 - p[0])

    alone = profile_intervals(binomial, fit_from([0.3], binomial, [(0.01, 0.99)]))[0]
    assert profile_intervals(multinomial, result, constraints=total)[0] == pytest.approx(
        alone, 1e-3
    )


def test_the_curvature_of_an_equality_counts_in_a_likelihood():
    def nll(p):  # of a von Mises distribution, which has no curvature of its own here
        return -400 * (0.6 * p["x"] + 0.8 * p["y"])

    circle = NonlinearConstraint(lambda p: p["x"] ** 2 + p["y"] ** 2, 1, 1)
    options = {"constraints": circle, "likelihood": True, "rng": 0}
    result = differential_evolution(nll, {"x": (-2, 2), "y": (-2, 2)}, **options)
    assert errors(result) == pytest.approx([0.8 / 20, 0.6 / 20], rel=0.01)
    angles = np.arccos(0.6) + np.arccos(1 - stats.chi2.ppf(0.95, 1) / 800) * np.array([1, -1])
    ends = profile_intervals(nll, result, which="x", constraints=circle)[0]
    assert ends == pytest.approx(np.cos(angles), rel=1e-3)


@pytest.mark.parametrize("start", [[2, 1], [10, 5], [1, 0.5]])
@pytest.mark.parametrize("likelihood", [False, True])
def test_an_end_that_another_parameters_bound_makes_is_open(start, likelihood):
    def ratio(p):
        terms = p[0] / p[1] * X + p[2] - 2 * X - NOISE
        return terms @ terms / 2 if likelihood else terms

    result = fit_from([*start, 0], ratio, [(0, 1e3), (0.5, 5), (-9, 9)], residuals=not likelihood)
    intervals = profile_intervals(ratio, result)
    assert intervals[:2].tolist() == [[-np.inf, np.inf]] * 2
    assert np.isfinite(intervals[2]).all()


def test_a_plateau_that_only_a_bound_ends_is_open():
    def saturation(p):
        return p[0] * X / (p[1] + X) - 100 * X / (100 + X) - 0.6 * NOISE

    result = fit_from([100, 100], saturation, [(0, 1e9), (0.01, 1e4)], residuals=True)
    low, high = profile_intervals(saturation, result, which=0)[0]
    assert np.isfinite(errors(result)).all() and 0 < low < result.x[0] and high == np.inf


def test_a_bound_that_only_narrows_an_interval_leaves_it_finite():
    def line(p):
        return p[0] * X + p[1] - X - 0.2 - NOISE + NOISE.mean()

    free, bounded = (
        profile_intervals(line, fit_from([1, 1], line, [(0, 9), (low, 9)], residuals=True))[0]
        for low in (-9, -0.1)
    )
    assert bounded[0] == pytest.approx(free[0], rel=1e-3) and bounded[0] < bounded[1] < free[1]


@pytest.mark.parametrize("units", [(1e-26, 1e18), (1e18, 1e-9)])
def test_a_profile_is_the_same_in_any_units(units):
    def scaled(p):
        return misfit(p / units, DATA)

    usual = fit_from([3, 2], misfit, [(0, 1e6)] * 2, args=(DATA,), residuals=True)
    result = fit_from(usual.x * units, scaled, np.outer(units, [0, 99]), residuals=True)
    intervals = profile_intervals(scaled, result) / np.c_[list(units)]
    assert intervals == pytest.approx(profile_intervals(misfit, usual, args=(DATA,)), rel=1e-3)
