"""`fit_many` gives each curve of a stack the fit that `fit` would."""

import math
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from skde import fit, fit_many

X = np.linspace(0, 10, 80)


def peak(t, height, centre, width, floor):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + floor


def stack(model, low, high, count, noise=0.03):
    rng = np.random.default_rng(0)
    truth = rng.uniform(low, high, (count, len(low)))
    return truth, rng.normal(model(X, *truth.T[..., None]), noise)


TRUTH, CURVES = stack(peak, [1, 1, 0.2, -1], [3, 9, 0.6, 1], 24)


def assert_near(many, truth):
    assert many.success.all()
    errors = np.stack(list(many.errors.values()), axis=-1)
    assert (np.abs(many.x - truth) <= 5 * errors).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": np.linspace(0.02, 0.05, 80), "absolute_sigma": True},
        {"fixed": {"width": 0.4}, "bounds": {"floor": (0, None)}},
        {"loss": "soft_l1", "f_scale": 0.05},
    ],
    ids=lambda options: " ".join(options),
)
def test_each_curve_gets_the_fit_and_errors_of_fit(options):
    many = fit_many(peak, X, CURVES.reshape(4, 6, -1), **options)
    assert many.x.shape == (4, 6, 4) and many.params["centre"].shape == many.success.shape == (4, 6)
    for row in (0, 7, 23):
        one, index = fit(peak, X, CURVES[row], **options), np.unravel_index(row, (4, 6))
        assert (np.abs(many.x[index] - one.x) <= 0.05 * np.sqrt(one.covariance.diagonal())).all()
        assert {n: e[index] for n, e in many.errors.items()} == pytest.approx(one.errors, rel=0.01)
        assert many.reduced_chi2[index] == pytest.approx(one.reduced_chi2, rel=1e-3)


def test_phases_signs_and_order_are_the_same_all_over_a_map():
    def wave(t, height, period, phase):
        return height * np.sin(2 * np.pi * t / period + phase)

    def pair(t, a, m, b, n, w):
        return peak(t, a, m, w, 0) + peak(t, b, n, w, 0)

    for model, *ends in [
        (wave, [1, 0.4, -3], [2, 3, 3]),
        (pair, [1, 1, 1, 6, 0.2], [3, 4, 3, 9, 0.4]),
    ]:
        truth, curves = stack(model, *ends, 200)
        assert_near(fit_many(model, X, curves), truth)


def test_curves_may_differ_in_noise_and_have_gaps():
    rng = np.random.default_rng(1)
    truth, curves = stack(
        peak, [1, 1, 0.3, -1], [3, 9, 0.6, 1], 200, np.geomspace(1e-5, 0.1, 200)[:, None]
    )
    gaps = rng.random(curves.shape) < 0.2
    assert_near(fit_many(peak, X, np.where(gaps, np.nan, curves), nan_policy="omit"), truth)
    assert_near(fit_many(peak, X, np.ma.array(curves + 9 * gaps, mask=gaps)), truth)


def test_a_curve_that_cannot_be_fitted_does_not_stop_the_rest():
    curves = CURVES.copy()
    curves[0], curves[1, 2:], curves[2], curves[3, 5] = np.nan, np.nan, 0, np.nan
    curves[4] = np.random.default_rng(0).normal(size=len(X))
    many = fit_many(peak, X, curves, nan_policy="omit")
    assert np.flatnonzero(~many.success).tolist() == [0, 1, 2, 4]
    assert np.isnan(many.x[:2]).all() and np.isnan(many.errors["height"][:2]).all()
    assert str(many).startswith("Fits of 24 curves: 20 with success, 2 in doubt, 2 not fitted")
    assert np.isnan(fit_many(peak, X, curves).x[3]).all()
    assert not fit_many(peak, X, curves[:1]).success.any()
    assert str(pickle.loads(pickle.dumps(many))) == str(many)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_model_that_does_not_broadcast(threads):
    def plain(t, height, centre, width, floor):
        return peak(t, height, centre, math.sqrt(width**2), floor)

    with ThreadPoolExecutor(threads) as pool:
        assert_near(fit_many(plain, X, CURVES, workers=pool if threads > 1 else 1), TRUTH)


def test_complex_curves():
    def response(w, height, lag):
        return height / (1 + 1j * w * lag)

    truth = np.random.default_rng(0).uniform(0.5, 2, (10, 2))
    noise = np.random.default_rng(1).normal(0, 0.01, (10, 160)).view(complex)
    assert_near(fit_many(response, X, response(X, *truth.T[..., None]) + noise), truth)


def test_a_memory_map_is_read_in_chunks(tmp_path, capsys):
    x, rates = np.linspace(0, 10, 400), np.linspace(0.2, 1, 4000)
    np.save(tmp_path / "cube.npy", np.exp(-np.outer(x, rates)).reshape(400, 50, 80))
    cube = np.moveaxis(np.load(tmp_path / "cube.npy", mmap_mode="r"), 0, -1)
    tracemalloc.start()
    many = fit_many(lambda t, rate: np.exp(-rate * t), x, cube, progress=True)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(many.params["rate"].ravel(), rates, rtol=1e-6)
    assert many.success.all() and peak_bytes < 0.8 * cube.nbytes
    assert "4000/4000" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"curves": CURVES.T}, r"x has 80 values, but curves has shape \(80, 24\)"),
        ({"sigma": np.ones(24)}, r"sigma has shape \(24,\)"),
        ({"sigma": np.arange(24.0)[:, None]}, "sigma must be positive"),
        ({"p0": {"top": 1}}, "p0 names 'top'"),
        ({"curves": [X, X * np.nan], "nan_policy": "raise"}, r"the curve at \(1,\) has NaN"),
        ({"model": lambda t, a: a * t[1:]}, r"f returned shape \(79,\)"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        fit_many(**{"model": peak, "x": X, "curves": CURVES} | options)
