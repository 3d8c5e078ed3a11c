"""Starting populations and seeds."""

from typing import Any

import numpy as np
from numpy.random import Generator

from skde.engine._checks import one_of
from skde.numerics import Floats

from ._box import REACH, Box

DESIGNS = ("latinhypercube", "sobol", "halton", "random")
SMALLEST_INIT = 5


def private_generator(source: Any) -> Generator:
    """Return a generator that only the search draws from, seeded from `source`.

    `source` is ``numpy.random``, a RandomState or anything that ``default_rng`` takes.
    """
    if source is not np.random and not isinstance(source, np.random.RandomState):
        try:
            source = np.random.default_rng(source)
        except (TypeError, ValueError) as error:
            raise type(error)(f"rng cannot seed a generator: {error}") from None
    return Generator(np.random.PCG64(int.from_bytes(source.bytes(16), "little")))


def sample(
    rng: Generator, box: Box, count: int, design: str = "random", reach: float = REACH
) -> Floats:
    """Draw points that are spread over a box.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness.
    box : Box
        The region to cover.
    count : int
        The number of points.
    design : {"random", "latinhypercube", "sobol", "halton"}, default "random"
        How to spread them.
    reach : float, default 100
        How far from the guess they lie where a bound is missing, as in `Box.from_unit`.

    Returns
    -------
    ndarray of shape (count, dimension)
        Search coordinates.
    """
    if design in ("sobol", "halton"):
        from scipy.stats import qmc  # slow to import, and rarely needed

        seed = int(rng.integers(2**63))
        if design == "sobol":
            unit = qmc.Sobol(box.dimension, rng=seed).random(power_of_two(count))[:count]
        else:
            unit = qmc.Halton(box.dimension, rng=seed).random(count)
    else:
        unit = rng.random((count, box.dimension))
    if design == "latinhypercube":
        strata = rng.permuted(np.tile(np.arange(count), (box.dimension, 1)), axis=1)
        unit = (unit + strata.T) / count
    return box.from_unit(unit, reach)


def power_of_two(count: int) -> int:
    """Return the least power of two that is at least `count`."""
    return 1 << (count - 1).bit_length()


def read_init(box: Box, init: Any) -> str | Floats:
    """Check `init`, and return a design's name or the given points in search coordinates."""
    if isinstance(init, str):
        return one_of("init", init, DESIGNS)
    rows = box.form.read_points("init", init)
    variables = len(box.bounds)
    if rows.ndim != 2 or rows.shape[1] != variables or len(rows) < SMALLEST_INIT:
        raise ValueError(
            f"init must be one of {', '.join(DESIGNS)} or an array of shape (S, {variables}) "
            f"with S >= {SMALLEST_INIT}; got shape {rows.shape}"
        )
    for row, column in np.argwhere(np.isnan(rows)):
        raise ValueError(f"init[{row}, {column}] is NaN")
    return box.encode(rows)
