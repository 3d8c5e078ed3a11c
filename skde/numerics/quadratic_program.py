"""Convex quadratic programs, by way of non-negative least squares.

A change of variables by the Hessian's Cholesky factor turns a program into the search for the
shortest vector that meets linear limits. The dual of that is a non-negative least-squares problem,
which SciPy's ``nnls`` solves. Time and memory are linear in the number of limits.

References
----------
Lawson and Hanson, Solving Least Squares Problems (1974), chapter 23.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from skde.numerics import Floats, Mask

_MOST_ROUNDS = 20  # of guessing which limits are active
_STEP_PRICE = 1e-4  # of a step's squared length, beside the squared distances to broken limits


class LinearLimits(NamedTuple):
    """The steps s with ``least <= matrix @ s <= most`` and ``down <= s <= up``."""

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

    Return the step and each row's multiplier, which is positive at `most` and negative at `least`.
    Return None if the limits contradict each other, or the Hessian is not positive definite.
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

    `down` and `up` always hold. The result is None if the numbers are unusable.
    """
    matrix, least, most, down, up = limits
    identity, step = np.eye(len(down)), np.zeros(len(down))
    if (solution := minimize_quadratic(identity, step, limits)) is not None:
        return solution[0]
    # The rows that hold now must still hold. For the others, the sum of squared distances is
    # piecewise quadratic, and each round minimizes the piece that the step lies in.
    soft = (least > 0) | (most < 0)
    firm = LinearLimits(matrix[~soft], least[~soft], most[~soft], down, up)
    norms = np.linalg.norm(matrix[soft], axis=1).clip(min=1e-300)
    rows, low, high = matrix[soft] / norms[:, None], least[soft] / norms, most[soft] / norms
    low, high = (np.where(rows.any(axis=1), end, 0.0) for end in (low, high))  # beyond any help

    def excess(step: Floats) -> Floats:
        reached = rows @ step
        return np.asarray(reached - np.clip(reached, low, high))

    def cost(step: Floats) -> float:
        return float(_STEP_PRICE * step @ step + np.square(excess(step)).sum())

    for turn in range(_MOST_ROUNDS):
        broken = (distances := excess(step)) != 0
        hessian = rows[broken].T @ rows[broken] + _STEP_PRICE * identity
        gradient = (distances - rows @ step)[broken] @ rows[broken]
        if (solution := minimize_quadratic(hessian, gradient, firm)) is None:
            return step if turn else None
        if np.array_equal(np.sign(excess(solution[0])), np.sign(distances)):
            return solution[0]
        shares = 0.5 ** np.arange(12)[:, None]
        step = np.clip(min(step + shares * (solution[0] - step), key=cost), down, up)
    return step


def least_change(
    matrix: Floats, least: Floats, most: Floats, down: Floats, up: Floats
) -> Floats | None:
    """Return the shortest step within `LinearLimits` of these parts, or None if there is none."""
    identity = np.eye(matrix.shape[1])
    normals = np.vstack([matrix, -matrix, identity, -identity])
    solution = least_distance(normals, np.concatenate([least, -most, down, -up]))
    return None if solution is None else solution[0]


@np.errstate(all="ignore")
def short_steps(matrix: Floats, least: Floats, most: Floats, down: Floats, up: Floats) -> Floats:
    """As `least_change` for a stack of problems, but only nearly shortest, and best effort.

    All are solved at once by holding whatever is broken at its limit. Those for which that fails
    get the exact method.
    """
    goals = np.clip(0.0, least, most)
    held, pinned = (goals != 0) | (least == most), np.zeros(down.shape, bool)
    steps: Floats = np.zeros(down.shape)
    for _ in range(_MOST_ROUNDS):
        steps = _meet(matrix, goals, held, np.where(pinned, steps, 0.0), pinned)
        outside = (steps < down) | (steps > up)
        steps = np.clip(steps, down, up)
        change = np.einsum("pmc,pc->pm", matrix, steps)
        broken = ~held & ((change < least) | (change > most)) & ~outside.any(1, keepdims=True)
        if not (outside.any() or broken.any()):
            break
        goals = np.where(broken, np.clip(change, least, most), goals)
        held, pinned = held | broken, pinned | outside
    norms = np.linalg.norm(matrix, axis=2)
    before, after = (
        np.where(norms > 0, np.abs(np.clip(reached, least, most) - reached) / norms, 0).max(axis=1)
        for reached in (0.0, change)
    )
    for row in np.flatnonzero(~(after <= 1e-3 * before)):
        step = least_change(matrix[row], least[row], most[row], down[row], up[row])
        if step is not None:
            steps[row] = step
    return np.nan_to_num(steps)


def _meet(matrix: Floats, goals: Floats, held: Mask, fixed: Floats, pinned: Mask) -> Floats:
    """Return `fixed` plus the shortest step, in coordinates not pinned, to the held goals."""
    used = held.any(axis=0)
    matrix, held = matrix[:, used], held[:, used]
    needed = goals[:, used] - np.einsum("pmc,pc->pm", matrix, fixed)
    matrix = matrix * ~pinned[:, None, :]
    norms = np.linalg.norm(matrix, axis=2)
    scales = np.where(held & (norms > 0), 1 / norms, 0.0)
    unit = matrix * scales[:, :, None]
    goals = np.clip(needed * scales, -1e3, 1e3)[:, :, None]
    if unit.shape[1] > unit.shape[2]:  # more limits than variables, so keep the smaller factor
        basis, unit = np.linalg.qr(unit)
        goals = basis.transpose(0, 2, 1) @ goals
    gram = unit @ unit.transpose(0, 2, 1)
    ridge = 1e-13 * gram.max(axis=(1, 2), initial=1.0, keepdims=True) * np.eye(unit.shape[1])
    weights = np.linalg.solve(gram + ridge, goals)
    return np.asarray(fixed + (weights.transpose(0, 2, 1) @ unit)[:, 0])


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

    Return z and the multipliers, with ``z = normals.T @ multipliers``; None if there is no such z.
    Rows of zeros are ignored.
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
