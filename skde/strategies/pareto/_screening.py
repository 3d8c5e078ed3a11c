"""Measures how far a point leads the front, and predicts that for candidates.

The *lead* is the additive epsilon indicator (Zitzler and Künzli, 2004) between a point and the
nearest part of the front, with each objective scaled to the front's range. Surrogates of the recent
points predict a candidate's objectives and constraints. They give only the change from its parent,
whose own outputs are known.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

from skde.engine import Box, Population, Run, stored
from skde.numerics import Floats, Indices
from skde.numerics._radial_basis import RadialBasis
from skde.numerics.fronts import FAR_GAP, contributions, extent

_FEW = 4  # the range of fewer points says little of the objectives' scales
_END_SHARE = 0.03  # of the parents, at least, for the best point in each objective
_FAR = 1e9
_MOST_MODELLED = 200  # variables
_NODES = 110  # of a surrogate, at least
_INFEASIBLE = -1e3  # below any lead that matters


@stored
@dataclass(eq=False)
class NormalizedFront:
    """Measures objectives from the front's best values, in units of `span`."""

    front: Population
    low: Floats
    span: Floats

    @classmethod
    def of(cls, front: Population, members: Population) -> NormalizedFront:
        """The best `members` set the scale where the front has hardly any range."""
        low, high = extent(front.outputs["objectives"])
        span = high - low
        if len(front) < _FEW or not span.all():
            leaders = members[members.order()[: 2 * _FEW]]
            joined = front.join(leaders[np.isfinite(leaders.values)])
            wider = np.ptp(extent(joined.outputs["objectives"]), axis=0)
            span = wider if len(front) < _FEW else np.where(span > 0, span, wider)
        return cls(front, low, np.where(span > 0, span, 1.0))

    @cached_property
    def unit(self) -> Floats:
        return self.scale(self.front.outputs["objectives"])

    @cached_property
    def _line(self) -> tuple[Indices, Floats]:
        places = self.unit[:, 0] - self.unit[:, 1]
        order = places.argsort()
        return order, places[order]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(_across(self.unit), balanced_tree=False, compact_nodes=False)

    def scale(self, values: Floats) -> Floats:
        """NaN becomes far behind the front."""
        return np.fmax(np.fmin((values - self.low) / self.span, _FAR), -_FAR)

    def leads(self, unit: Floats) -> Floats:
        """Return by how much all objectives could rise before the front dominates each row.

        This additive epsilon indicator is negative for a row that is dominated already.
        """
        near = self._nearest(unit, 2 if unit.shape[1] == 2 else 5).T
        margins = [known[near] - value for known, value in zip(self.unit.T, unit.T)]
        return np.asarray(np.max(margins, axis=0).min(axis=0))

    def neighbours(self, rows: Indices, count: int) -> Indices:
        """Return the nearest other rows of the front for each of `rows`, the nearest first."""
        near = self._nearest(self.unit[rows], count + 1)
        gaps = sum(np.abs(known[near] - known[rows, None]) for known in self.unit.T)
        return np.take_along_axis(near, np.argsort(gaps, axis=1)[:, len(self.front) > 1 :], axis=1)

    def draw_parents(self, rng: Generator, count: int) -> Indices:
        """Favour the points that stand alone, and the ends."""
        weights = np.sqrt(contributions(self.unit)) + 1e-300
        weights /= weights.sum()
        ends = self.unit.argmin(axis=0)
        weights[ends] = np.maximum(weights[ends], _END_SHARE)
        return draw_weighted(rng, weights, count)

    def _nearest(self, unit: Floats, count: int) -> Indices:
        """Return the front's rows nearest to each point, ignoring distance along the diagonal."""
        count = min(count, len(self.front))
        if unit.shape[1] > 2:
            return np.asarray(self._tree.query(_across(unit), count)[1].reshape(len(unit), -1))
        order, places = self._line
        first = places.searchsorted(unit[:, 0] - unit[:, 1]) - count // 2
        return np.asarray(order[first.clip(0, len(order) - count)[:, None] + np.arange(count)])


def draw_weighted(rng: Generator, weights: Floats, count: int) -> Indices:
    edges = weights.cumsum()
    return np.asarray(edges[:-1].searchsorted(rng.random(count) * edges[-1], side="right"))


def _across(unit: Floats) -> Floats:
    return unit - unit.mean(axis=1, keepdims=True)


def in_cube(box: Box, points: Floats) -> Floats:
    return (points - box.lower) / box.width


def most_nodes(dimension: int) -> int:
    return max(_NODES, 2 * min(dimension, _MOST_MODELLED) + 10)


def fit_objectives(box: Box, normalized: NormalizedFront, recent: Population) -> RadialBasis | None:
    """Leave out the points furthest behind, whose values would drown the others'."""
    usable = recent[np.isfinite(recent.values)]
    if len(usable) < box.dimension + 3 or box.dimension > _MOST_MODELLED:
        return None
    unit = normalized.scale(usable.outputs["objectives"])
    has_penalty = (normalized.unit > FAR_GAP).any(axis=0)
    penalized = np.asarray(((unit > FAR_GAP) & has_penalty).any(axis=1))
    rows = np.argsort(-normalized.leads(unit))
    rows = rows[~penalized[rows]][: most_nodes(box.dimension)]
    if len(rows) < box.dimension + 3:
        return None
    return RadialBasis(in_cube(box, usable.points[rows]), unit[rows])


def predicted_leads(
    run: Run,
    normalized: NormalizedFront,
    recent: Population,
    objectives: RadialBasis,
    parents: Indices,
    candidates: Floats,
) -> Floats:
    """Return each candidate's predicted lead on the front, or far less if it seems infeasible.

    The candidates are equally many for each of the `parents`, which are rows of the front.
    """
    box, origins = run.box, normalized.front[parents]
    starts, ends = in_cube(box, origins.points), in_cube(box, candidates)
    leads = normalized.leads(_predict(objectives, starts, normalized.unit[parents], ends))
    table, known = recent.outputs.get("constraints"), origins.outputs.get("constraints")
    if run.limits is None or table is None or known is None:
        return leads
    rows = np.flatnonzero(np.isfinite(table).all(axis=1))[-most_nodes(box.dimension) :]
    if len(rows) < box.dimension + 3:
        return leads
    constraints = RadialBasis(in_cube(box, recent.points[rows]), table[rows])
    excess = run.limits.excess(_predict(constraints, starts, known, ends))
    # The solver moves points onto the equalities afterwards.
    shares = (excess / (table[rows].std(axis=0) + 1e-300))[:, ~run.limits.equality].sum(axis=1)
    return np.where(shares > 0, _INFEASIBLE - np.minimum(shares, 1e9), leads)


def _predict(surrogate: RadialBasis, parents: Floats, known: Floats, candidates: Floats) -> Floats:
    """Predict the change from the parent, whose own outputs are known."""
    count, predicted = len(parents), surrogate.predict(np.vstack([parents, candidates]))
    errors = (known - predicted[:count]).repeat(len(candidates) // count, axis=0)
    return np.fmax(np.fmin(predicted[count:] + errors, 1e100), -1e100)
