"""The global search of a fit: any units, waves, narrow lines, and models as people write them."""

import math
import tracemalloc
import warnings

import numpy as np
import pytest
from numpy import exp, pi, sin
from scipy import optimize
from scipy.integrate import solve_ivp

from skde import curve_fit
from skde.benchmark import cold_fits

TIME = np.linspace(0, 10, 100)


def noisy(curve, noise=0.03, seed=0):
    return np.random.default_rng(seed).normal(curve, noise)


def bell(t, height, centre, width):
    return height * exp(-0.5 * ((t - centre) / width) ** 2)


def two_bells(t, a, m, w, b, n, v):
    return bell(t, a, m, w) + bell(t, b, n, v)


def cycles(t, height, period, phase, level):
    return height * sin(2 * pi * t / period + phase) + level


def assert_finds(model, x, truth, noise=0.03, **options):
    """The fit is the local one from the truth, to a tenth of a standard error."""
    y, truth = noisy(model(x, *truth), noise), np.array(truth, float)
    local = optimize.least_squares(
        lambda u: np.ravel(model(x, *(u * truth)) - y) / noise, truth**0, "3-point", x_scale="jac"
    )
    best, covariance = curve_fit(model, x, y, **options)
    assert (np.abs(best - local.x * truth) < 0.1 * np.sqrt(covariance.diagonal())).all(), best


@pytest.mark.parametrize("p0", [None, [1, 1, 1, 1]])
def test_twelve_month_cycles_are_no_alias(p0):
    assert_finds(cycles, np.arange(120.0), [1, 12, 0.5, 3], p0=p0)


def test_an_alias_that_the_guess_asks_for_comes_with_a_warning():
    months = np.arange(120.0)
    with pytest.warns(optimize.OptimizeWarning, match=r"nearly as good.* period=1(2|1\.99)"):
        best = curve_fit(cycles, months, noisy(cycles(months, 1, 12, 0.5, 3)), [1, 0.922, 0, 0])[0]
    assert best[1] == pytest.approx(12 / 13, rel=1e-3)


@pytest.mark.parametrize("p0", [None, [1.5]])
def test_a_bare_sine(p0):
    assert_finds(lambda t, rate: sin(rate * t), np.linspace(0, 100, 300), [1.759], p0=p0)


@pytest.mark.parametrize(("across", "up"), [(1, 1e-26), (1e-7, 1), (1e10, 1), (1e-19, 1e30)])
def test_a_peak_in_any_units(across, up):
    assert_finds(bell, across * TIME, [up, 4 * across, 0.4 * across], 0.03 * up)


def test_a_narrow_line_far_from_zero():
    x = 1.7e9 + np.arange(3000.0)
    y = noisy(bell(x, -1, 1.7e9 + 1234.5, 2) + 5)
    best = curve_fit(lambda t, a, m, w, c: bell(t, a, m, w) + c, x, y)[0]
    assert best - [0, 1.7e9, 0, 0] == pytest.approx([-1, 1234.5, 2, 5], abs=0.1)


def test_a_small_signal_on_a_huge_level():
    y = noisy(cycles(TIME, 1, 0.7, 1, 9_192_631_770))
    assert curve_fit(cycles, TIME, y)[0][:3] == pytest.approx([1, 0.7, 1], abs=0.03)


def test_a_line_against_dates():
    days = np.arange("2024-01-01", "2024-04-10", dtype="datetime64[D]").astype("datetime64[ns]")
    best, covariance = curve_fit(lambda t, a, b: a * t + b, days, noisy(2.0 * np.arange(100)))
    assert best[0] * 86400e9 == pytest.approx(2, abs=1e-3)
    assert math.sqrt(covariance[0, 0]) * 86400e9 == pytest.approx(0.03 / 288.7, rel=0.2)


def test_an_orbit_shorter_than_the_gaps_between_unsorted_observations():
    nights = np.random.default_rng(1).uniform(0, 400, 60)
    assert_finds(cycles, nights, [50, 4.23, 1, 10], 5)


def test_a_period_against_julian_dates():
    nights = np.random.default_rng(1).uniform(0, 100, 150)
    y = noisy(cycles(nights, 1, 7, 1, 0.3), 0.1)
    best, covariance = optimize.curve_fit(cycles, nights, y, [1, 7, 1, 0.3])
    period = curve_fit(cycles, 2_450_000 + nights, y)[0][1]
    assert period == pytest.approx(best[1], abs=0.1 * math.sqrt(covariance[1, 1]))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("order", [1, -1])
def test_equal_fits_keep_the_order_and_signs_of_the_guess(order, seed):
    y, peaks = noisy(two_bells(TIME, 1, 3, 0.4, 2, 7, 0.5), seed=seed), slice(None, None, order)
    guess = np.array([[1, 1.5, 0.3], [1, 8.8, -0.3]])[peaks].ravel()
    expected = np.array([[1, 3, 0.4], [2, 7, -0.5]])[peaks].ravel()
    assert curve_fit(two_bells, TIME, y, guess, rng=seed)[0] == pytest.approx(expected, abs=0.05)


