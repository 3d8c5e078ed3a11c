"""The shortest step that meets linear limits and stays in a box."""

import numpy as np

from skde.numerics import Floats, Mask
from skde.numerics.quadratic_program import least_distance

_MOST_ROUNDS = 20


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
    gram = unit @ unit.transpose(0, 2, 1) + 1e-13 * np.eye(unit.shape[1])
    weights = np.linalg.solve(gram, np.clip(needed * scales, -1e3, 1e3)[:, :, None])
    return np.asarray(fixed + (weights.transpose(0, 2, 1) @ unit)[:, 0])


def least_change(
    matrix: Floats, least: Floats, most: Floats, down: Floats, up: Floats
) -> Floats | None:
    """Return the shortest s with least <= matrix @ s <= most and down <= s <= up, or None."""
    identity = np.eye(matrix.shape[1])
    normals = np.vstack([matrix, -matrix, identity, -identity])
    solution = least_distance(normals, np.concatenate([least, -most, down, -up]))
    return None if solution is None else solution[0]
