"""Equalities are met by repair, so they need no polish."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support.longruns import KINDS, Recorder, solve, squared_length
from support.solver import bowl

import skde
from skde.strategies import Auto, Classic

every_kind = pytest.mark.parametrize("strategy", KINDS)
EVOLVING = {"auto": Auto(descent=False), "best1bin": Classic()}
WISH = np.array([0.5, 0.3, 0.1, 0.25, -0.2])
WEIGHTS = np.array([0.4625, 0.2625, 0.0625, 0.2125, 0])  # the nearest to WISH that sum to 1


def unpolished(func, bounds, constraints, **options):
    usual = {"polish": False, "updating": "deferred", "population_size": 20, "maxiter": 300}
    if "strategy" in options:
        options["strategy"] = EVOLVING.get(options["strategy"], options["strategy"])
    return solve(func, bounds, constraints=constraints, **usual | options)


def curve(x):
    return np.array([x @ x - 1, x[2] - x[0] ** 2])


@every_kind
def test_two_nonlinear_equalities(strategy):
    objective, constraint = Recorder(lambda x: x[0] + x[1]), NonlinearConstraint(curve, 0, 0)
    result = unpolished(objective, [(-5, 5)] * 3, constraint, strategy=strategy, target=-1.3302)
    assert result.success
    assert result.fun == pytest.approx(-1.330, abs=5e-4)
    assert np.abs([curve(x) for x in objective.points]).max() <= 1e-8


@every_kind
def test_weights_that_sum_to_one(strategy):
    objective, total = Recorder(lambda x: squared_length(x - WISH)), LinearConstraint([1] * 5, 1, 1)
    target = squared_length(WEIGHTS - WISH) + 1e-4
    result = unpolished(objective, [(0, 1)] * 5, total, strategy=strategy, target=target)
    assert result.x == pytest.approx(WEIGHTS, abs=0.01)
    assert result.nfev == result.npoints  # no point was lost
    assert np.abs(np.sum(objective.points, axis=1) - 1).max() < 1e-14
    assert np.min(objective.points) >= 0


@pytest.mark.parametrize(
    ("unit", "copies", "options"),
    [(1, 1, {}), (1e9, 1, {}), (1e-9, 1, {}), (1, 7, {}), (1, 1, {"eq_tol": 0})],
)
def test_weights_converge_whatever_the_units_and_repetitions(unit, copies, options):
    total = LinearConstraint(np.ones((copies, 5)), unit, unit)
    options = options | {"constraints": total, "polish": False, "rng": 0}
    result = skde.differential_evolution(
        lambda x: squared_length(x / unit - WISH), [(0, unit)] * 5, **options
    )
    assert result.success
    assert result.x / unit == pytest.approx(WEIGHTS, abs=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_random_linear_systems_hold_at_every_call(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 30)
    matrix = rng.normal(size=(rng.integers(1, size), size))
    goal, objective = matrix @ rng.random(size), Recorder(bowl)
    result = unpolished(objective, [(0, 1)] * size, LinearConstraint(matrix, goal, goal), maxiter=2)
    assert result.nfev == result.npoints
    assert np.abs(objective.points @ matrix.T - goal).max() < 1e-12
    assert 0 <= np.min(objective.points) <= np.max(objective.points) <= 1


@pytest.mark.parametrize("strategy", KINDS)
def test_equalities_and_inequalities_together(strategy):
    objective = Recorder(lambda x: x.sum())
    constraints = [NonlinearConstraint(squared_length, 3, 3), LinearConstraint([1, 0, 0], 1)]
    result = solve(objective, constraints=constraints, strategy=strategy, maxiter=4)
    assert result.fun == pytest.approx(-1, abs=1e-7)
    assert result.x == pytest.approx([1, -1, -1], abs=1e-6)
    assert min(x[0] for x in objective.points) >= 1


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"integrality": True}, [2, 3, 4, 6]),
        ({"integrality": [1, 1, 0, 0]}, [2, 3, 4, 6]),
        ({"log_scale": [1, 0, 1, 0]}, [2, 3, 4, 6]),
        ({"bounds": [(5, 5)] + [(1, 20)] * 3}, [5, 2, 3, 5]),
    ],
    ids=["integers", "mixed", "logarithms", "fixed"],
)
def test_every_kind_of_variable(options, expected):
    options = {"bounds": [(1, 20)] * 4, "constraints": LinearConstraint([1] * 4, 15, 15)} | options
    result = skde.differential_evolution(
        lambda x: squared_length(x - [1, 2, 3, 5]), polish=False, rng=0, **options
    )
    assert result.x == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("polish", [False, True])
@pytest.mark.parametrize("width", [1e-4, 1e-7])
def test_a_thin_band_is_solved_like_an_equality(width, polish):
    objective, band = Recorder(np.sum), NonlinearConstraint(squared_length, 3 - width, 3)
    options = {"strategy": "jde", "maxiter": 1} if polish else {"strategy": "auto", "maxiter": 60}
    result = solve(objective, constraints=band, polish=polish, **options)
    assert result.fun == pytest.approx(-3, abs=1e-4)
    assert all(3 - width <= squared_length(x) <= 3 for x in objective.points)


def test_a_loose_eq_tol_is_room_to_optimize_in():
    sphere = NonlinearConstraint(squared_length, 2.9, 2.9)
    result = solve(np.sum, constraints=sphere, eq_tol=0.1)
    assert (result.fun, result.maxcv) == (pytest.approx(-3, abs=1e-4), 0)


def test_equalities_that_contradict_each_other_are_no_success():
    result = solve(constraints=LinearConstraint(np.ones((2, 3)), [1, 2], [1, 2]), polish=False)
    assert not result.success
    assert result.constr[0].sum() == pytest.approx(1)


def test_a_target_turns_the_search_into_one_for_any_feasible_point():
    result = solve(lambda x: 0, constraints=NonlinearConstraint(curve, 0, 0), target=0)
    assert result.success and result.npoints < 2 * 12  # the first members, and a check for luck
    assert curve(result.x) == pytest.approx([0, 0], abs=1e-8)


def circuit(x):
    return (x[0] / 1e3 - 2) ** 2 + (x[1] / 1e-12 - 3) ** 2


@pytest.mark.parametrize("bounds", [[(100, 1e4), (1e-13, 1e-11)], [(1, 1e6), (0, 1e-3)]])
@pytest.mark.parametrize(
    "constraint",
    [NonlinearConstraint(np.prod, 1e-9, 1e-9), {"type": "eq", "fun": lambda x: x.prod() - 1e-9}],
    ids=["limit", "difference"],
)
def test_an_equality_is_judged_against_its_own_scale(bounds, constraint):
    objective = Recorder(circuit)
    result = unpolished(objective, bounds, constraint, maxiter=4)
    assert result.maxcv == 0
    assert np.prod(objective.points, axis=1) == pytest.approx(1e-9, rel=1e-6, abs=0)


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_a_linear_equality_holds_in_any_unit_also_after_the_polish(unit):
    total = LinearConstraint([1, 1, 1], 0.7 * unit, 0.7 * unit)
    result = solve(lambda x: bowl(x / unit), [(0, unit)] * 3, constraints=total, maxiter=3)
    assert (result.maxcv, result.x / unit) == (0, pytest.approx([0.7 / 3] * 3, abs=1e-4))


def test_a_given_eq_tol_is_in_the_constraints_own_units():
    constraint = NonlinearConstraint(np.prod, 1e-9, 1e-9)
    result = unpolished(circuit, [(100, 1e4), (1e-13, 1e-11)], constraint, eq_tol=1e-8, maxiter=40)
    assert result.x.prod() == pytest.approx(6e-9, rel=0.05, abs=0)


@pytest.mark.parametrize("function", [lambda x: x[0], lambda x: x[0] * x[1], lambda x: x[0] ** 2])
@pytest.mark.parametrize("limit", [0, np.sin(np.pi)])
def test_an_equality_that_has_no_scale_where_it_holds_can_be_met(function, limit):
    constraint = NonlinearConstraint(function, limit, limit)
    assert unpolished(bowl, [(-5, 5)] * 3, constraint, maxiter=0).maxcv == 0


def six_digits(value):
    return float(f"{value:.6g}")


@pytest.mark.parametrize("printed", [float, six_digits])
@pytest.mark.parametrize("size", [3, 25])
def test_repair_takes_few_calls_and_copes_with_rounded_output(printed, size):
    length = Recorder(lambda x: printed(x @ x))
    result = unpolished(np.sum, [(-5, 5)] * size, NonlinearConstraint(length, 4, 4), maxiter=15)
    assert result.nfev > 0.8 * result.npoints
    assert result.x @ result.x == pytest.approx(4, abs=1e-5)
    assert len(length.values) <= 10 * result.npoints + size**2 + 50 * size + 200


def test_an_impossible_equality_takes_no_more_calls():
    length = Recorder(squared_length)
    result = unpolished(np.sum, [(-5, 5)] * 10, NonlinearConstraint(length, -1, -1), maxiter=9)
    assert len(length.values) <= 10 * result.npoints + 800


@pytest.mark.parametrize("strategy", ["auto", "jde"])
@pytest.mark.parametrize("upper", [1e299, np.inf])
@pytest.mark.parametrize("linear", [False, True])
def test_bounds_near_the_largest_float_leak_no_warning(strategy, upper, linear):
    total = LinearConstraint([1, 1], 1e299, upper)
    constraint = total if linear else {"type": "eq" if upper < np.inf else "ineq", "fun": spare}
    options = {"constraints": constraint, "strategy": strategy, "maxfev": 200}
    result = solve(lambda x: abs(x[0] / 1e300 - 0.2), [(-1e300, 1e300)] * 2, **options)
    assert result.maxcv == 0


def spare(x):
    return x[0] / 1e299 + x[1] / 1e299 - 1


def test_a_descent_from_a_start_near_zero_takes_steps_of_the_right_size():
    points = set()

    def circle(x):
        points.add(x.tobytes())
        return x @ x

    x0 = np.array([1e-3, 2e-3, 1e-3, 2])
    options = {"constraints": NonlinearConstraint(circle, 4, 4), "x0": x0, "rng": 0}
    result = skde.differential_evolution(
        lambda x: -np.log(x + 1).sum(), [(0, 3)] * 4, target=1e-6 - 4 * np.log(2), **options
    )
    assert result.x == pytest.approx(1, abs=0.01)
    assert len(points) < 200


def test_smooth_equalities_leave_the_calls_to_descents_and_not_to_repair():
    def calls_for_each_point(seed):
        constraint = Recorder(curve)
        equalities = NonlinearConstraint(constraint, 0, 0)
        result = skde.differential_evolution(
            np.sum, [(-2, 2)] * 3, constraints=equalities, maxfev=600, rng=seed
        )
        return len(constraint.points) / result.npoints

    assert np.mean([calls_for_each_point(seed) for seed in range(3)]) < 1.6
