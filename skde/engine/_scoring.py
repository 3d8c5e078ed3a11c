"""From what the user's functions gave to a scored population."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from skde.numerics import Floats

from ._population import Population, make_scores


class Evaluation(NamedTuple):
    """Evaluated points, of which so many `failed` to give a value."""

    evaluated: Population
    failed: int


def score_points(
    points: Floats,
    values: Floats,
    violations: Floats | None = None,
    outputs: dict[str, Floats] | None = None,
) -> Evaluation:
    evaluated = Population(points, make_scores(values, violations), outputs or {})
    return Evaluation(evaluated, int(np.count_nonzero(values != values)))


@np.errstate(all="ignore")
def total(vector: str, table: Floats) -> Floats:
    """Return one value for each row of "residuals", or a provisional one for "objectives"."""
    return np.einsum("ij,ij->i", table, table) if vector == "residuals" else table.sum(axis=1)
