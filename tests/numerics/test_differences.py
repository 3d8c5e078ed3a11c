"""Differences stay in the box, and are exact where they can be."""

import numpy as np
import pytest

from skde.numerics.differences import (
    axis_probes,
    derivatives,
    forward_differences,
    inward_steps,
    opposite_steps,
)

COLUMNS = np.arange(4)


@pytest.mark.parametrize("seed", range(10))
def test_two_steps_stay_in_the_box_and_are_exact_on_a_parabola(seed):
    rng = np.random.default_rng(seed)
    lower, upper = np.zeros(4), 10.0 ** rng.integers(-2, 3, 4)
    point = upper * rng.choice([0, 1e-3, 0.4, 1], 4)
    first = inward_steps(point, 10.0 ** rng.uniform(-2, 3, 4), lower, upper)
    steps = np.array([first, opposite_steps(point, first, lower, upper)])
    probes = np.array([axis_probes(point, COLUMNS, side) for side in steps])
    assert ((lower <= probes) & (probes <= upper)).all()
    slopes, bends = derivatives(steps, probes**2 - point**2)
    assert slopes == pytest.approx(np.diag(2 * point), abs=1e-8)
    assert bends == pytest.approx(2 * np.eye(4), abs=1e-6)


def test_a_failed_side_leaves_the_other_ones_slope():
    slopes, bends = derivatives(np.array([[0.5], [-0.5]]), np.array([[[np.inf]], [[-1.0]]]))
    assert slopes.item() == 2
    assert np.isnan(bends.item())


def test_jacobians_of_a_linear_map_at_several_points():
    rng = np.random.default_rng(0)
    matrix, points, columns = rng.normal(size=(3, 4)), rng.random((5, 4)), np.array([0, 2])
    steps = inward_steps(points, np.full(4, 1e-4), np.zeros(4), np.ones(4))[:, columns]
    moved = axis_probes(points, columns, steps) @ matrix.T
    found = forward_differences(moved, points @ matrix.T, steps)
    assert found == pytest.approx(np.tile(matrix[:, columns], (5, 1, 1)))
