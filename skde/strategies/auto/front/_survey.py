"""The front at one moment, prepared for breeding from it and for judging points against it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator
from scipy.spatial import KDTree

from skde.engine import Population, stored
from skde.numerics import Floats, Indices
from skde.numerics.fronts import contributions

_FEW = 4  # points, whose range says little of the objectives' scales
_END_SHARE = 0.03  # of the parents, at least, for the best point in each objective
_FAR = 1e9
ALPHA = 0.5


@stored
@dataclass(eq=False)
class FrontSurvey:
    """Measures objectives from the front's best values, in units of `span`."""

    front: Population
    low: Floats
    span: Floats

    @classmethod
    def of(cls, front: Population, others: Floats) -> FrontSurvey:
        """`others` are the objectives of good points, for when the front has hardly any range."""
        columns = np.ascontiguousarray(front.outputs["objectives"].T)
        span = np.ptp(columns, axis=1)
        if len(others):
            wider = np.maximum(span, np.ptp(others, axis=0))
            span = wider if len(front) < _FEW else np.where(span > 0, span, wider)
        return cls(front, columns.min(axis=1), np.where(span > 0, span, 1.0))

    @cached_property
    def unit(self) -> Floats:
        return self.scale(self.front.outputs["objectives"])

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
        near = self._nearest(unit, 2 if unit.shape[1] == 2 else 6).T
        margins = [known[near] - value for known, value in zip(self.unit.T, unit.T)]
        return np.asarray(np.max(margins, axis=0).min(axis=0))

    def neighbours(self, rows: Indices, count: int) -> Indices:
        """Return the nearest other rows of the front for each of `rows`, the nearest first."""
        near = self._nearest(self.unit[rows], count + 1)
        return near[:, 1:] if len(self.front) > 1 else near

    def draw_parents(self, rng: Generator, count: int) -> Indices:
        """Favour the points that stand alone, and the ends."""
        weights = contributions(self.unit) ** ALPHA + 1e-300
        weights /= weights.sum()
        ends = self.unit.argmin(axis=0)
        weights[ends] = np.maximum(weights[ends], _END_SHARE)
        return draw_weighted(rng, weights, count)

    def _nearest(self, unit: Floats, count: int) -> Indices:
        near = self._tree.query(_across(unit), min(count, len(self.front)))[1]
        return np.asarray(near.reshape(len(unit), -1))


def draw_weighted(rng: Generator, weights: Floats, count: int) -> Indices:
    edges = weights.cumsum()
    return np.asarray(edges[:-1].searchsorted(rng.random(count) * edges[-1], side="right"))


def _across(unit: Floats) -> Floats:
    """Project along the diagonal, so that a point lands by the part of the front that it faces."""
    return unit[:, 1:] - unit[:, :1] if unit.shape[1] == 2 else unit - unit.mean(axis=1)[:, None]
