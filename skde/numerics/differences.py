"""Finite differences: how long a step is, which way it goes, and what it shows."""

import numpy as np

from skde.numerics import EPS, Floats, Indices


def inward_steps(points: Floats, sizes: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return exactly representable steps that lead away from the nearer bound.

    They have the wanted `sizes`, up to an eighth of their range.
    """
    sizes = np.minimum(np.maximum(sizes, 4 * EPS * np.abs(points)), (upper - lower) / 8)
    return points + np.where(points - lower <= upper - points, sizes, -sizes) - points


def opposite_steps(points: Floats, steps: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return second steps: the other way, or twice as far where a bound is in the way."""
    fits = np.minimum(points - lower, upper - points) > np.abs(steps)
    return points + np.where(fits, -steps, 2 * steps) - points


def axis_probes(points: Floats, columns: Indices, steps: Floats) -> Floats:
    """Return k copies of each point, with the k `columns` moved in turn by `steps` (..., k)."""
    probes = points[..., None, :].repeat(len(columns), axis=-2)
    probes[..., np.arange(len(columns)), columns] += steps
    return probes


@np.errstate(all="ignore")
def derivatives(steps: Floats, rises: Floats) -> tuple[Floats, Floats]:
    """Return first and second derivatives from one or two steps in each direction.

    `steps` has shape (sides, k), and `rises` (sides, k, m) for m outputs, not finite for a failure.
    With only one usable step, the first derivative is a forward difference and the second is NaN.
    With none, neither is finite.
    """
    forward = rises[0] / steps[0, :, None]
    if len(steps) == 1:
        return forward, np.broadcast_to(np.nan, forward.shape)
    backward = rises[1] / steps[1, :, None]
    second = 2 * (forward - backward) / (steps[0] - steps[1])[:, None]
    both = np.isfinite(second)
    either = np.where(np.isfinite(forward), forward, backward)
    first = np.where(both, forward - second * steps[0, :, None] / 2, either)
    return first, np.where(both, second, np.nan)


@np.errstate(all="ignore")
def forward_differences(moved: Floats, values: Floats, steps: Floats) -> Floats:
    """Return (p, m, k) slopes, or 0 for a failure, from m outputs at p points and their probes."""
    slopes = (moved.reshape(*steps.shape, -1) - values[:, None, :]) / steps[:, :, None]
    return np.where(np.isfinite(slopes), slopes, 0.0).transpose(0, 2, 1)
