"""SciPy's arguments, result fields, callback forms and warnings keep their meaning."""

import inspect

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, OptimizeResult, rosen
from support.solver import FAMILIES, Watched, assert_same, bowl, box, rastrigin

from skde import differential_evolution
from skde.strategies import Classic

every_family = pytest.mark.parametrize("strategy", FAMILIES)


def test_scipys_parameters_come_first_and_in_its_order():
    theirs = inspect.signature(scipy.optimize.differential_evolution).parameters.values()
    ours = inspect.signature(differential_evolution).parameters.values()
    expected = [(parameter.name, parameter.kind) for parameter in theirs]
    assert [(parameter.name, parameter.kind) for parameter in ours][: len(expected)] == expected


@every_family
def test_the_result_has_scipys_fields_and_they_agree(strategy):
    objective = Watched(rosen)
    result = differential_evolution(objective, box(3), strategy=strategy, maxiter=4, rng=0)
    theirs = scipy.optimize.differential_evolution(rosen, box(3), maxiter=4, rng=0)
    assert isinstance(result, OptimizeResult)
    assert set(result) >= set(theirs)
    assert (result.nit, result.message) == (theirs.nit, theirs.message)
    assert result.success is False
    assert result.nfev == result.npoints == len(objective.calls)
    assert result.fun == rosen(result.x) == min(map(rosen, objective.calls))
    np.testing.assert_array_equal(result.population[0], result.x)
    np.testing.assert_array_equal(result.population_energies, list(map(rosen, result.population)))


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "auto"),
        ({"updating": "deferred", "popsize": 8, "tol": 0.1}, "auto"),
        ({"mutation": 0.6}, "auto"),
        ({"recombination": 0.9}, "auto"),
        ({"updating": "immediate"}, "auto"),
        ({"strategy": "best1bin"}, "auto"),
        ({"strategy": Classic(), "mutation": 0.6}, "best1bin"),
        ({"strategy": "rand2exp", "mutation": 0.6}, "rand2exp"),
    ],
)
def test_only_another_name_or_a_settings_object_replaces_auto(options, name):
    assert differential_evolution(bowl, box(2), maxiter=1, **options).strategy == name


@pytest.mark.parametrize("strategy", ["auto", Classic(updating="immediate")])
@pytest.mark.parametrize(("maxiter", "popsize"), [(0, 15), (1, 2), (7, 3), (20, 15)])
def test_evolution_costs_no_more_than_in_scipy(strategy, maxiter, popsize):
    result = differential_evolution(
        rastrigin, box(4), (), strategy, maxiter, popsize, polish=False, noisy=False, rng=0
    )
    assert result.nit == maxiter or result.success
    assert result.nit < result.npoints / (popsize * 4) <= maxiter + 1


@every_family
@pytest.mark.parametrize("tolerance", [{"tol": 0.01}, {"atol": 0.5, "tol": 0}])
def test_a_given_tolerance_is_scipys_rule(strategy, tolerance):
    result = differential_evolution(
        lambda x: bowl(x) + 10, box(2), strategy=strategy, polish=False, rng=0, **tolerance
    )
    energies = result.population_energies
    assert result.success
    assert strategy == "auto" or energies.std() > 1e-6
    assert energies.std() <= tolerance.get("atol", 0) + tolerance["tol"] * energies.mean()


def test_old_and_new_seeds_follow_scipys_rules():
    def solve(*positional, **options):
        return differential_evolution(rosen, box(2), *positional, polish=False, **options)

    np.random.seed(1)  # noqa: NPY002
    unseeded = solve(maxiter=2)
    assert_same(unseeded, solve(maxiter=2, seed=1))
    assert_same(unseeded, solve(maxiter=2, seed=np.random.RandomState(1)))
    assert_same(unseeded, solve((), None, 2, None, None, None, None, 1))
    assert unseeded.fun != solve(maxiter=2, rng=1).fun
    assert solve(maxiter=2, rng=None).fun != solve(maxiter=2, rng=None).fun


def test_a_shared_generator_moves_on():
    rng = np.random.default_rng(0)
    first, second = (differential_evolution(bowl, box(2), maxfev=5, rng=rng) for _ in range(2))
    assert first.fun != second.fun


@pytest.mark.parametrize(
    ("init", "size"), [("latinhypercube", 30), ("sobol", 32), ("halton", 30), ("random", 30)]
)
def test_named_designs_have_scipys_sizes(init, size):
    result = differential_evolution(bowl, box(2), (), Classic(), 0, init=init, polish=False)
    assert result.population.shape == (size, 2)
    assert result.nfev == size


@every_family
def test_an_init_array_is_clipped_and_x0_takes_its_first_row(strategy):
    objective, init = Watched(), np.arange(24.0).reshape(12, 2) / 3 - 1
    differential_evolution(objective, box(2), strategy=strategy, init=init, x0=[3, 3], maxiter=0)
    np.testing.assert_array_equal(objective.points[:12], [[3, 3], *init[1:].clip(-5, 5)])


