"""Random choices of rows."""

import numpy as np
from numpy.random import Generator

from skde.numerics import Indices


def draw_below(rng: Generator, limit: int, count: int) -> Indices:
    """Draw uniform integers, faster than ``rng.integers`` does for few.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness.
    limit, count : int
        The integers run from 0 to ``limit - 1``, and there are `count` of them.

    Returns
    -------
    ndarray of shape (count,)
    """
    return (rng.random(count) * limit).astype(np.intp)


def draw_donors(rng: Generator, size: int, count: int, extra: int = 0) -> Indices:
    """Draw donors for every member, distinct from each other and from that member.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness.
    size : int
        The number of members. If it is only `count`, each member is one of its own donors.
    count : int
        The number of donors for each member.
    extra : int, default 0
        The last donor may also be one of this many further rows, such as an archive's.

    Returns
    -------
    ndarray of shape (count, size)
        Row numbers.
    """
    if size == count:
        return rng.random((count, size)).argsort(axis=0)
    choices = np.arange(size - 1.0, size - 1 - count, -1)
    choices[-1] += extra
    donors = (rng.random((count, size)) * choices[:, None]).astype(np.intp)
    # Each draw is a position among the rows not yet taken; step over those, latest first.
    for taken in range(count - 2, -1, -1):
        later = donors[taken + 1 :]
        later += later >= donors[taken]
    donors += donors >= np.arange(size)
    return donors
