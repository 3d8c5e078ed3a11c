"""Noticing a nonlinear constraint that could have been given as a linear one."""

import numpy as np
from scipy.optimize import NonlinearConstraint

from skde.engine.space import sample
from skde.numerics import Floats
from skde.solver.evaluation._evaluator import Evaluator


def linear_in_disguise(evaluator: Evaluator, point: Floats) -> list[int]:
    """Return the positions of NonlinearConstraints that are linear along two lines in the box."""
    box, constraints = evaluator.box, evaluator.constraints
    suspects = [i for i, c in enumerate(constraints.given) if isinstance(c, NonlinearConstraint)]
    if not suspects or box.integer.any() or box.log_scale.any():
        return []
    ends = np.vstack([point, sample(np.random.default_rng(0), box, 2)])
    weights = np.array([[0.3, 0.7, 0.0], [0.0, 0.4, 0.6]])
    values = evaluator.components(box.clip(np.vstack([ends, weights @ ends])))
    with np.errstate(all="ignore"):
        error, span = np.abs(values[3:] - weights @ values[:3]).max(axis=0), np.ptp(values, axis=0)
        straight = np.split(error < 1e-12 * span, np.cumsum(constraints.limits.sizes)[:-1])
    return [index for index in suspects if straight[index].size and straight[index].all()]
