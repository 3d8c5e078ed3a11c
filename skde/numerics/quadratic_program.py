"""Convex quadratic programs, by way of non-negative least squares.

The method is that of Lawson and Hanson, Solving Least Squares Problems, chapter 23.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from skde.numerics import Floats

__all__ = ["LinearLimits", "least_distance", "least_excess", "minimize_quadratic"]


class LinearLimits(NamedTuple):
    """The steps s with ``least <= matrix @ s <= most`` and ``down <= s <= up``.

    Attributes
    ----------
    matrix : ndarray of shape (m, n)
    least, most : ndarray of shape (m,)
    down, up : ndarray of shape (n,)
    """

    matrix: Floats
    least: Floats
    most: Floats
    down: Floats
    up: Floats


@np.errstate(all="ignore")
def minimize_quadratic(
    hessian: Floats, gradient: Floats, limits: LinearLimits
) -> tuple[Floats, Floats] | None:
    """Minimize ``gradient @ s + s @ hessian @ s / 2`` within linear limits.

    Parameters
    ----------
    hessian : ndarray of shape (n, n)
        Positive definite.
    gradient : ndarray of shape (n,)
    limits : LinearLimits

    Returns
    -------
    step : ndarray of shape (n,)
    multipliers : ndarray of shape (m,)
        Positive for a row that is held at `most`, and negative for one at `least`. None is
        returned instead of both if the limits contradict each other, or the Hessian is singular.
    """
    matrix, least, most, down, up = limits
    factor, failed = lapack.dpotrf(hessian)
    free = -lapack.dpotrs(factor, gradient)[0]
    if failed or not np.isfinite(free).all():
        return None
    ends = np.concatenate([least, down, -most, -up])
    reached = np.concatenate([matrix @ free, free])
    distances = ends - np.concatenate([reached, -reached])
    if not (distances > 0).any():
        return free, np.zeros(len(matrix))
    # With s = free + inverse @ z, the objective is z @ z / 2 and a constant.
    inverse = lapack.dtrtri(factor)[0]
    normals = np.vstack([matrix @ inverse, inverse])
    solution = least_distance(np.vstack([normals, -normals]), distances)
    if solution is None:
        return None
    at_least, at_most = solution[1].reshape(2, -1)
    step = _settle(free + inverse @ solution[0], at_most - at_least, limits)
    return step, (at_most - at_least)[: len(matrix)]


@np.errstate(all="ignore")
def least_excess(limits: LinearLimits) -> Floats | None:
    """Find the shortest step within the limits or, failing that, one that breaks the rows least.

    Parameters
    ----------
    limits : LinearLimits
        `down` and `up` always hold.

    Returns
    -------
    ndarray of shape (n,) or None
        None if the numbers are unusable.
    """
    matrix, least, most, down, up = limits
    count = len(down)
    solution = minimize_quadratic(np.eye(count), np.zeros(count), limits)
    if solution is None:  # give each broken row a slack, at a far higher price than the step's
        rows = (least > 0) | (most < 0)
        slacks = np.diag(np.linalg.norm(matrix, axis=1).clip(min=1e-300))[:, rows]
        ends = np.full(slacks.shape[1], np.inf)
        elastic = np.hstack([matrix, slacks]), least, most, np.r_[down, -ends], np.r_[up, ends]
        prices = np.r_[np.full(count, 1e-4), np.ones(len(ends))]
        solution = minimize_quadratic(np.diag(prices), 0 * prices, LinearLimits(*elastic))
    return None if solution is None else solution[0][:count]


def _settle(step: Floats, multipliers: Floats, limits: LinearLimits) -> Floats:
    """Put the step back onto its active limits, which an ill-conditioned Hessian blurs."""
    matrix, least, most, down, up = limits
    of_rows, of_bounds = multipliers[: len(matrix)], multipliers[len(matrix) :]
    step = np.where(of_bounds > 0, up, np.where(of_bounds < 0, down, step))
    held, loose = (of_rows != 0) | (least == most), of_bounds == 0
    if held.any() and loose.any():
        rows = matrix[held]
        norms = np.linalg.norm(rows, axis=1).clip(min=1e-300)
        missing = np.where(of_rows > 0, most, least)[held] - rows @ step
        step[loose] += np.linalg.lstsq(rows[:, loose] / norms[:, None], missing / norms, 1e-9)[0]
    return np.minimum(np.maximum(step, down), up)


@np.errstate(all="ignore")
def least_distance(normals: Floats, distances: Floats) -> tuple[Floats, Floats] | None:
    """Find the shortest z with ``normals @ z >= distances``.

    Parameters
    ----------
    normals : ndarray of shape (m, n)
        Rows of zeros are ignored.
    distances : ndarray of shape (m,)

    Returns
    -------
    z : ndarray of shape (n,)
    multipliers : ndarray of shape (m,)
        ``z = normals.T @ multipliers``. None is returned instead of both if there is no such z.
    """
    norms = np.linalg.norm(normals, axis=1)
    distances = np.where(norms > 0, distances / norms, -np.inf)
    scale, multipliers = distances.max(), np.zeros(len(normals))
    if not 0 < scale < np.inf:
        return (np.zeros(normals.shape[1]), multipliers) if scale <= 0 else None
    near = distances > -1e6 * scale
    # The small slack keeps the two sides of an equality from contradicting each other.
    system = np.vstack([normals[near].T / norms[near], distances[near] / scale - 1e-10])
    goal = np.zeros(len(system))
    goal[-1] = 1.0
    try:
        weights = nnls(system, goal, maxiter=10 * system.shape[1])[0]
    except (RuntimeError, ValueError):
        return None
    residual = system @ weights - goal
    if residual[-1] > -1e-12:
        return None
    multipliers[near] = -scale / residual[-1] * weights / norms[near]
    return -scale / residual[-1] * residual[:-1], multipliers
