"""Donor choice, crossover and bounds repair, on whole arrays."""

from typing import Any

import numpy as np
from numpy.random import Generator

from skde.engine.space._box import Box
from skde.numerics import Floats, Indices, Mask

_LEVELS = 1 << 16


def draw_below(rng: Generator, limit: int, count: int) -> Indices:
    """Return `count` uniform integers below `limit`, faster than ``rng.integers`` for few."""
    return (rng.random(count) * limit).astype(np.intp)


def draw_donors(rng: Generator, size: int, count: int, extra: int = 0) -> Indices:
    """Draw donors for every member, distinct from each other and from that member.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness.
    size : int
        The number of members; more than `count`.
    count : int
        The number of donors for each member.
    extra : int, default 0
        The last donor may also be one of this many further rows, such as an archive's.

    Returns
    -------
    ndarray of shape (count, size)
        Row numbers.
    """
    choices = np.arange(size - 1.0, size - 1 - count, -1)
    choices[-1] += extra
    donors = (rng.random((count, size)) * choices[:, None]).astype(np.intp)
    # Each draw is a position among the rows not yet taken; step over those, latest first.
    for taken in range(count - 2, -1, -1):
        later = donors[taken + 1 :]
        later += later >= donors[taken]
    donors += donors >= np.arange(size)
    return donors


def binomial_mask(rng: Generator, shape: tuple[int, ...], rate: float | Floats) -> Mask:
    """Choose each coordinate with probability `rate`, and one of every row for certain."""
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


def exponential_mask(rng: Generator, shape: tuple[int, ...], rate: float | Floats) -> Mask:
    """Choose a circular run of coordinates, which goes on with probability `rate` each step."""
    rows, dimension = shape
    length = 1 + np.log1p(-rng.random(rows)) // np.minimum(np.log(rate), -1e-300)
    offset = (np.arange(dimension) - draw_below(rng, dimension, rows)[:, None]) % dimension
    return offset < length[:, None]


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


def redraw(rng: Generator, box: Box, points: Floats) -> Floats:
    """Replace coordinates that left the box by uniform ones.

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
    inside = points >= box.lower
    inside &= points <= box.upper
    places = (~inside).ravel().nonzero()[0]
    if len(places):
        columns = places % box.dimension
        points.put(places, box.lower[columns] + rng.random(len(places)) * box.width[columns])
    return points


def midpoint(box: Box, points: Floats, parents: Floats) -> Floats:
    """Put coordinates that left the box halfway between the parent and the bound.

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
    clipped = np.fmin(np.fmax(points, box.lower), box.upper)
    outside = clipped != points
    if np.count_nonzero(outside):
        np.copyto(clipped, 0.5 * (clipped + parents), where=outside)
    return clipped


def between(ends: Any, share: Any) -> Any:
    """Return what lies `share` of the way from the first of two `ends` to the second."""
    first, last = ends
    return first + (last - first) * share


def draw_between(rng: Generator, ends: Any, count: int) -> Floats:
    """Return `count` uniform numbers between two `ends`."""
    return between(ends, rng.random(count))


def differential(
    base: Floats, factor: float | Floats, points: Floats, *pairs: tuple[Indices, Indices]
) -> Floats:
    """Return ``base + factor * sum(points[a] - points[b])`` over the pairs of rows (a, b).

    `factor` is one number, or one for each mutant.
    """
    (a, b), *others = pairs
    step = points.take(a, axis=0)
    step -= points.take(b, axis=0)
    for a, b in others:
        step += points.take(a, axis=0) - points.take(b, axis=0)
    step *= factor[:, None] if isinstance(factor, np.ndarray) else factor
    step += base
    return step


def reflect(box: Box, points: Floats) -> Floats:
    """Mirror coordinates that left the box in the bound; clip those that then pass the other."""
    clipped = box.clip(points)
    return box.clip(clipped + (clipped - points))
