"""The ways to write constraints, and what is wrong with the others."""

import re
from concurrent.futures import ThreadPoolExecutor
from threading import get_ident

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize
from support.longruns import BOX, KINDS, SHELL, SPHERE, Recorder, assert_same, solve, squared_length
from support.solver import bowl

import skde


def beyond(x, square):
    return squared_length(x) - square


def outside(x):
    return beyond(x, 4)


@pytest.mark.parametrize(("kind", "upper"), [("ineq", np.inf), ("eq", 0)])
def test_the_dicts_of_minimize_are_accepted(kind, upper):
    options = {"maxiter": 1, "polish": False}
    assert_same(
        solve(constraints={"type": kind, "fun": beyond, "args": (4,)}, **options),
        solve(constraints=NonlinearConstraint(outside, 0, upper), **options),
    )


CLEAN = NonlinearConstraint(outside, 0, np.inf)
PLANES = LinearConstraint(np.eye(3), -4, 0.5)


@pytest.mark.parametrize(
    ("form", "clean"),
    [
        (None, ()),
        ([CLEAN], CLEAN),
        (iter([CLEAN, PLANES]), (CLEAN, PLANES)),
        ({"type": "INEQ", "fun": outside, "jac": None}, CLEAN),
        (NonlinearConstraint(lambda x: [outside(x)], [0], [np.inf]), CLEAN),
        (NonlinearConstraint(lambda x: np.full((1, 1), outside(x)), 0, np.inf), CLEAN),
        (LinearConstraint(sparse.eye_array(3), [-4] * 3, 0.5), PLANES),
        (Bounds(-4, 0.5), PLANES),
    ],
)
def test_other_forms_give_the_same_result(form, clean):
    assert_same(solve(constraints=form, maxiter=5), solve(constraints=clean, maxiter=5))


def test_a_constraint_that_writes_into_its_argument_does_no_harm():
    def destructive(x):
        value = outside(x)
        x[:] = np.nan
        return value

    twice = [NonlinearConstraint(destructive, 0, np.inf)] * 2
    assert_same(solve(constraints=twice), solve(constraints=[CLEAN] * 2))


def test_a_constraint_with_no_components_is_always_met():
    result = solve(bowl, constraints=NonlinearConstraint(lambda x: [], 0, 1))
    assert (result.fun, result.maxcv) == (pytest.approx(0, abs=1e-12), 0)


@pytest.mark.parametrize("strategy", KINDS)
def test_vectorizing_or_workers_change_nothing_and_constraints_run_there(strategy):
    def length(x):
        threads.add(get_ident())
        return squared_length(x)

    threads, options = set(), {"strategy": strategy, "updating": "deferred", "maxiter": 1}
    expected = solve(bowl, constraints=SPHERE, **options)
    with ThreadPoolExecutor(2) as workers:
        constraint = NonlinearConstraint(length, 4, 4)
        assert_same(solve(bowl, constraints=constraint, workers=workers, **options), expected)
    assert threads
    assert get_ident() not in threads
    vectorized = solve(bowl, constraints=SPHERE, vectorized=True, **options)
    assert_same(vectorized | {"nfev": expected.nfev}, expected)


def test_the_result_has_the_violations_of_each_constraint():
    constraints = [NonlinearConstraint(np.square, [0, 9, 0], 10), LinearConstraint([1, 1, 1], ub=1)]
    result = solve(bounds=[(1, 1), (2, 2), (4, 4)], constraints=constraints)
    assert [list(part) for part in result.constr] == [[0, 5, 6], [6]]
    assert result.maxcv == result.constr_violation == 6


def test_minimize_passes_its_constraints_on():
    constraints, options = {"type": "eq", "fun": beyond, "args": (12,)}, {"rng": 0}
    result = minimize(
        bowl,
        np.zeros(3),
        method=skde.minimize_method,
        bounds=BOX,
        constraints=constraints,
        options=options,
    )
    assert result.x == pytest.approx([2, 2, 2], abs=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_linear_function_is_kept_to_without_a_warning():
    assert abs(solve(constraints=[SHELL, NonlinearConstraint(np.sum, -1, 1)]).x.sum()) <= 1


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (outside, "constraints[1] must be a NonlinearConstraint"),
        ({"fun": outside}, "constraints[1]['type']"),
        ({"type": "eq"}, "constraints[1] needs a callable 'fun'"),
        ({"type": "eq", "fun": beyond, "args": 4}, "constraints[1]['args'] must be a tuple"),
        (NonlinearConstraint(outside, [0, 2], 1), "lb <= ub, but component 1"),
        (NonlinearConstraint(outside, np.nan, 1), "lb <= ub, but component 0"),
        (NonlinearConstraint(outside, np.inf, np.inf), "component 0 to equal inf"),
        (NonlinearConstraint(outside, [0, 0], [1, 1, 1]), "2 lower limits but 3 upper"),
        (NonlinearConstraint(np.square, [0, 0], 9), "constraints[1] has 3 values but 2 limits"),
        (LinearConstraint([1, 1], 0), "2 columns for 3 variables"),
        (LinearConstraint([1, np.nan, 1], 0), "constraints[1].A must be finite"),
        (NonlinearConstraint(lambda x: None, 0, 1), "must return real numbers, got None"),
        (NonlinearConstraint(lambda x: x[x > 0], 0, 9), "the same number of values"),
    ],
)
def test_a_bad_constraint_is_named_before_the_objective_runs(bad, reason):
    objective = Recorder()
    with pytest.raises((TypeError, ValueError, RuntimeError), match=re.escape(reason)):
        solve(objective, constraints=[SHELL, bad], on_error="worst")
    assert not objective.points


def test_a_vectorized_constraint_of_the_wrong_shape_is_refused():
    with pytest.raises(RuntimeError, match=r"must be \(M, 12\) for 12 points, got \(12, 3\)"):
        solve(constraints=NonlinearConstraint(np.transpose, 0, 1), vectorized=True)