def test_a_callable_strategy_sees_the_users_units_with_the_best_first():
    def towards_best(index, population, rng=None):
        assert (population >= 10).all()
        assert population.sum(axis=1).argmin() == 0
        return population[0] + rng.normal(0, 0.3, 2)

    result = differential_evolution(
        np.sum, [(10, 20)] * 2, (), towards_best, 20, polish=False, rng=0
    )
    assert result.fun < 20.2
    with pytest.raises(RuntimeError, match="strategy"):
        differential_evolution(np.sum, box(2), strategy=lambda *_, **__: np.zeros(3))


@every_family
def test_a_callback_gets_a_result_once_an_iteration_and_can_stop_the_run(strategy):
    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 3:
            raise StopIteration

    result = differential_evolution(rastrigin, box(4), strategy=strategy, callback=callback, rng=0)
    assert [(each.nit, each.message) for each in seen] == [(n, "in progress") for n in (1, 2, 3)]
    assert all(each.fun == rastrigin(each.x) and each.convergence > 0 for each in seen)
    assert (result.nit, result.success) == (3, False)
    assert result.message == "callback function requested stop early"
    assert "jac" in result


def test_any_other_callback_gets_a_copy_of_x_and_the_convergence():
    seen = []

    def callback(x, convergence):
        seen.append(convergence)
        x[:] = 99
        return len(seen) == 2

    result = differential_evolution(rosen, box(4), callback=callback, polish=False, rng=0)
    assert result.nit == len(seen) == 2
    assert result.fun == rosen(result.x)


def test_disp_prints_scipys_lines_and_the_default_prints_nothing(capsys):
    differential_evolution(rosen, box(4), maxiter=2, rng=0)
    assert capsys.readouterr() == ("", "")
    differential_evolution(rosen, box(4), maxiter=2, disp=True, rng=0)
    assert [line.split("=")[0] for line in capsys.readouterr().out.splitlines()] == [
        "differential_evolution step 1: f(x)",
        "differential_evolution step 2: f(x)",
        "Polishing solution with 'BFGS'",
    ]


@every_family
def test_vectorized_calls_give_the_same_search(strategy):
    options = {"strategy": strategy, "updating": "deferred", "maxfev": 900, "rng": 0}
    objective = Watched()
    columns = differential_evolution(objective, box(3), vectorized=True, **options)
    assert_same(columns, differential_evolution(bowl, box(3), **options))
    assert {x.shape[0] for x in objective.calls} == {3}
    assert columns.nfev == len(objective.calls) < columns.npoints / 3


@pytest.mark.parametrize(
    ("options", "opening"),
    [
        ({"vectorized": True}, "the 'vectorized"),
        ({"vectorized": True, "strategy": "best1bin"}, "the 'vectorized"),
        ({"workers": map, "updating": "immediate"}, "the 'workers"),
        ({"workers": map, "vectorized": True, "updating": "deferred"}, "the 'workers"),
        ({"strategy": "jade", "mutation": 0.6}, "jade does not use mutation"),
    ],
)
def test_an_overridden_argument_draws_a_warning_at_the_callers_line(options, opening):
    with pytest.warns(UserWarning, match=opening) as caught:
        differential_evolution(bowl, box(2), maxiter=1, **options)
    assert [warning.filename for warning in caught] == [__file__]


@every_family
def test_polish_finishes_a_short_run_and_pins_integers(strategy):
    objective = Watched(lambda x: bowl(x - 0.3))
    result = differential_evolution(
        objective, box(3), strategy=strategy, maxiter=1, integrality=[1, 0, 0], rng=0
    )
    assert result.x[1:] == pytest.approx([1.3, 1.3], abs=1e-6)
    assert (objective.points[:, 0] % 1 == 0).all()


def test_a_callable_polish_gets_the_objective_with_its_args():
    def polish(func, x, bounds, constraints):
        assert isinstance(bounds, Bounds)
        return scipy.optimize.minimize(func, x, bounds=bounds, method="Powell")

    result = differential_evolution(
        lambda x, shift: bowl(x - shift), box(2), (2,), maxiter=0, polish=polish, rng=0
    )
    assert result.x == pytest.approx([3, 3], abs=1e-4)
    with pytest.raises(ValueError, match="The result from a user defined polishing"):
        differential_evolution(bowl, box(2), maxiter=0, polish=lambda *_, **__: None)


def test_a_polish_cannot_claim_a_value_that_its_point_does_not_have():
    def boast(func, x, **_):
        return OptimizeResult(x=np.full(2, 4.0), fun=-1.0, success=True)

    result = differential_evolution(bowl, box(2), maxiter=2, polish=boast, rng=0)
    assert result.fun == bowl(result.x) < 18


@every_family
def test_strict_floating_point_settings_are_harmless_and_reach_the_objective(strategy):
    def objective(x):
        assert np.geterr()["invalid"] == "raise"
        return np.inf if x[0] < 0 else bowl(x)

    with np.errstate(invalid="raise", divide="raise", over="raise"):
        result = differential_evolution(objective, box(2), strategy=strategy, maxfev=900, rng=0)
    assert result.fun < 1e-8
