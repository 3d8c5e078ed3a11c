"""`curve_fit` does what SciPy's does, and finds the fits that it misses."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from math import log

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.optimize import OptimizeWarning

from skde import curve_fit

TIME = np.linspace(0, 500, 60)
NOISE = 0.05 * np.random.default_rng(0).normal(size=(2, len(TIME)))
TRUTH = [3, 0.01, 0.5]


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


DATA = decay(TIME, *TRUTH) + NOISE[0]
SCIPYS = optimize.curve_fit(decay, TIME, DATA, TRUTH)

SUITE = """
import sys, pytest, skde

class Swap:
    def pytest_runtest_setup(self, item):
        item.module.curve_fit = skde.curve_fit

tests = "--pyargs scipy.optimize.tests.test_minpack -k TestCurveFit --noconftest -q"
sys.exit(pytest.main(tests.split() + ["-Wignore::pytest.PytestUnknownMarkWarning"], [Swap()]))
"""


def test_scipys_own_tests_pass(tmp_path):
    run = subprocess.run(
        [sys.executable, "-c", SUITE], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout


def assert_same(fit, expected):
    np.testing.assert_allclose(fit[0], expected[0], rtol=1e-4)
    np.testing.assert_allclose(fit[1], expected[1], rtol=2e-3, atol=1e-12)


@pytest.mark.parametrize(
    "options", [{}, {"p0": [1, 50, 1]}, {"bounds": (0, 1e6)}, {"bounds": (0, np.inf)}], ids=str
)
def test_it_needs_no_good_guess(options):
    assert_same(curve_fit(decay, TIME, DATA, **options), SCIPYS)


def test_a_fit_that_was_right_keeps_its_digits():
    for ours, theirs in zip(curve_fit(decay, TIME, DATA, TRUTH), SCIPYS):
        np.testing.assert_array_equal(ours, theirs)


def wave(t, height, frequency, phase):
    return height * np.sin(frequency * t + phase)


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("seed", range(5))
def test_it_is_never_worse_than_scipy(seed):
    rng = np.random.default_rng(seed)
    data, guess = wave(TIME, *rng.uniform(0, 0.3, 3)) + NOISE[0], rng.uniform(0, 0.3, 3)
    fits = (fit(wave, TIME, data, guess, maxfev=600)[0] for fit in (curve_fit, optimize.curve_fit))
    ours, theirs = (np.sum((wave(TIME, *p) - data) ** 2) for p in fits)
    assert ours <= theirs * (1 + 1e-7)


@pytest.mark.parametrize("guess", [[1, 0.02, 1, 0.002], [1, 0.002, 1, 0.02]])
def test_of_equal_fits_it_returns_the_nearest_without_a_warning(guess):
    def two(t, a, k, b, q):
        return a * np.exp(-k * t) + b * np.exp(-q * t)

    best = curve_fit(two, TIME, two(TIME, 2, 0.03, 3, 0.003) + NOISE[0], guess)[0]
    assert best[1::2] == pytest.approx(1.5 * np.array(guess[1::2]), rel=0.1)


def test_a_different_fit_that_is_nearly_as_good_draws_a_warning():
    def peak(t, height, centre):
        return height * np.exp(-(((t - centre) / 40) ** 2))

    data = peak(TIME, 1, 125) + peak(TIME, 0.99, 375)
    with pytest.warns(OptimizeWarning, match="different fit is nearly as good.* centre=375"):
        best = curve_fit(peak, TIME, data, [1, 350], bounds=(0, [5, 500]))[0]
    assert best == pytest.approx([1, 125], rel=1e-3)


def test_only_what_the_data_do_not_identify_loses_its_error():
    with pytest.warns(OptimizeWarning, match="do not identify a, b$"):
        covariance = curve_fit(lambda t, a, b, k, c: decay(t, a * b, k, c), TIME, DATA)[1]
    assert np.isinf(covariance[:2]).all()
    np.testing.assert_allclose(covariance[2:, 2:], SCIPYS[1][1:, 1:], rtol=1e-3)


def test_equal_bounds_hold_a_parameter():
    def jac(t, height, rate, floor):
        return np.column_stack([np.exp(-rate * t), -t * height * np.exp(-rate * t), t**0])

    best, covariance = optimize.curve_fit(
        lambda t, a, k: decay(t, a, k, 0.5), TIME, DATA, TRUTH[:2]
    )
    for options in ({}, {"p0": [1, 0.1, 0.5], "jac": jac, "x_scale": [1, 0.1, 1]}):
        fit = curve_fit(decay, TIME, DATA, bounds=([0, 0, 0.5], [9, 9, 0.5]), **options)
        assert_same(fit, ([*best, 0.5], np.pad(covariance, (0, 1))))


def by_rows(t, height, rate, floor):
    return np.array([np.exp(-rate * t), -t * height * np.exp(-rate * t), t**0])


@pytest.mark.parametrize(
    "options",
    [
        {"jac": by_rows, "col_deriv": True, "p0": TRUTH},
        {"method": "trf", "workers": None},
        {"bounds": (-sys.float_info.max, sys.float_info.max)},
        {"bounds": (0, sys.float_info.max), "p0": [1, 1, 1]},
        {"f": lambda t, a, k, c: np.ma.masked_invalid(decay(t, a, k, c))},
        {"f": lambda t, a, k, c: list(decay(t, a, k, c))},
        {"ydata": pd.Series(DATA, dtype="Float64"), "xdata": pd.Series(TIME)},
        {"xdata": pd.DataFrame({"t": TIME}), "f": lambda x, a, k, c: decay(x.t, a, k, c)},
        {"xdata": {"t": TIME, "label": "a"}, "f": lambda x, a, k, c: decay(x["t"], a, k, c)},
    ],
    ids=lambda options: " ".join(options),
)
def test_calls_that_scipy_takes(options):
    assert_same(curve_fit(**{"f": decay, "xdata": TIME, "ydata": DATA} | options), SCIPYS)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_columns_of_other_libraries(library):
    module = pytest.importorskip(library)
    column = module.Series if library == "polars" else module.array
    assert_same(curve_fit(decay, TIME, column(DATA), sigma=column(np.ones(60))), SCIPYS)


def test_errors_of_a_robust_fit_in_single_precision():
    options = {"p0": TRUTH, "loss": "huber", "f_scale": 0.05, "method": "trf"}
    expected = optimize.curve_fit(decay, TIME, DATA, **options)[1]
    single = curve_fit(lambda t, *p: decay(t, *p).astype(np.float32), TIME, DATA, **options)[1]
    np.testing.assert_allclose(single, expected, rtol=0.03)


def test_fits_in_threads_leave_the_warning_filters_alone():
    def noisy(t, height, rate, floor):
        if rate > 1:
            warnings.warn("too fast", stacklevel=1)
        return decay(t, height, rate, floor)

    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as threads:
        for fit in threads.map(lambda _: curve_fit(noisy, TIME, DATA), range(4)):
            assert_same(fit, SCIPYS)
    assert warnings.filters == before


def test_errors_are_right_where_scipys_are_not():
    def printed(t, *p):
        return decay(t, *p).round(3)

    errors = np.sqrt(curve_fit(printed, TIME, DATA, [2, 0.02, 1], bounds=(0, 5))[1].diagonal())
    assert errors == pytest.approx(np.sqrt(SCIPYS[1].diagonal()), rel=0.02)


def test_a_model_may_raise_far_from_the_guess():
    def picky(t, height, lifetime, floor):
        return decay(t, height, np.exp(-log(lifetime)), floor)

    assert curve_fit(picky, TIME, DATA, [1, 1, 1])[0][1] == pytest.approx(1 / SCIPYS[0][1], 1e-4)


def test_a_model_that_keeps_its_parameters_and_checks_them_all_at_each_change():
    state = dict(zip("akc", TRUTH))  # as the variogram models of GSTools do

    def stateful(t, *p):
        for name, value in zip(state, p):
            state[name] = float(value)
            if min(state.values()) <= 0:
                raise ValueError("must be positive")
        return decay(t, *state.values())

    assert_same(curve_fit(stateful, TIME, DATA, [1, 1, 1], bounds=(0, np.inf)), SCIPYS)


def test_a_model_that_cannot_run_raises_at_once():
    with pytest.raises(ValueError, match="broadcast"):
        curve_fit(lambda t, a: a * t[1:], TIME, DATA)


def test_a_budget_that_is_too_small_is_an_error_as_in_scipy():
    with pytest.raises(RuntimeError, match=r"Optimal parameters not found.*maxfev"):
        curve_fit(decay, TIME, DATA, [1, -0.5, 1], maxfev=5)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_holds_for_the_search_too(loss):
    data = DATA + 5 * (np.arange(len(TIME)) % 10 == 3)
    options = {"loss": loss, "f_scale": 0.1, "bounds": (0, 10), "ftol": 1e-13, "xtol": 1e-13}
    expected = optimize.curve_fit(decay, TIME, data, TRUTH, **options)
    assert_same(curve_fit(decay, TIME, data, [1, 9, 1], **options), expected)


HOLES = np.where(np.arange(len(TIME)) % 7 == 2, np.nan, DATA)
SIGMA, KEPT = np.linspace(0.02, 0.1, len(TIME)), ~np.isnan(HOLES)


@pytest.mark.parametrize(
    ("time", "data", "sigma", "policy"),
    [
        (TIME, np.ma.masked_invalid(HOLES), SIGMA, None),
        (np.ma.masked_where(~KEPT, TIME), DATA, SIGMA, None),
        (pd.Series(TIME), pd.Series(HOLES), pd.Series(SIGMA), "omit"),
        (pd.Series(TIME + 0 * HOLES), DATA, np.diag(SIGMA**2), "omit"),
        (TIME.reshape(6, 10), HOLES.reshape(6, 10), SIGMA.reshape(6, 10), "omit"),
    ],
    ids=["masked y", "masked x", "pandas", "matrix", "image"],
)
def test_data_with_holes_in_any_form(time, data, sigma, policy):
    expected = optimize.curve_fit(decay, TIME[KEPT], DATA[KEPT], TRUTH, SIGMA[KEPT])
    assert_same(curve_fit(decay, time, data, TRUTH, sigma, nan_policy=policy), expected)


def test_complex_data():
    def impedance(w, resistance, lag):
        return resistance / (1 + 1j * w * lag)

    def stacked(w, *p):
        return np.append(impedance(w, *p).real, impedance(w, *p).imag)

    data = impedance(TIME, 3, 0.02) + NOISE[0] + 1j * NOISE[1]
    expected = optimize.curve_fit(stacked, TIME, np.append(data.real, data.imag), [3, 0.02])
    assert_same(curve_fit(impedance, TIME, data), expected)


def test_workers_give_the_same_fit():
    with ThreadPoolExecutor(2) as threads:
        assert_same(curve_fit(decay, TIME, DATA, workers=threads), SCIPYS)
    assert_same(curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, TIME, DATA, workers=2), SCIPYS)


def counted(calls, model=decay, most=None):
    def watched(t, height, rate, floor):
        if len(calls) == most:
            raise KeyboardInterrupt
        calls.append((height, rate, floor))
        return model(t, height, rate, floor)

    return watched


def plain(t, height, rate, floor):
    return decay(t, float(height), rate, floor)


@pytest.mark.parametrize("model", [decay, plain])
@pytest.mark.parametrize("most", [25, 40, 100, 1000])
def test_maxfev_caps_the_calls_and_draws_no_warning(model, most):
    calls = []
    *fit, info, _, _ = curve_fit(
        counted(calls, model), TIME, DATA, TRUTH, maxfev=most, full_output=True
    )
    assert_same(fit, SCIPYS)
    assert info["nfev"] == len(calls) <= most


def test_an_effort_of_zero_is_scipys_fit_and_more_searches_longer():
    data = wave(TIME, 1, 0.2, 1) + NOISE[0]
    local = optimize.curve_fit(wave, TIME, data, [1, 0.1, 1])[0]
    np.testing.assert_array_equal(curve_fit(wave, TIME, data, [1, 0.1, 1], effort=0)[0], local)
    fits = [curve_fit(wave, TIME, data, [1, 0.1, 1], effort=e, full_output=True) for e in (1, 4)]
    assert fits[0][0] == pytest.approx([1, 0.2, 1], rel=0.05)
    assert_same(*fits)
    assert fits[1][2]["nfev"] > 1.5 * fits[0][2]["nfev"]


@pytest.mark.parametrize("most", [10, 60])
def test_a_checkpoint_resumes_exactly_and_pays_for_no_call_twice(most, path):
    whole, calls = [], []
    expected = curve_fit(counted(whole), TIME, DATA, TRUTH, checkpoint=path.with_name("whole"))
    with pytest.raises(KeyboardInterrupt):
        curve_fit(counted(calls, most=most), TIME, DATA, TRUTH, checkpoint=path)
    resumed = curve_fit(counted(calls), TIME, DATA, TRUTH, checkpoint=path)
    np.testing.assert_array_equal(resumed[0], expected[0])
    assert len(calls) <= len(whole) + 5  # the first call, and the check of the file


@pytest.mark.parametrize(
    "change",
    [{"f": lambda t, a, k, c: a / (1 + k * t) + c}, {"ydata": 2 * DATA}, {"bounds": (0, 9)}],
    ids=["model", "data", "bounds"],
)
def test_a_checkpoint_refuses_another_problem(change, path):
    call = {"f": decay, "xdata": TIME, "ydata": DATA, "p0": TRUTH, "checkpoint": path}
    curve_fit(**call)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="different problem"):
        curve_fit(**call | change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": [(0, 1)] * 3}, r"bounds must be \(lower, upper\)"),
        ({"bounds": (1, 0)}, "height has"),
        ({"effort": -1}, "effort"),
        ({"loss": "hubre"}, "loss must be one of"),
        ({"sigma": np.zeros(60)}, "must not be 0"),
        ({"sigma": np.ones(3)}, "incorrect shape"),
        ({"sigma": -np.eye(60)}, "positive definite"),
        ({"ydata": HOLES}, "nan_policy='omit'"),
        ({"ydata": HOLES, "check_finite": False}, "NaN or inf at every point"),
        ({"ydata": DATA[:, None]}, r"f returned shape \(60,\)"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        curve_fit(**{"f": decay, "xdata": TIME, "ydata": DATA} | options)
