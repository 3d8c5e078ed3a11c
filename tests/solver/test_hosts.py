"""The other ways in: a variant's own function, ``minimize``, ``scipy.stats.fit`` and lmfit."""

import subprocess
import sys

import lmfit
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import Bounds, OptimizeWarning, minimize
from support.solver import VARIANTS, assert_same, bowl, box, rastrigin

import skde


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variants_function_is_the_drop_in_with_that_strategy(name):
    result = getattr(skde, name)(bowl, box(2), maxfev=500, rng=0)
    assert_same(result, skde.differential_evolution(bowl, box(2), (), name, maxfev=500, rng=0))
    assert result.strategy == name


def test_a_variants_function_takes_its_own_settings_and_no_others():
    settings = skde.strategies.NMSIDE(stagnation=8)
    assert skde.nmside(bowl, box(2), strategy=settings, maxfev=50).strategy == "nmside"
    with pytest.raises(ValueError, match="call differential_evolution"):
        skde.ede(bowl, box(2), strategy=settings)


@pytest.mark.parametrize("bounds", [box(3), box(1), Bounds(-5, 5)])
def test_minimize_leaves_the_local_minimum_that_it_starts_in(bounds):
    seen = []
    result = minimize(
        rastrigin,
        [3, 3, 9],
        bounds=bounds,
        method=skde.minimize_method,
        callback=seen.append,
        options={"rng": 0},
    )
    assert result.fun < 1e-8
    assert np.shape(seen) == (result.nit, 3)


def test_minimize_passes_on_args_tol_and_constraints():
    result = minimize(
        lambda x, shift: bowl(x - shift),
        [0, 0],
        args=(1,),
        bounds=box(2),
        constraints={"type": "ineq", "fun": lambda x: 2 - x @ x},
        tol=1e-3,
        method=skde.minimize_method,
        options={"strategy": "jade", "rng": 0},
    )
    assert result.strategy == "jade"
    assert result.x == pytest.approx([1, 1], abs=1e-4)


def through_minimize(callback=None, **options):
    options |= {"strategy": "jde", "maxiter": 3, "polish": False, "rng": 0}
    method = skde.minimize_method
    return minimize(bowl, [0, 0], (), method, bounds=box(2), callback=callback, options=options)


@pytest.mark.parametrize("callback", [lambda xk: 1.0, lambda intermediate_result: True])
def test_minimize_ignores_what_a_callback_returns(callback):
    assert through_minimize(callback).nit == 3


def test_minimize_stops_at_stop_iteration():
    assert through_minimize(lambda xk: next(iter([]))).nit == 1


def test_minimize_warns_of_another_methods_options():
    with pytest.warns(OptimizeWarning, match="Unknown solver options: ftol") as caught:
        assert_same(through_minimize(ftol=1e-9), through_minimize(added_later=None))
    assert caught[0].filename == __file__


def seeded(*args, **options):
    return skde.differential_evolution(*args, **options, rng=0)


def test_stats_fit_reaches_the_closed_form_estimate():
    data = np.random.default_rng(0).normal(3, 2, 200)
    fit = stats.fit(stats.norm, data, [(-10, 10), (0.01, 10)], guess=[0, 1], optimizer=seeded)
    assert fit.success
    assert fit.params == pytest.approx((data.mean(), data.std()), rel=1e-6)


def test_stats_fit_with_an_integer_parameter():
    data = np.random.default_rng(0).negative_binomial(5, 0.5, 400)
    fit = stats.fit(stats.nbinom, data, [(1, 30), (0, 1)], optimizer=seeded)
    profile = [stats.nbinom.nnlf((n, n / (n + data.mean()), 0), data) for n in range(1, 31)]
    assert fit.params.n == 1 + np.argmin(profile)
    assert fit.nllf() == pytest.approx(min(profile), rel=1e-9)


@pytest.fixture
def fit_wave(monkeypatch):
    monkeypatch.setattr(lmfit.minimizer, "differential_evolution", skde.differential_evolution)
    times = np.linspace(0, 10, 80)
    parameters = lmfit.create_params(
        height={"value": 1, "min": 0, "max": 10}, rate={"value": 1, "min": 0, "max": 20}
    )

    def residuals(p):
        return p["height"] * np.sin(p["rate"] * times) - 2 * np.sin(3.7 * times)

    return lambda **options: lmfit.minimize(
        residuals, parameters, "differential_evolution", seed=0, calc_covar=False, **options
    )


@pytest.mark.parametrize("options", [{}, {"strategy": "auto"}, {"strategy": "mde"}])
def test_lmfit_finds_the_frequency_of_a_wave(fit_wave, options):
    fit = fit_wave(**options)
    assert fit.params.valuesdict() == pytest.approx({"height": 2, "rate": 3.7}, rel=1e-6)


def test_lmfit_and_stats_fit_get_auto_with_no_extra_argument(fit_wave, monkeypatch):
    ran = []

    def noting(*args, **options):
        ran.append(result := skde.differential_evolution(*args, **options))
        return result

    monkeypatch.setattr(lmfit.minimizer, "differential_evolution", noting)
    assert fit_wave().success
    stats.fit(stats.expon, [0.2, 0.5, 1.4, 3], {"scale": (0.1, 10)}, optimizer=noting)
    assert [result.strategy for result in ran] == ["auto", "auto"]


def test_lmfits_own_cap_on_evaluations_ends_the_run(fit_wave):
    fit = fit_wave(strategy="auto", max_nfev=40)
    assert fit.aborted
    assert fit.nfev <= 42


def test_importing_skde_loads_no_tuning_host():
    code = "import sys, skde; print(*{'sklearn', 'optuna', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
