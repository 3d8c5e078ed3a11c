"""Inequalities hold at every call of the objective, whatever the strategy."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult
from support.longruns import KINDS, Recorder, solve, squared_length
from support.solver import bowl

import skde
from skde.benchmark import get_problem

every_kind = pytest.mark.parametrize("strategy", KINDS)


@every_kind
def test_a_constraint_that_gives_nan_is_broken(strategy):
    root = NonlinearConstraint(lambda x: np.sqrt(x[0]) if x[0] >= 0 else np.nan, 1, np.inf)
    objective = Recorder(lambda x: (x[0] + 3) ** 2)
    result = solve(objective, [(-5, 5)], constraints=root, strategy=strategy, maxiter=4)
    assert result.x == pytest.approx([1], abs=1e-9)
    assert result.nfailed > 0
    assert np.sqrt(objective.points).min() >= 1


@every_kind
def test_no_call_leaves_the_box_or_breaks_an_inequality(strategy):
    objective, height = Recorder(np.sum), Recorder(lambda x: x[0] ** 2 + x[1])
    constraint = NonlinearConstraint(height, 0.25, np.inf)
    result = solve(objective, [(0, 1)] * 2, constraints=constraint, strategy=strategy)
    assert result.x == pytest.approx([0, 0.25], abs=1e-8)
    assert result.maxcv == 0
    assert 0 <= np.min(height.points) <= np.max(height.points) <= 1
    assert min(map(height.function, objective.points)) >= 0.25
    assert result.nfev == len(objective.points) < result.npoints


@pytest.mark.parametrize("seed", range(12))
def test_random_polytopes_are_solved_from_inside(seed):
    """The objective is built to have its minimum at `corner`, where some planes are active."""
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 7)
    active = rng.integers(1, size + 1)
    matrix = rng.normal(size=(active + 3, size)) * 10.0 ** rng.integers(-4, 5, (active + 3, 1))
    corner, lengths = rng.uniform(-2, 2, size), np.linalg.norm(matrix, axis=1)
    limits = matrix @ corner + lengths * (np.arange(len(matrix)) >= active)
    centre = corner + (rng.uniform(0.5, 1, active) / lengths[:active]) @ matrix[:active]
    objective = Recorder(lambda x: squared_length(x - centre))
    planes = LinearConstraint(matrix, ub=limits)
    result = solve(objective, [(-5, 5)] * size, constraints=planes, strategy="auto")
    assert result.x == pytest.approx(corner, abs=1e-5)
    assert all((matrix @ x <= limits).all() for x in objective.points)


@every_kind
def test_a_vectorized_objective_never_gets_an_empty_batch(strategy):
    objective = Recorder(bowl)
    speck = NonlinearConstraint(lambda x: squared_length(x - 2), -np.inf, 0.75)
    options = {"vectorized": True, "updating": "deferred", "maxiter": 25}
    result = solve(objective, constraints=speck, strategy=strategy, **options)
    assert result.history["fun"][0] == np.inf  # the whole first population was infeasible
    assert min(x.shape[1] for x in objective.points) >= 1
    assert result.x == pytest.approx([1.5] * 3, abs=1e-5)


@every_kind
def test_with_no_feasible_point_the_least_violating_one_is_returned(strategy):
    objective, length = Recorder(), Recorder(lambda x: 1 + bowl(x))
    constraint = NonlinearConstraint(length, -np.inf, 0)
    result = solve(objective, constraints=constraint, strategy=strategy, polish=False)
    assert not objective.points
    assert (result.success, result.fun, result.nfev) == (False, np.inf, 0)
    assert result.maxcv == min(length.values) == 1 + bowl(result.x)
    assert result.message.endswith(f"does not satisfy the constraints, MAXCV = {result.maxcv}")


def test_the_polish_can_find_a_feasible_point_that_evolution_missed():
    speck = NonlinearConstraint(lambda x: squared_length(x - 2), -np.inf, 3e-4)
    with pytest.warns(UserWarning, match="polish from the least infeasible"):
        result = solve(bowl, constraints=speck, maxiter=1)
    assert result.maxcv == 0
    assert result.x == pytest.approx([1.99] * 3, abs=1e-6)


@pytest.mark.parametrize("verdict", [lambda ok: ok, lambda ok: np.inf if ok else -np.inf])
def test_a_constraint_may_be_a_bare_verdict(verdict):
    constraint = NonlinearConstraint(lambda x: verdict(x[0] <= 0.5), 1, np.inf)
    result = skde.differential_evolution(
        bowl, [(-2, 2)] * 2, constraints=constraint, target=0.25 + 1e-10, rng=0
    )
    assert result.x == pytest.approx([0.5, 1], abs=1e-5)


def test_the_users_polish_cannot_trade_feasible_for_infeasible():
    def careless(func, x, **_):
        return OptimizeResult(x=np.ones(3), fun=0.0, success=True)

    constraint = NonlinearConstraint(lambda x: x[0] < 0, 1, np.inf)
    result = solve(bowl, constraints=constraint, polish=careless)
    assert result.x[0] < 0
    assert result.fun == bowl(result.x)


def design(name, **options):
    problem = get_problem(name)
    options |= {"constraints": problem.constraints, "integrality": problem.integrality}
    result = skde.differential_evolution(problem, problem.bounds, vectorized=True, **options)
    assert problem.violation(result.x) == 0
    return result


def test_the_pressure_vessel_is_solved_with_defaults():
    result = design("pressure_vessel", updating="deferred", rng=0)
    assert result.fun == pytest.approx(6059.714335, rel=1e-7)


@pytest.mark.parametrize("strategy", KINDS)
def test_the_polish_walks_over_neighbouring_integers(strategy):
    """Every member starts at the third best pair of plates."""
    init = np.linspace([15, 8, 48, 115], [15, 8, 48.5, 120], 300)
    options = {"strategy": strategy, "init": init, "updating": "deferred", "maxiter": 0, "rng": 0}
    assert design("pressure_vessel", polish=False, **options).fun > 6370
    result = design("pressure_vessel", **options)
    assert result.x == pytest.approx([13, 7, 42.0984456, 176.6365958], abs=1e-5)
