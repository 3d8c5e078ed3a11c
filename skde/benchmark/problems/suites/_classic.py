"""The papers' functions as problems: plain, shifted, rotated or both."""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skde.benchmark.problems._problem import Array, Function, Problem

from . import _functions as functions


class Formula(NamedTuple):
    function: Function
    half_width: float
    solution: float = 0.0


CLASSIC = {
    "sphere": Formula(functions.sphere, 100),
    "weighted_sphere": Formula(functions.weighted_sphere, 5.12),
    "quartic": Formula(functions.quartic, 1.28),
    "noisy_quartic": Formula(functions.quartic, 1.28),
    "elliptic": Formula(functions.elliptic, 100),
    "step": Formula(functions.step, 100),
    "schwefel_1_2": Formula(functions.schwefel_1_2, 100),
    "schwefel_2_21": Formula(functions.schwefel_2_21, 100),
    "schwefel_2_22": Formula(functions.schwefel_2_22, 10),
    "schwefel_2_26": Formula(functions.schwefel_2_26, 500, functions.SCHWEFEL_2_26_SOLUTION),
    "rosenbrock": Formula(functions.rosenbrock, 30, 1),
    "griewank": Formula(functions.griewank, 600),
    "ackley": Formula(functions.ackley, 32),
    "rastrigin": Formula(functions.rastrigin, 5.12),
    "noncontinuous_rastrigin": Formula(functions.noncontinuous_rastrigin, 5.12),
    "weierstrass": Formula(functions.weierstrass, 0.5),
    "penalized_1": Formula(functions.penalized_1, 50, -1),
    "penalized_2": Formula(functions.penalized_2, 50, 1),
}


@dataclass(frozen=True, eq=False)
class Moved:
    """`function`, whose optimum is at `origin`, turned by `matrix` and moved to `centre`."""

    function: Function
    centre: Array
    matrix: Array | None = None
    origin: float = 0.0

    def __call__(self, x: Array) -> Array:
        z = x.T - self.centre
        if self.matrix is not None:
            z = z @ self.matrix
        return self.function((z + self.origin).T if self.origin else z.T)


def _add_uniform_noise(values: Array, rng: np.random.Generator) -> Array:
    return values + rng.random(len(values))


def _rng(name: str, instance: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(name.encode()), instance])


def random_rotation(name: str, dimension: int, instance: int) -> Array:
    q, r = np.linalg.qr(_rng(f"rotated_{name}", instance).standard_normal((dimension, dimension)))
    return q * np.sign(np.diag(r))


def classic(
    name: str,
    dimension: int,
    instance: int = 1,
    *,
    shifted: bool = False,
    matrix: Array | None = None,
    half_width: float | None = None,
) -> Problem:
    """Build a problem; a shift puts the optimum at a random point in the inner 80% of the box."""
    function, usual_half_width, origin = CLASSIC[name]
    half_width = half_width or usual_half_width
    solution = np.full(dimension, float(origin))
    if shifted:
        solution = half_width * _rng(name, instance).uniform(-0.8, 0.8, dimension)
    if shifted or matrix is not None:
        function = Moved(function, solution, matrix, origin)
    return Problem(
        "shifted_" * shifted + "rotated_" * (matrix is not None) + name,
        function,
        [(-half_width, half_width)] * dimension,
        vectorized=True,
        optimum=0.0,
        solution=solution,
        noise=_add_uniform_noise if name == "noisy_quartic" else None,
        instance=instance,
    )
