"""Predicts which candidates are worth evaluating, from surrogates of the recent points."""

from __future__ import annotations

import numpy as np

from skde.engine import Box, Population, Run
from skde.numerics import Floats, Indices

from ._surrogate import FrontModel
from ._survey import FrontSurvey

_MOST_MODELLED = 200  # variables
_NODES = 110  # of a surrogate, at least
_INFEASIBLE = -1e3  # below any lead that matters


def in_cube(box: Box, points: Floats) -> Floats:
    return (points - box.lower) / box.width


def most_nodes(dimension: int) -> int:
    return max(_NODES, 2 * min(dimension, _MOST_MODELLED) + 10)


def fit_objectives(box: Box, survey: FrontSurvey, recent: Population) -> FrontModel | None:
    """Leave out the points furthest behind, whose values would drown the others'."""
    usable = recent[np.isfinite(recent.values)]
    if len(usable) < box.dimension + 3 or box.dimension > _MOST_MODELLED:
        return None
    unit = survey.scale(usable.outputs["objectives"])
    rows = np.argsort(-survey.leads(unit))[: most_nodes(box.dimension)]
    return FrontModel(in_cube(box, usable.points[rows]), unit[rows])


def promise(
    run: Run,
    survey: FrontSurvey,
    recent: Population,
    objectives: FrontModel,
    parents: Indices,
    candidates: Floats,
) -> Floats:
    """Return each candidate's predicted lead on the front, or far less if it seems infeasible.

    The candidates are equally many for each of the `parents`, which are rows of the front.
    """
    box, origins = run.box, survey.front[parents]
    starts, ends = in_cube(box, origins.points), in_cube(box, candidates)
    leads = survey.leads(_predict(objectives, starts, survey.unit[parents], ends))
    table, known = recent.outputs.get("constraints"), origins.outputs.get("constraints")
    if run.limits is None or table is None or known is None:
        return leads
    rows = np.flatnonzero(np.isfinite(table).all(axis=1))[-most_nodes(box.dimension) :]
    if len(rows) < box.dimension + 3:
        return leads
    constraints = FrontModel(in_cube(box, recent.points[rows]), table[rows])
    excess = run.limits.excess(_predict(constraints, starts, known, ends))
    # The solver moves points onto the equalities afterwards.
    shares = (excess / (table[rows].std(axis=0) + 1e-300))[:, ~run.limits.equality].sum(axis=1)
    return np.where(shares > 0, _INFEASIBLE - np.minimum(shares, 1e9), leads)


def _predict(surrogate: FrontModel, parents: Floats, known: Floats, candidates: Floats) -> Floats:
    """Predict the change from the parent, whose own outputs are known."""
    count, predicted = len(parents), surrogate.predict(np.vstack([parents, candidates]))
    errors = (known - predicted[:count]).repeat(len(candidates) // count, axis=0)
    return np.fmax(np.fmin(predicted[count:] + errors, 1e100), -1e100)