def test_without_a_guess_signs_are_positive_and_components_ascend():
    assert_finds(two_bells, TIME, [2, 3, 0.5, 1, 7, 0.3])


def by_math(t, height, centre, width):
    if width <= 0:
        raise ValueError("the width must be positive")
    return [height * math.exp(-0.5 * ((each - centre) / width) ** 2) for each in t]


def normalized(t, height, centre, width):
    shape = 1 / (1 + ((t - centre) / width) ** 2)
    return height * shape / shape.sum()  # with columns of parameters this sums over all of them


def in_pieces(t, height, centre, width):
    rise = [lambda t: height * (1 - exp(-(t - centre) / width)), 0]
    return np.piecewise(t, [t > centre], rise)


def in_place(t, height, centre, width):
    width *= 2
    return bell(t, height, centre, width / 2)


def clipped_at_scale(t, height, centre, width):
    return bell(t, np.minimum(height, 1e4), centre, width)


def guarded(t, height, centre, width):
    if np.any(centre > 9.5):  # with columns of parameters, one of them spoils all
        return np.full_like(t, np.inf)
    return bell(t, height, centre, width)


@pytest.mark.parametrize(
    "model", [guarded, by_math, normalized, in_pieces, in_place, clipped_at_scale]
)
def test_models_as_people_write_them(model):
    assert_finds(model, TIME, [30, 6.03, 0.4])


def test_a_solver_that_turns_stiff_far_from_the_fit():
    def dose(t, amount, uptake, clearance):
        def rates(_, y):
            return [-uptake * y[0], uptake * y[0] - clearance * y[1]]

        return amount * solve_ivp(rates, t[[0, -1]], [1, 0], t_eval=t, rtol=1e-6).y[1]

    seconds = np.linspace(0, 86400, 25)
    y = noisy(dose(seconds, 5, 3e-4, 4e-5))
    best = curve_fit(dose, seconds, y, [1, 1e-4, 1e-5])[0]
    assert best == pytest.approx([5, 3e-4, 4e-5], rel=0.05)


@pytest.mark.parametrize("form", ["image", "raveled", "table"])
def test_several_predictors(form):
    grid = np.array(np.meshgrid(1e-6 * np.arange(20.0), 300 + np.arange(15.0)))

    def spot(xy, height, x, y, across, up):
        first, second = xy.T if form == "table" else xy
        image = bell(first, height, x, across) * bell(second, 1, y, up)
        return image.ravel() if form == "raveled" else image

    x = grid.reshape(2, -1).T if form == "table" else grid
    assert_finds(spot, x, [2, 6e-6, 309, 1.5e-6, 2])


def test_the_model_is_called_only_strictly_within_the_bounds():
    low, high, outside = np.array([0.5, 0.3, 0, 1]), np.array([4, 2, 2 * pi, 9]), []

    def watched(t, *p):
        outside.extend(np.any((q <= a) | (q >= b)) for q, a, b in zip(p, low, high))
        return cycles(t, *p)

    assert_finds(watched, TIME, [1, 0.7, 6.2, 3], p0=(low + high) / 2, bounds=(low, high))
    assert not any(outside)


def test_a_model_that_does_not_suit_the_data_is_fitted_in_silence():
    y = noisy(1 / (1 + (TIME - 4) ** 2), 0.003)
    expected = optimize.curve_fit(bell, TIME, y, [1, 4, 1])[0]
    assert curve_fit(bell, TIME, y)[0] == pytest.approx(expected, rel=1e-4)


def test_a_search_that_cannot_confirm_its_fit_says_so():
    def scrambled(t, a, b):
        return sin(1e4 * a * t**2) + sin(1e4 * b * t**3)

    with pytest.warns(optimize.OptimizeWarning) as caught:
        curve_fit(scrambled, TIME, scrambled(TIME, 0.3, 0.7), bounds=(0.1, 1))
    assert any("did not confirm" in str(each.message) for each in caught)


def test_many_observations_are_searched_on_a_sample_in_linear_memory():
    x, sizes = np.linspace(0, 10, 100_000), []

    def line(t, height, centre, width):
        sizes.append(np.size(t) * np.size(height))
        return bell(t, height, centre, width)

    y = noisy(bell(x, 1, 7, 0.002))
    tracemalloc.start()
    best = curve_fit(line, x, y)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert best == pytest.approx([1, 7, 0.002], rel=0.03)
    assert peak < 25 * y.nbytes
    assert sum(sizes) < 1000 * len(x)


@pytest.mark.parametrize("style", ["none", "rough"])
def test_the_benchmark_tells_right_fits_from_wrong_ones(style, capsys):
    with warnings.catch_warnings(action="ignore"):
        cold_fits.main(["--seeds", "0", "--styles", style, "--curves", "echo", "two tones"])
    ours, scipys = capsys.readouterr().out.splitlines()[2:]
    assert "skde | 100.0% | 0.0% | 0.0%" in ours
    assert "SciPy | 100.0%" not in scipys


def test_the_benchmark_of_stacks(capsys):
    cold_fits.main(["--many", "30", "--curves", "echo"])
    ours, loop = capsys.readouterr().out.splitlines()[2].split(" | ")[1:3]
    assert ours == "100.0%" != loop
