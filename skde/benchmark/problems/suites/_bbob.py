"""The 24 noiseless BBOB functions (Hansen et al.), through ioh."""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from skde.benchmark._optional import require
from skde.benchmark.problems._problem import Array, Problem

NUMBERS = range(1, 25)


@lru_cache(maxsize=8)
def _native(number: int, instance: int, dimension: int) -> Any:
    # ioh's problems cannot be pickled, so each process builds its own.
    return require("ioh").get_problem(number, instance, dimension)


def _evaluate(number: int, instance: int, x: Array) -> Any:
    return _native(number, instance, len(x))(x.T.tolist())


def bbob(number: int, dimension: int, instance: int) -> Problem:
    if dimension < 2:
        raise ValueError("the BBOB functions need at least 2 variables")
    best = _native(number, instance, dimension).optimum
    return Problem(
        f"bbob_f{number}",
        partial(_evaluate, number, instance),
        [(-5, 5)] * dimension,
        vectorized=True,
        optimum=best.y,
        solution=np.array(best.x),
        instance=instance,
    )
