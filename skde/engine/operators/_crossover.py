"""From mutants to trial points: crossover, and the ways back into the box."""

import numpy as np
from numpy.random import Generator

from skde.engine.space._box import Box
from skde.numerics import Floats, Mask

from ._mutation import draw_below

_LEVELS = 1 << 16


def binomial(rng: Generator, parents: Floats, mutants: Floats, rate: float | Floats) -> Floats:
    """Cross parents with mutants, coordinate by coordinate.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness.
    parents, mutants : ndarray of shape (size, dimension)
        The points to cross.
    rate : float or ndarray of shape (size,)
        The probability that a coordinate comes from the mutant. One always does.

    Returns
    -------
    ndarray of shape (size, dimension)
        The trial points.
    """
    return np.where(binomial_mask(rng, parents.shape, rate), mutants, parents)


def binomial_mask(rng: Generator, shape: tuple[int, ...], rate: float | Floats) -> Mask:
    """Return where `binomial` would take coordinates from mutants of this `shape`."""
    rows, dimension = shape
    # Sixteen random bits decide a coordinate: four times fewer draws than with floats.
    words = rng.bit_generator.random_raw((rows * dimension + 3) // 4)
    draws = words.view(np.uint16)[: rows * dimension].reshape(shape)
    if isinstance(rate, np.ndarray):
        mask = draws < (rate * (_LEVELS - 1)).astype(np.uint16)[:, None]
    else:
        mask = draws < round(rate * _LEVELS)
    mask[np.arange(rows), draw_below(rng, dimension, rows)] = True
    return mask


def redraw(rng: Generator, box: Box, points: Floats) -> Floats:
    """Replace coordinates that left the box by random ones. Periodic ones wrap round instead.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness.
    box : Box
        The search box.
    points : ndarray of shape (size, dimension)
        Changed in place.

    Returns
    -------
    ndarray
        `points`.
    """
    if not box.euclidean:
        points[...] = box.wrap(points)
    inside = points >= box.lower
    inside &= points <= box.upper
    places = (~inside).ravel().nonzero()[0]
    if len(places):
        unit = rng.random(len(places))
        points.put(places, box.from_unit(unit, columns=places % box.dimension))
    return points


def midpoint(box: Box, points: Floats, parents: Floats) -> Floats:
    """Put coordinates that left the box halfway between the parent and the bound.

    Periodic ones wrap round instead.

    Parameters
    ----------
    box : Box
        The search box.
    points, parents : ndarray of shape (size, dimension)
        The trial points and their parents.

    Returns
    -------
    ndarray
        The repaired points.
    """
    points = box.wrap(points)
    clipped = np.fmin(np.fmax(points, box.lower), box.upper)
    outside = clipped != points
    if np.count_nonzero(outside):
        np.copyto(clipped, 0.5 * (clipped + parents), where=outside)
    return clipped
