"""The errors of a least-squares fit are right, or else they are not given."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

from skde import Choice, Optimizer, Range, differential_evolution
from skde.benchmark.problems.suites._fits import nist
from skde.numerics.covariance import covariances, measure_covariance

TIME = np.linspace(0, 500, 60)
NOISE = np.random.default_rng(0).normal(size=len(TIME))
TRUTH, WIDE = [3, 0.01, 0.5], [(0, 1e6), (0, 1e6), (-1e6, 1e6)]


@np.errstate(over="ignore")
def decay(p):
    return p[0] * np.exp(-p[1] * TIME) + p[2]


def decay_jacobian(p):
    fall = np.exp(-p[1] * TIME)
    return np.column_stack([fall, -p[0] * TIME * fall, np.ones_like(TIME)])


DATA = decay(TRUTH) + 0.05 * NOISE


def misfit(p):
    return decay(p) - DATA


def fit_from(start, function, bounds, **options):
    """Descend from `start`, so that what is tested is the errors and not the search."""
    options = {"strategy": "rand1bin", "maxiter": 0, "init": [start] * 5, "rng": 0} | options
    return differential_evolution(function, bounds, residuals=True, **options)


def errors(result):
    return np.sqrt(result.covariance.diagonal())


def analytic(result, jacobian, absolute_sigma=False):
    norms = np.linalg.norm(jacobian, axis=0)
    unscaled = np.linalg.norm(np.linalg.pinv(jacobian / norms), axis=1) / norms
    return unscaled * (1 if absolute_sigma else np.sqrt(result.fun / -np.diff(jacobian.shape)))


@pytest.mark.parametrize("far", [10, 1e6, 1e9, np.inf])
def test_the_bounds_do_not_matter(far):
    result = fit_from(TRUTH, misfit, [(-far, far)] * 3, x0=TRUTH)
    assert errors(result) == pytest.approx(analytic(result, decay_jacobian(result.x)), rel=1e-4)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.filterwarnings("ignore:overflow")
def test_units_and_offsets_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    units, height = 10 ** rng.uniform(-20, 20, 3), 10 ** rng.uniform(-30, 30)
    best = fit_from(TRUTH, misfit, WIDE)
    origin = best.x * rng.choice([0, 1, 1 - 1e-12, -1e6], 3)  # puts the fit at 0, or far from it
    start = (best.x - origin) * units
    bounds = 1e12 * np.outer(units, [-1, 1])
    result = fit_from(start, lambda p: height * misfit(p / units + origin), bounds, polish=False)
    assert errors(result) / units == pytest.approx(errors(best), rel=1e-3)


def test_a_frequency_over_many_periods():
    days = np.sort(np.random.default_rng(1).uniform(0, 1000, 60))
    data = 2 * np.sin(7.3 * days) + 0.1 * NOISE
    result = fit_from([2, 7.3], lambda p: p[0] * np.sin(p[1] * days) - data, [(0, 9), (0, 100)])
    a, w = result.x
    jacobian = np.column_stack([np.sin(w * days), a * days * np.cos(w * days)])
    assert errors(result) == pytest.approx(analytic(result, jacobian), rel=1e-4)


@pytest.mark.parametrize(("centre", "width"), [(6562.8, 0.3), (1.7e9, 20)])
def test_a_narrow_line_far_from_zero(centre, width):
    x = centre + width * np.linspace(-5, 5, 60)

    def line(p):
        return p[0] * np.exp(-0.5 * ((x - p[1]) / p[2]) ** 2)

    truth = [3, centre, width]
    data, bounds = line(truth) + 0.05 * NOISE, [(0, 100), (0.6 * centre, 1.2 * centre), (0, 100)]
    result = fit_from(truth, lambda p: line(p) - data, bounds)
    u, y = (x - result.x[1]) / result.x[2], line(result.x)
    jacobian = np.column_stack([y / result.x[0], y * u / result.x[2], y * u**2 / result.x[2]])
    assert errors(result) == pytest.approx(analytic(result, jacobian), rel=1e-4)


def printed(form):
    return lambda p: np.array([float(format(value, form)) for value in decay(p)]) - DATA


@pytest.mark.parametrize("form", [".8g", ".4g", ".3f"])
def test_a_model_that_prints_few_digits(form):
    result = fit_from(TRUTH, printed(form), WIDE)
    assert errors(result) == pytest.approx(analytic(result, decay_jacobian(result.x)), rel=0.03)


@pytest.mark.parametrize("strategy", ["auto"])
def test_a_rough_model_gets_enough_of_maxfev(strategy):
    bounds, options = [(1, 5), (0, 0.1), (0, 1)], {"maxfev": 500, "strategy": strategy, "rng": 0}
    result = differential_evolution(printed(".4g"), bounds, residuals=True, **options)
    assert result.npoints <= 500
    assert errors(result) == pytest.approx(analytic(result, decay_jacobian(result.x)), rel=0.03)


@pytest.mark.parametrize(
    "function", [printed(".0f"), lambda p: p[0] * (p[1] * 1e4 > TIME) + p[2] - DATA]
)
def test_what_is_too_rough_gets_no_number_and_the_data_are_not_blamed(function):
    result = fit_from(TRUTH, function, WIDE)
    assert np.isnan(result.covariance).all()
    assert "No error could be measured" in result.message and "identify" not in result.message


def test_a_budget_that_is_too_small_is_named():
    result = fit_from(TRUTH, printed(".3f"), WIDE, maxfev=14, polish=False)
    assert np.isnan(result.covariance).all() and "too few evaluations" in result.message


@pytest.mark.parametrize("seconds", [600, 1])
def test_a_line_against_unix_time(seconds):
    time = 1.7e9 + np.linspace(0, seconds, 60)
    data = 20 + (time - time[0]) / seconds + 0.05 * NOISE
    line = stats.linregress(time, data)
    start = [line.slope, line.intercept]
    result = fit_from(start, lambda p: p[0] * time + p[1] - data, [(-1e12, 1e12)] * 2)
    assert errors(result) == pytest.approx([line.stderr, line.intercept_stderr], rel=1e-3)


@pytest.mark.parametrize("intercept", [0, 1e-17, 1e-13])
def test_a_step_that_only_one_residual_can_see(intercept):
    start, options = [2, intercept], {"absolute_sigma": True, "polish": False}
    result = fit_from(start, lambda p: p[0] * TIME + p[1] - 2 * TIME, [(-9, 9)] * 2, **options)
    assert errors(result) == pytest.approx(analytic(result, np.vander(TIME, 2), True), rel=1e-3)


@pytest.mark.parametrize("width", [0.5, 0.02])
def test_a_weak_parameter_that_some_residuals_do_not_depend_on(width):
    time, x = np.linspace(0, 1, 61), np.array([0.01, 0.5])

    def peak(p):
        return p[0] * np.exp(-(((time - p[1]) / width) ** 2)) * (time > 0)

    unbounded = np.full(2, np.inf)
    measured, _ = measure_covariance(
        lambda p: peak(p) - np.cos(time), x, -unbounded, unbounded, True
    )
    slopes = np.array([peak(x) / x[0], 2 * peak(x) * (time - x[1]) / width**2])
    assert measured.diagonal() == pytest.approx(np.linalg.inv(slopes @ slopes.T).diagonal(), 1e-3)


def test_an_optimum_on_a_kink():
    def hinge(p):
        return p[0] * np.maximum(TIME - p[1], 0)

    data = hinge([0.01, TIME[20]]) + 0.05 * NOISE
    result = fit_from([0.01, TIME[20]], lambda p: hinge(p) - data, [(0, 1), (0, 500)], polish=False)
    jacobian = np.column_stack([hinge([1, TIME[20]]), -0.01 * (TIME[20] < TIME)])
    assert errors(result) == pytest.approx(analytic(result, jacobian), rel=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": [(0, 2.9), (0, 1), (0.6, 1)]},
        {"constraints": LinearConstraint([1, 0, 1], ub=3.4)},
    ],
    ids=["bounds", "constraint"],
)
def test_probes_keep_to_one_side(options):
    result = fit_from([2.7, 0.01, 0.65], misfit, **{"bounds": WIDE} | options)
    assert errors(result) == pytest.approx(analytic(result, decay_jacobian(result.x)), rel=1e-3)


@pytest.mark.parametrize(
    "equality",
    [LinearConstraint([1, 1], 1, 1), NonlinearConstraint(lambda p: np.exp(p.sum() - 1), 1, 1)],
)
def test_the_covariance_lies_within_an_equality(equality):
    options = {"constraints": equality, "residuals": True, "absolute_sigma": True, "rng": 0}
    result = differential_evolution(lambda p: (p - [0.3, 0.6]) / 0.1, [(-5, 5)] * 2, **options)
    np.testing.assert_allclose(result.covariance, [[0.005, -0.005], [-0.005, 0.005]], rtol=1e-4)


def test_shares_times_a_total_have_the_errors_of_a_fit_without_the_last_share():
    spectra = np.exp(-(((TIME[:, None] - [100, 200, 300, 400]) / 80) ** 2))
    data = 7 * spectra @ [0.1, 0.2, 0.3, 0.4] + 0.05 * NOISE

    def mixture(p):
        return p[4] * spectra @ p[:4] - data

    bounds, total = [(0, 1)] * 4 + [(0, 100)], LinearConstraint([1, 1, 1, 1, 0], 1, 1)
    result = fit_from([0.25] * 4 + [5], mixture, bounds, constraints=total)
    three = fit_from(
        [0.25] * 3 + [5], lambda p: mixture(np.insert(p, 3, 1 - p[:3].sum())), bounds[1:]
    )
    expected = np.insert(errors(three), 3, np.sqrt(three.covariance[:3, :3].sum()))
    assert errors(result) == pytest.approx(expected, rel=1e-3)
    assert result.fit["degrees_of_freedom"] == len(TIME) - 4


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_an_equality_can_fix_a_parameter_or_define_an_unused_one(unit):
    rows = LinearConstraint([[0, 0, 1, 0], [2, 0, 0, -1 / unit]], [0.5, 0], [0.5, 0])
    result = fit_from([*TRUTH, 6 * unit], misfit, [*WIDE, (0, 99 * unit)], constraints=rows)
    a, k, _ = errors(fit_from(TRUTH, misfit, [*WIDE[:2], (0.5, 0.5)]))
    assert errors(result) / [1, 1, 1, unit] == pytest.approx([a, k, 0, 2 * a], rel=1e-3, abs=1e-12)


@pytest.mark.parametrize("seconds_each", [1e-4, 1e-2])
@pytest.mark.parametrize("options", [{}, {"strategy": "jade", "tol": -1}, {"vectorized": True}])
@pytest.mark.filterwarnings("ignore:.*vectorized")
def test_a_time_limit_leaves_time_for_the_errors(seconds_each, options, monkeypatch):
    calls = []

    def timed(p):
        calls.extend([None] * (p.size // 3))
        return misfit(p) if p.ndim == 1 else np.transpose([misfit(row) for row in p.T])

    monkeypatch.setattr("time.monotonic", lambda: seconds_each * len(calls))
    bounds, limit = [(1, 5), (0, 0.1), (0, 1)], 600 * seconds_each
    result = differential_evolution(timed, bounds, residuals=True, max_time=limit, rng=0, **options)
    assert 300 < len(calls) == result.npoints <= 600
    assert errors(result) == pytest.approx(errors(fit_from(TRUTH, misfit, WIDE)), rel=1e-2)


@pytest.mark.parametrize("updating", ["async", "deferred"])
def test_a_time_limit_gives_up_no_worker_before_the_errors(updating, monkeypatch):
    calls = []
    monkeypatch.setattr("time.monotonic", lambda: len(calls))
    options = {"residuals": True, "max_time": 400, "updating": updating, "rng": 0}
    with ThreadPoolExecutor(3) as threads:
        result = differential_evolution(
            lambda p: calls.append(p) or misfit(p),
            [(1, 5), (0, 0.1), (0, 1)],
            workers=threads,
            **options,
        )
    assert len(calls) == result.nfev <= 400 and result.residuals is not None
    assert not np.isnan(result.covariance).any()


@pytest.mark.parametrize("options", [{}, {"strategy": "jade"}], ids=str)
@pytest.mark.parametrize("bounds", [None, [(-1e6, 1e6)] * 2])
def test_a_line_against_dates(bounds, options):
    days = np.arange(100)
    time = (np.datetime64("2024-01-01", "ns") + days.astype("m8[D]")).astype(float)
    data = 5 + 2 * days + np.random.default_rng(0).normal(size=100)
    options = {"x0": [1, 1], "maxiter": 20, "residuals": True, "rng": 0} | options
    result = differential_evolution(lambda p: p[0] * time + p[1] - data, bounds, **options)
    line = stats.linregress(time, data)
    assert result.nfev < 1500
    assert result.x == pytest.approx([line.slope, line.intercept], rel=1e-5, abs=0)
    assert errors(result) == pytest.approx([line.stderr, line.intercept_stderr], rel=1e-3, abs=0)


def test_an_unused_parameter_is_named_and_leaves_the_others_alone():
    result = fit_from([*TRUTH, 1], misfit, [*WIDE, (0, 1e6)])
    assert result.message.endswith("The data do not identify x[3].")
    assert errors(result) == pytest.approx([*errors(fit_from(TRUTH, misfit, WIDE)), np.inf], 1e-4)


def test_as_many_residuals_as_parameters_need_known_sigmas():
    def two(p):
        return [(p[0] - 1) / 0.1, (p[0] + p[1]) / 0.2]

    assert "too few residuals" in (result := fit_from([1, -1], two, [(-5, 5)] * 2)).message
    assert np.isinf(result.covariance).all()
    result = fit_from([1, -1], two, [(-5, 5)] * 2, absolute_sigma=True)
    assert errors(result) == pytest.approx([0.1, np.hypot(0.1, 0.2)])


def test_named_periodic_and_discrete_parameters():
    def wave(p):
        shape = {"sine": np.sin, "flat": np.zeros_like}[p["shape"]]
        return p["height"] * shape(TIME / 30 + p["phase"]) - 2 * np.sin(TIME / 30) - 0.05 * NOISE

    space = {
        "shape": Choice(["flat", "sine"]),
        "height": Range(0.01, 100, log=True),
        "phase": Range(0, 2 * np.pi, periodic=True),
        "idle": (0, 1),
    }
    result = differential_evolution(wave, space, residuals=True, maxfev=1500, rng=0)
    angle = TIME / 30 + result.x["phase"]
    expected = analytic(
        result, np.column_stack([np.sin(angle), result.x["height"] * np.cos(angle)])
    )
    assert errors(result) == pytest.approx([0, *expected, np.inf], rel=1e-3)
    assert "do not identify idle" in result.message


# NIST's certified standard deviations, from its Statistical Reference Datasets.
DEVIATIONS = {
    "bennett5": [297.15, 1.2449, 0.020272],
    "chwirut2": [0.038303, 0.00066622, 0.0015304],
    "enso": [0.17489, 0.2431, 0.24355, 0.94408, 0.28078, 0.48074, 0.41613, 0.5146, 0.25434],
    "eckerle4": [0.015408, 0.046803, 0.046801],
    "gauss3": [0.53005, 0.00012554, 0.81257, 0.35318, 0.36585, 1.2091, 0.40488, 0.37807],
    "hahn1": [0.1707, 0.012, 0.00022508, 2.7578e-07, 0.00024713, 1.0449e-05, 1.3027e-08],
    "lanczos3": [0.017198, 0.097042, 0.041489, 0.10766, 0.058372, 0.034436],
    "mgh09": [0.011435, 0.19633, 0.080842, 0.090026],
    "mgh10": [0.00015688, 23.309, 0.78486],
    "mgh17": [0.0020723, 0.22032, 0.22176, 0.00044861, 0.00089472],
    "misra1b": [3.1644, 4.2547e-06],
    "rat42": [1.734, 0.088295, 0.0034466],
    "rat43": [16.302, 2.0829, 0.19566, 0.68762],
}


@pytest.mark.parametrize("name", DEVIATIONS)
def test_nists_certified_deviations(name):
    problem = nist(name)
    result = fit_from(problem.solution, problem.function, problem.bounds)
    assert errors(result) == pytest.approx(DEVIATIONS[name], rel=1e-4, abs=0)


@pytest.mark.parametrize("seed", range(5))
def test_no_probe_is_better_than_the_result(seed):
    seen = []

    def watched(p):
        seen.append(misfit(p) @ misfit(p))
        return misfit(p)

    options = {"strategy": "jade", "maxfev": 60, "rng": seed}
    result = differential_evolution(watched, [(0, 9), (0, 1), (0, 1)], residuals=True, **options)
    assert result.fun == pytest.approx(min(seen), rel=1e-14)
    np.testing.assert_array_equal(result.residuals, misfit(result.x))


def test_a_measurement_outlasts_saving_after_every_batch(path):
    options = {"residuals": True, "absolute_sigma": True, "init": [TRUTH] * 5, "rng": 0}
    straight, saved = (Optimizer(WIDE, "rand1bin", maxiter=0, **options) for _ in "ab")
    while not straight.done:
        straight.tell([printed(".3f")(p) for p in straight.ask()])
        rows = [printed(".3f")(p) for p in saved.ask()]
        saved.save(path)
        saved = Optimizer.load(path)
        saved.tell(rows)
    result = saved.result
    np.testing.assert_array_equal(result.covariance, straight.result.covariance)
    assert errors(result) == pytest.approx(analytic(result, decay_jacobian(result.x), True), 0.03)


def test_a_finished_run_can_be_resumed_with_absolute_sigma(path):
    first = fit_from(TRUTH, misfit, WIDE, checkpoint=path)
    again = fit_from(TRUTH, misfit, WIDE, checkpoint=path, absolute_sigma=True)
    assert errors(again) == pytest.approx(errors(first) / np.sqrt(first.fun / 57), rel=1e-4)
    assert again.nfev < 2 * first.nfev


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"absolute_sigma": True}, "needs residuals=True"),
        ({"likelihood": True, "residuals": True}, "neither residuals"),
        ({"likelihood": "yes"}, "likelihood must be"),
        ({"likelihood": True, "bounds": [(0, 1)] * 201}, "at most 200"),
    ],
)
def test_options_that_do_not_go_together_are_named(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        differential_evolution(pytest.fail, **{"bounds": WIDE} | options)


@pytest.mark.parametrize("maxfev", range(60, 130, 7))
def test_a_round_of_probes_is_finished_however_it_is_told(maxfev):
    time = np.linspace(0, 3, 12)

    def run(limit):
        optimizer = Optimizer([(0, 5)] * 3, "jade", maxfev=maxfev, residuals=True, rng=0)
        while not optimizer.done:
            exact = [
                p[0] * np.exp(-p[1] * time) + p[2] - np.cos(time) for p in optimizer.ask(limit)
            ]
            optimizer.tell(np.round(exact, 6))
        return optimizer.result

    whole, singly = run(None), run(1)
    assert (singly.nfev, singly.fun) == (whole.nfev, whole.fun)
    np.testing.assert_array_equal(singly.covariance, whole.covariance)


def test_a_plain_measurement_agrees_with_known_derivatives():
    time = np.linspace(0, 500, 100_000)
    data = np.random.default_rng(0).normal(0, 0.05, len(time))
    x, lower, upper = np.array([1.5, 2, 0.01, 0.5, 7]), np.zeros(5), np.full(5, np.inf)
    lower[4] = upper[4] = 7

    def residuals(p):
        return p[0] * p[1] * np.exp(-p[2] * time) + p[3] - 3 * np.exp(-0.01 * time) - 0.5 - data

    measured, freedom = measure_covariance(residuals, x, lower, upper)
    fall = np.exp(-0.01 * time)
    slopes = np.array([2 * fall, 1.5 * fall, -3 * time * fall, np.ones_like(time)])
    stacked, freedoms = covariances(np.array([slopes, np.nan * slopes]), np.array([data, data]))
    assert freedom == freedoms[0] == len(time) - 3 and np.isnan(stacked[1]).all()
    assert np.isinf(measured.diagonal()).tolist() == [True, True, False, False, False]
    np.testing.assert_allclose(measured[:4, :4], stacked[0], rtol=1e-4)
    expected = np.linalg.inv(slopes[1:] @ slopes[1:].T)[1:, 1:] * (data @ data) / freedom
    np.testing.assert_allclose(measured[2:, 2:], np.pad(expected, (0, 1)), rtol=1e-4)
