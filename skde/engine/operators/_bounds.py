"""Ways back into the box for trials that left it."""

import numpy as np
from numpy.random import Generator

from skde.engine.space._box import Box
from skde.numerics import Floats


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
