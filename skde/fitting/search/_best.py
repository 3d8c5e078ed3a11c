"""From a search's minima to the one to return: the plain one of the best, polished."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator

from skde.numerics import Floats

from ._equal import ALIAS, Symmetries, drawn_to_guess, nearest, unaliased
from ._problem import FitProblem
from ._search import NEAR, TIE, GlobalSearch

_EQUAL, _NEARLY_AS_GOOD = 0.01, 4.0  # in chi-square: a tenth of a standard error, and two
_POLISH_STEPS, _POLISH_TOLERANCE = 300, 1e-13
_CREEPS = "The fit was still improving slowly when it stopped: some parameter may grow without end"
_ROUGH = 1e-13  # a model's precision, from which the polish takes central differences
_FINISHING_CALLS = 12  # set aside from the search, for each parameter


@dataclass(eq=False)
class Found:
    """The best point of a problem, and what speaks against it."""

    point: Floats
    cost: float
    converged: bool
    covariance: Floats | None = None  # SciPy's, if this is where its fit converged
    doubt: str | None = None
    is_white: bool = True
    others: Floats = field(default_factory=lambda: np.empty((0, 0)))  # minima of about its cost
    smoother: Floats | None = None  # an equal fit of which this one is an alias


def find_best(
    problem: FitProblem,
    seeds: Floats,
    local: Found | None,
    rng: Generator,
    effort: float,
    broadcast: bool,
) -> Found | None:
    """Return the plain one of the best fits, no worse than a `local` one; None if all fail."""
    model, size = problem.model, seeds.shape[1]
    kept = local if local is not None and local.cost < math.inf else None
    if not size:
        return Found(np.empty(0), problem.cost(problem.residuals(np.empty(0))), True)
    if not effort:
        return kept if local is not None else _polish(problem, seeds[0])
    search, left = GlobalSearch(problem, rng, effort), model.most_calls - model.calls
    reserve = min(_FINISHING_CALLS * (size + 1), left / 2)
    with model.within(left - reserve):
        search.run(seeds, broadcast)
    found = None
    if len(search.points):
        with model.within(model.most_calls - model.calls - 2 * size - 2):
            found = _choose(problem, search, kept, rng)
    if found is None or (kept is not None and kept is not found and _will_do(problem, kept, found)):
        if kept is None:
            return None
        if found is not None:
            kept.converged |= found.converged
            kept.smoother = found.smoother
        found = kept
    found.others, found.is_white = search.points, search.is_white
    found.doubt = found.doubt or search.doubt(found.point)
    return found


def _will_do(problem: FitProblem, local: Found, found: Found) -> bool:
    """Tell whether to return the local fit: a program that was right keeps its digits."""
    tie = TIE * found.cost + problem.exact_cost
    if not found.cost <= local.cost + tie:
        return True
    if local.cost > found.cost + tie:
        return False
    if found.converged and not local.converged:
        return False
    # Costs are level all along the way to the same minimum, and not to a symmetric one.
    between = local.point + 0.382 * (found.point - local.point)
    rise = problem.cost(problem.residuals(between)) - found.cost
    return problem.model.exhausted or rise <= _EQUAL * problem.unit(found.cost) + tie


def _choose(
    problem: FitProblem, search: GlobalSearch, local: Found | None, rng: Generator
) -> Found | None:
    points, costs, guess = search.points, search.costs, problem.parameters.guess
    unit, smoother = problem.unit(search.least), None
    equal = search.least + _EQUAL * unit
    own = (local.point, local.cost) if local is not None else search.from_seeds
    from_guess = own[1] <= equal and problem.parameters.is_guessed
    point = own[0] if from_guess else points[nearest(points[costs <= equal], guess)]
    squares = problem.squares(problem.sample(problem.per_observation(problem.target), rng))
    # Among very many observations the test is costly, and near a guess an alias is the user's own.
    stayed = from_guess and problem.sampled and np.allclose(point, guess, rtol=0.5, atol=0)
    if len(squares.stepped) and not stayed and problem.roughness(point[None])[0] > ALIAS:
        # An alias may even fit a little better, if the observations are not quite evenly spaced.
        room = NEAR * unit if local is None else min(NEAR * unit, local.cost - search.least)
        plain = unaliased(problem, squares, point, room + _EQUAL * unit)
        if from_guess and plain is not point and problem.roughness(guess[None])[0] > ALIAS:
            smoother = plain  # the guess has asked for this alias
        elif plain is not point:
            point, from_guess = plain, False
    if len(squares.stepped):
        level = equal
        if problem.sampled or not from_guess:
            level = float(squares.project(point[None])[1][0]) + _EQUAL * unit
        if not from_guess and not np.isnan(guess).all():
            equals = drawn_to_guess(squares, point, guess, level)
            roughness = problem.roughness(equals)
            equals = equals[roughness <= max(ALIAS, roughness[0])]
            point = equals[nearest(equals, guess)]
        point = Symmetries(squares, point, guess, level).plainest()
    is_local = local is not None and local.converged and (point == local.point).all()
    found = local if is_local and own[1] <= (1 + TIE) * search.least else _polish(problem, point)
    if found is None:
        return Found(point, search.least, search.is_white)
    found.smoother = smoother
    return found


def _polish(problem: FitProblem, point: Floats) -> Found | None:
    """Descend to the last digits, first with projection, and then by the model's own values."""
    squares = replace(problem.lean_squares(), central=problem.precision > _ROUGH)
    tolerance = max(_POLISH_TOLERANCE, 1e-10 * problem.sampled)
    for stage in [squares, squares.without_projection()][: 1 + bool(len(squares.linear.indices))]:
        ends = stage.descend(point[None], _POLISH_STEPS, tolerance)
        if not ends.costs[0] < math.inf:
            return None
        point = ends.points[0]
    found = Found(point, float(ends.costs[0]), converged=not problem.model.exhausted)
    found.doubt = _CREEPS if found.converged and not ends.converged[0] else None
    return found


def find_rival(problem: FitProblem, found: Found, errors: Floats, absolute: bool) -> Floats | None:
    """Return a fit that is nearly as good, with other parameters and another curve."""
    if found.smoother is not None:
        return found.smoother
    if not len(found.others):
        return None
    unit = 1.0 if absolute else problem.unit(found.cost)
    apart = np.abs(found.others - found.point) - 1e-6 * np.abs(found.point) > 2 * errors
    others = found.others[apart.any(axis=1)]
    own = problem.residuals(found.point) if len(others) else found.point
    for other in others:
        theirs = problem.residuals(other)
        rise = problem.cost(theirs) - found.cost
        # Within one valley, or with components swapped, the rise is the whole difference.
        beyond = np.sum((theirs - own) ** 2) - abs(theirs @ theirs - own @ own)
        if rise <= _NEARLY_AS_GOOD * unit and beyond > 0.5 * unit + problem.exact_cost:
            squares, level = problem.lean_squares(), found.cost + rise + _EQUAL * unit
            return Symmetries(squares, other, problem.parameters.guess, level).plainest()
    return None
