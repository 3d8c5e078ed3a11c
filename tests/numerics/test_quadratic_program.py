"""Steps within linear limits, against a general solver and on very many limits."""

import tracemalloc

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from skde import differential_evolution
from skde.numerics.quadratic_program import LinearLimits, least_excess


@pytest.mark.parametrize("seed", range(12))
def test_contradictory_limits_are_broken_least(seed):
    rng = np.random.default_rng(seed)
    matrix, most, ends = rng.normal(size=(30, 4)), rng.normal(size=30), np.ones(4)
    least = np.where(rng.random(30) < 0.3, most - 3 * rng.random(30), -np.inf)
    soft, norms = (least > 0) | (most < 0), np.linalg.norm(matrix, axis=1)

    def cost(step):
        distances = (matrix @ step - np.clip(matrix @ step, least, most)) / norms
        return distances @ distances + 1e-4 * step @ step

    step = least_excess(LinearLimits(matrix, least, most, -ends, ends))
    firm = LinearConstraint(matrix[~soft], least[~soft], most[~soft])
    best = minimize(cost, 0 * ends, bounds=[(-1, 1)] * 4, constraints=firm, tol=1e-12)
    assert np.min(firm.residual(step)) > -1e-8
    assert cost(step) == pytest.approx(best.fun, rel=1e-6)


@pytest.mark.parametrize("equality", [False, True])
def test_twenty_thousand_constraints_need_little_memory(equality):
    normals = np.random.default_rng(0).normal(size=(20_000, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    def outside(x):
        return normals @ x + 0.3 * x @ x - 0.1

    func, constraints = lambda x: (x[0], outside(x)), "returned"
    if equality:
        limits = [LinearConstraint(normals, ub=0.1), LinearConstraint([0, 1, 1], 0, 0)]
        func, constraints = lambda x: x[0], limits
    tracemalloc.start()
    try:
        result = differential_evolution(
            func, [(-5, 5)] * 3, constraints=constraints, maxfev=80, rng=0
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 3e8  # one square matrix would take 3e9
    assert result.maxcv == 0 and result.fun < -0.09
