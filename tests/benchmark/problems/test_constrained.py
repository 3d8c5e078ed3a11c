import numpy as np
import pytest
from scipy.optimize import minimize

from skde.benchmark.problems.suites._constrained import CONSTRAINED

each_problem = pytest.mark.parametrize("problem", CONSTRAINED.values(), ids=lambda p: p.name)


@each_problem
def test_best_known_point_is_feasible_and_has_the_best_known_value(problem):
    assert problem(problem.solution) == pytest.approx(problem.optimum, rel=1e-10)
    assert problem.violation(problem.solution)[0] < 1e-9
    assert np.array_equal(np.clip(problem.solution, *problem.bounds.T), problem.solution)


@each_problem
def test_local_search_cannot_beat_the_best_known_value(problem):
    """A mistyped or missing constraint would open a way down from the best point."""
    bounds = problem.bounds.copy()
    whole = np.flatnonzero(problem.integrality or [])
    bounds[whole] = problem.solution[whole, np.newaxis]
    found = minimize(
        lambda x: problem(x) / abs(problem.optimum),
        problem.solution,
        method="SLSQP",
        bounds=bounds,
        constraints=problem.banded_constraints,
        tol=1e-12,
    )
    assert problem(found.x) == pytest.approx(problem.optimum, rel=1e-6)


@each_problem
def test_columns_give_the_values_of_single_points(problem):
    points = np.random.default_rng(0).uniform(*problem.bounds.T, (7, problem.dimension))
    for function in [problem, *(constraint.fun for constraint in problem.constraints)]:
        np.testing.assert_allclose(function(points.T).T, [function(x) for x in points], rtol=1e-12)
