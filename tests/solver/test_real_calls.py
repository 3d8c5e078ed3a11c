"""SciPy's keywords steer `auto` without weakening it, and `success` follows the evidence."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen
from support.solver import Watched, assert_same, bowl, box, rastrigin

from skde import differential_evolution

CALLS = {
    "tol": {"tol": 0.01},
    "atol": {"tol": 0, "atol": 1e-3},
    "no polish": {"polish": False, "maxiter": 100, "popsize": 10},
    "spelled out": {"strategy": "best1bin", "tol": 0.01, "updating": "immediate"},
    "tuned": {"mutation": (0.5, 1.5), "recombination": 0.9},
    "sobol": {"init": "sobol"},
}


@pytest.mark.parametrize("options", CALLS.values(), ids=CALLS)
def test_a_large_constant_and_many_minima_mislead_no_call(options):
    result = differential_evolution(lambda x: 5000 + rastrigin(x), box(3), rng=0, **options)
    assert result.fun == pytest.approx(5000, abs=1e-3)
    assert result.success


def test_scipys_defaults_spelled_out_change_no_point():
    spelled = {"strategy": "best1bin", "mutation": (0.5, 1), "recombination": 0.7, "popsize": 15}
    spelled |= {"updating": "immediate", "maxiter": 1000}
    bare = differential_evolution(rosen, box(3), rng=0)
    assert_same(differential_evolution(rosen, box(3), rng=0, **spelled), bare)


def test_the_first_de_starts_from_the_callers_settings():
    def first_settings(**options):
        history = differential_evolution(rastrigin, box(6), maxfev=3000, rng=0, **options).history
        return [history[name][np.isfinite(history[name])][0] for name in ("F", "CR")]

    assert np.less(first_settings(mutation=0.2, recombination=0.1), first_settings()).all()


def test_a_loose_tolerance_saves_the_last_digits_of_a_kink():
    def points(seed, **options):
        kinked = lambda x: 1 + np.abs(x - [1, -2, 0.5]).max()  # noqa: E731
        result = differential_evolution(kinked, box(3), polish=False, rng=seed, **options)
        assert result.success
        assert result.fun < 1.01
        return result.nfev

    assert np.mean([points(seed, tol=0.01) / points(seed) for seed in range(3)]) < 0.9


@pytest.mark.parametrize("seed", range(12))
def test_no_call_searches_with_more_points_than_scipys(seed):
    rng = np.random.default_rng(seed)
    size, maxiter, popsize = rng.integers([1, 0, 5], [6, 12, 12]).tolist()
    objective, seen = Watched(rastrigin), []
    options = {"maxiter": maxiter, "popsize": popsize, "polish": False, "rng": seed}
    result = differential_evolution(
        objective, box(size), callback=lambda x, convergence: seen.append(x), **options
    )
    assert len(objective.calls) <= (maxiter + 1) * popsize * size
    assert len(seen) == result.nit


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ({"maxfev": 1500}, "function evaluations"),
        ({"maxiter": 30, "tol": -1}, "iterations"),
        ({"maxfev": 10**6, "patience": 1000}, "patience"),
    ],
)
def test_searches_that_agreed_before_a_limit_are_a_success(limit, words):
    result = differential_evolution(bowl, box(3), rng=0, **limit)
    assert result.success
    assert words in result.message
    assert "searches ended at the best value" in result.message or "scan" in result.message


@pytest.mark.parametrize("limit", [{"maxfev": 1500}, {"maxiter": 3, "polish": False}])
def test_a_limit_in_the_middle_of_a_descent_is_no_success(limit):
    result = differential_evolution(rosen, box(25), rng=0, **limit)
    assert result.fun > 1
    assert not result.success


@pytest.mark.parametrize("options", [{}, {"tol": 0.01}, {"strategy": "jade"}])
def test_a_flat_objective_ends_soon_and_says_so(options):
    result = differential_evolution(lambda x: 3.0, box(5), rng=0, **options)
    assert result.nfev < 1000
    assert not result.success
    assert "flat" in result.message


def test_a_floor_that_the_objective_falls_to_is_a_success():
    result = differential_evolution(lambda x: max(bowl(x) - 4, 0), box(3), rng=0)
    assert (result.fun, result.success) == (0, True)


@pytest.mark.parametrize("seed", range(3))
def test_an_integer_on_a_sphere_is_a_success(seed):
    result = differential_evolution(
        lambda x: (x[0] - 1.3) ** 2 + x[1] + 2 * x[2],
        box(3),
        integrality=[1, 0, 0],
        constraints=NonlinearConstraint(lambda x: x @ x, 30, 30),
        rng=seed,
    )
    assert result.fun == pytest.approx(0.09 - np.sqrt(5 * 29))
    assert result.success


def test_a_slope_without_end_has_a_message_of_failure():
    result = differential_evolution(lambda x: x[0] + x[1] ** 2, None, x0=[0, 0], rng=0)
    assert not result.success
    assert "success" not in result.message
    assert "no minimum" in result.message


@pytest.mark.parametrize("options", [{}, {"record": True}, {"residuals": True}])
def test_a_result_saved_by_numpy_loads_without_pickle(options, tmp_path):
    func = (lambda x: np.append(x - 1, 0.1)) if "residuals" in options else bowl
    result = differential_evolution(func, box(2), rng=0, **options)
    np.savez(tmp_path / "result.npz", **result)
    with np.load(tmp_path / "result.npz") as file:
        loaded = dict(file)
    np.testing.assert_array_equal(loaded["x"], result.x)
    np.testing.assert_array_equal(loaded["history"]["fun"], result.history["fun"])
    np.testing.assert_array_equal(loaded["minima"]["x"], result.minima.x)
