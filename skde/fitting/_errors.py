"""The covariance of a fit's free parameters."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from skde.numerics import Floats
from skde.numerics.covariance import covariances, measure_covariance

from .search._problem import FitProblem

_SAME = 1e-4  # of two covariances, in units of the standard errors


def agree(theirs: Floats, ours: Floats) -> bool:
    errors = np.sqrt(ours.diagonal())
    return bool((np.abs(theirs - ours) / errors / errors[:, None] <= _SAME).all())


def is_confirmed(problem: FitProblem, point: Floats, absolute_sigma: bool, theirs: Floats) -> bool:
    """Tell whether differences with other steps give SciPy's covariance, which saves measuring."""
    if problem.loss is not None or not np.isfinite(theirs).all():
        return False
    residuals, slopes = problem.squares().linearize(point[None])
    return agree(theirs, covariances(slopes[0], residuals[0], absolute_sigma)[0])


def measure_errors(
    problem: FitProblem,
    point: Floats,
    absolute_sigma: bool,
    equalities: Callable[[Floats], Floats] | None = None,
) -> tuple[Floats, int]:
    """Return the covariance and the degrees of freedom.

    Under a robust loss, each residual counts by the curvature of the loss there, and the scatter is
    that of the loss's terms. That is SciPy's rule.
    """
    lower, upper, loss = problem.parameters.lower, problem.parameters.upper, problem.loss
    if not len(point):
        return np.empty((0, 0)), len(problem.target)
    if loss is None:
        return measure_covariance(
            problem.residuals, point, lower, upper, absolute_sigma, equalities
        )
    residuals = problem.residuals(point)
    roots = np.sqrt(loss.curvatures(residuals))
    covariance, freedom = measure_covariance(
        lambda p: roots * problem.residuals(p), point, lower, upper, True, equalities
    )
    if absolute_sigma:
        return covariance, freedom
    if not freedom:
        return np.full_like(covariance, math.inf), freedom
    return np.where(
        np.isinf(covariance), math.inf, covariance * problem.cost(residuals) / freedom
    ), freedom
