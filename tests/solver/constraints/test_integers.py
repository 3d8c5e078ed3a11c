"""Integer variables are moved onto linear constraints."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    linear_sum_assignment,
    milp,
)
from support.longruns import Recorder, assert_same, bumpy, solve

import skde
from skde.solver.constraints import _integers


def assignment(size):
    ones, identity = np.ones(size), np.eye(size)
    once = LinearConstraint(np.vstack([np.kron(identity, ones), np.kron(ones, identity)]), 1, 1)
    return {"bounds": [(0, 1)] * size**2, "integrality": True, "constraints": once}


def repeats(objective):
    return len(objective.points) - len(np.unique(objective.points, axis=0))


def test_an_assignment_is_solved_and_no_point_is_paid_twice():
    costs = np.random.default_rng(0).integers(1, 50, (5, 5))
    best, objective = costs[linear_sum_assignment(costs)].sum(), Recorder(costs.ravel().dot)
    options = {"target": best, "maxfev": 3000, "noisy": False, "rng": 0}
    assert skde.differential_evolution(objective, **assignment(5) | options).fun == best
    assert repeats(objective) == 0


@pytest.mark.parametrize("most", [1, 4])
def test_a_knapsack_is_solved(most):
    rng = np.random.default_rng(most)
    weights = rng.integers(5, 60, 12 // most + 4)
    losses, fits = -(weights + rng.integers(0, 15, len(weights))), 0.4 * most * weights.sum()
    room = LinearConstraint(sparse.csr_array(weights[None]), ub=fits)
    best = milp(losses, constraints=room, integrality=1, bounds=Bounds(0, most)).fun
    options = {"integrality": True, "constraints": room, "target": round(best), "maxfev": 20_000}
    result = skde.differential_evolution(losses.dot, [(0, most)] * len(weights), rng=0, **options)
    assert result.fun == pytest.approx(best)


@pytest.mark.parametrize("seed", range(6))
def test_random_systems_hold_at_every_point(seed):
    rng = np.random.default_rng(seed)
    integrality = [1, 1, 1, 1, seed % 2, 1]
    bounds = [(-3, 9), (1, 1000), (0, 1), (4, 4), (0, 2), (-50, 50)]
    matrix = rng.integers(-4, 5, (2, 6)) * 10.0 ** rng.integers(-9, 9, (2, 1))
    goal = matrix @ [2, 20, 1, 4, 1, -7]
    margin = 1e-13 * np.abs(matrix).sum(axis=1)
    options = {"integrality": integrality, "log_scale": [0, 1, 0, 0, 0, 0], "polish": False}
    objective, system = (
        Recorder(),
        LinearConstraint(matrix, goal - 1e3 * margin, goal + 1e3 * margin),
    )
    result = solve(objective, bounds, constraints=system, maxfev=12, **options)
    assert result.maxcv == 0
    assert (result.population_energies < np.inf).all()


def test_no_integer_solution_is_no_success():
    odd = LinearConstraint([2, 4, 6], 7, 7)
    result = solve(Recorder(fail_at=0), integrality=True, constraints=odd)
    assert (result.success, result.maxcv) == (False, pytest.approx(1))


@pytest.mark.parametrize("updating", ["deferred", "async"])
def test_a_budget_runs_out_although_every_feasible_point_is_known(updating):
    objective = Recorder(lambda x: x @ np.arange(9) ** 2, pause=0.002)
    options = {"maxfev": 40, "maxiter": None, "noisy": False, "updating": updating, "tol": -1}
    with ThreadPoolExecutor(8) as threads:
        result = solve(objective, workers=threads, **assignment(3) | options)
    assert repeats(objective) == 0
    assert result.nfev == len(objective.points) <= 6
    assert result.fun == min(objective.values)


def test_workers_and_checkpoints_change_nothing(path):
    options = {"integrality": True, "constraints": LinearConstraint([1, 2, 3], 4, 4), "maxiter": 5}
    expected = solve(**options)
    with pytest.raises(KeyboardInterrupt):
        solve(Recorder(fail_at=15), checkpoint=path, **options)
    with ThreadPoolExecutor(2) as threads:
        assert_same(solve(Recorder(), checkpoint=path, workers=threads, **options), expected)
        streamed = solve(workers=threads, updating="async", **options)
    assert (streamed.maxcv, streamed.fun) == (0, bumpy(streamed.x))


@pytest.fixture
def programs(monkeypatch):
    """The options of each call of milp."""
    calls = []

    def noted(*args, **keywords):
        calls.append(dict(keywords["options"]))
        return milp(*args, **keywords)

    monkeypatch.setattr(_integers, "milp", noted)
    return calls


def mixture(decimals, rows=1):
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.5, 3, (rows, 6)).round(decimals)
    total = weights @ rng.integers(0, 30, 6)
    return {"bounds": [(0, 30)] * 6, "constraints": LinearConstraint(weights, total, total)}


def test_fractional_weights_are_met_without_an_integer_program(programs):
    result = solve(integrality=True, maxfev=60, noisy=False, **mixture(2))
    assert (result.maxcv, programs) == (0, [])
    assert (result.population_energies < np.inf).all()


def test_integer_programs_that_find_nothing_are_rationed(monkeypatch):
    calls = []
    nothing = OptimizeResult(x=None, status=1, mip_node_count=None)
    monkeypatch.setattr(_integers, "milp", lambda *args, **keywords: calls.append(1) or nothing)
    result = solve(integrality=True, maxfev=140, **mixture(9, rows=2))
    assert 1 <= len(calls) < result.npoints / 10


def test_the_solver_prints_nothing_and_hides_nothing_else(monkeypatch, capfd):
    def interrupted(*args, **keywords):
        os.write(1, b"from another thread\n")
        return milp(*args, **keywords)

    monkeypatch.setattr(_integers, "milp", interrupted)
    monkeypatch.setattr(_integers.GreedyMoves, "apply", lambda self, points: points)
    assert solve(integrality=True, maxfev=4, **mixture(2)).maxcv == 0
    assert set(capfd.readouterr().out.splitlines()) == {"from another thread"}


def test_the_solver_needs_no_standard_output(monkeypatch, programs):
    monkeypatch.setattr(_integers.GreedyMoves, "apply", lambda self, points: points)
    stdout = os.dup(1)
    os.close(1)
    try:
        result = solve(integrality=True, maxfev=4, **mixture(2))
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)
    assert programs and result.maxcv == 0


def test_no_integer_program_runs_where_the_other_variables_suffice(programs):
    line, ball = LinearConstraint([1, 2, 1], 3, 3), NonlinearConstraint(lambda x: x @ x, 3, 3)
    options = {"bounds": [(0, 9), (-20, 20), (-20, 20)], "integrality": [1, 0, 0], "maxfev": 100}
    assert solve(constraints=[line, ball], **options).maxcv == 0
    assert programs == []


@pytest.mark.parametrize("strategy", ["auto", "jade"])
def test_a_small_space_runs_out_although_repair_avoids_part_of_it(strategy):
    options = {"constraints": LinearConstraint([1, 1], ub=2), "integrality": True, "rng": 0}
    result = skde.differential_evolution(
        np.prod, [(-1, 3)] * 2, (), strategy, maxfev=500, **options
    )
    assert result.success and result.fun == -3 and result.npoints < 50
