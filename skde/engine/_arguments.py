"""The arguments that all faces share, and the terms of a search that follow from them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from skde.numerics import Floats

from ._checks import flag_or_none, real_number, whole_number
from ._strategy import Strategy
from ._terms import Terms
from .space._box import Box
from .space._sampling import SMALLEST_INIT, power_of_two, read_init

DEFAULT_POPSIZE = 15
DEFAULT_TOL = 0.01
FRONT_SIZE = 100
MOST_AT_ONCE = 100_000
MOST_COORDINATES = 10**9  # 8 GB for one copy of the population


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """What a caller says of a search, not yet checked. `differential_evolution` documents each."""

    maxfev: float | None = None
    maxiter: float | None = None
    max_time: float | None = None  # the caller keeps the time
    target: float | None = None
    patience: float | None = None
    tol: float | None = None
    atol: float | None = None
    popsize: int | None = None
    population_size: float | None = None
    batch_size: float | None = None
    init: str | ArrayLike = "latinhypercube"
    x0: Any = None
    polish: Any = True
    noisy: bool | None = None
    residuals: bool = False
    absolute_sigma: bool = False
    likelihood: bool = False
    front_size: int = FRONT_SIZE
    history: bool = True
    record: bool = False


def read_terms(
    box: Box, strategy: Strategy, given: Arguments, workers: int = 1, wide: bool = False
) -> Terms:
    """Check the arguments, and fill in the strategy's defaults.

    `workers` is the number of points that the caller keeps out, if it takes no batches. `wide`
    says that calls cost more than points do.
    """
    init, maxfev = read_init(box, given.init), given.maxfev
    batch_size = None
    if given.batch_size is not None:
        batch_size = whole_number("batch_size", given.batch_size, 1, MOST_AT_ONCE)
    size, iteration_points = _sizes(box, strategy, init, given.popsize, given.population_size)
    sized = given.population_size is not None or not isinstance(init, str)
    if given.popsize is None and not sized:
        # A generation is all that such a strategy has to offer, so it should fill whole rounds.
        width = 1 if strategy.concurrent else batch_size or workers
        size += -size % width
    budgeted = given.max_time is not None or maxfev is not None
    horizon = strategy.generations if maxfev is None else None
    maxiter = math.inf if budgeted else strategy.generations
    if given.maxiter is not None:
        maxiter = horizon = whole_number("maxiter", given.maxiter)
    tolerances = None
    if given.tol is not None or given.atol is not None:
        tolerances = (
            DEFAULT_TOL if given.tol is None else real_number("tol", given.tol),
            0.0 if given.atol is None else real_number("atol", given.atol),
        )
    patience = given.patience
    return Terms(
        size=size,
        sized=sized,
        init=init,
        x0=None if given.x0 is None else box.read_start(given.x0),
        maxfev=math.inf if maxfev is None else whole_number("maxfev", maxfev, 1),
        maxiter=maxiter,
        target=-math.inf if given.target is None else real_number("target", given.target),
        horizon=horizon,
        iteration_points=iteration_points,
        tolerances=tolerances,
        spend_budget=budgeted if tolerances is None else min(tolerances) < 0,
        patient=budgeted or given.maxiter is not None,
        polish=bool(given.polish) and not callable(given.polish),
        residuals=bool(flag_or_none("residuals", given.residuals)),
        batch_size=batch_size,
        history=bool(given.history),
        wide=wide and maxfev is None,
        patience=math.inf if patience is None else whole_number("patience", patience, 1),
        record=bool(flag_or_none("record", given.record)),
    )


def _sizes(
    box: Box, strategy: Strategy, init: str | Floats, popsize: Any, population_size: Any
) -> tuple[int, int]:
    """Return the number of members, and the number of points that SciPy spends an iteration."""
    dimension = max(1, box.dimension)
    multiplier = DEFAULT_POPSIZE if popsize is None else whole_number("popsize", popsize, 1)
    if population_size is not None:
        size = iteration_points = whole_number("population_size", population_size, 1)
        if not isinstance(init, str) and len(init) != size:
            raise ValueError(f"population_size is {size}, but init has {len(init)} rows")
    elif not isinstance(init, str):
        size = iteration_points = len(init)
    else:
        size = iteration_points = max(SMALLEST_INIT, strategy.min_size, multiplier * dimension)
        if popsize is None or strategy.counts_points:
            size = max(strategy.min_size, strategy.default_size(dimension))
        if strategy.counts_points:
            size = min(size, iteration_points)
        if init == "sobol":
            size, iteration_points = power_of_two(size), power_of_two(iteration_points)
    if size < strategy.min_size:
        raise ValueError(
            f"{strategy.name} needs at least {strategy.min_size} members, but population_size or "
            f"init gives {size}"
        )
    if size * dimension > MOST_COORDINATES:
        raise ValueError(
            f"{size} members of {dimension} variables exceed the limit of {MOST_COORDINATES:.0e} "
            "coordinates; lower popsize or population_size"
        )
    return size, iteration_points
