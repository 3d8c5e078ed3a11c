"""Evaluated points and their ranking.

A score is the complex number ``violation + value * 1j``. NumPy orders complex numbers by real part
and then by imaginary part, so plain ``<``, ``argmin`` and ``argsort`` on scores rank feasible
points by value and ahead of all infeasible ones, in one pass.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from skde.numerics import Floats, Indices, Mask, Scores

from ._plain import stored

WORST = complex(np.inf, np.inf)
USABLE = complex(0, np.inf)  # the scores below it are feasible, and have a value
_INTEGERS = (int, np.integer)
_FEW = 50


def make_scores(values: Floats, violations: Floats | None = None) -> Scores:
    """Combine values and total constraint violations; NaN in either counts as infinite."""
    scores = np.zeros(len(values), complex)
    np.fmin(values, np.inf, out=scores.imag)
    if violations is not None:
        np.fmin(violations, np.inf, out=scores.real)
    return scores


def are_failures(scores: Scores) -> Mask:
    """Tell which points have no value, although no constraint is known to be broken."""
    return (scores.imag == np.inf) & ((scores.real == 0) | (scores.real == np.inf))


@stored
@dataclass(slots=True, eq=False)
class Population:
    """Points with their scores. Index it, and assign to it, by rows like an array.

    Attributes
    ----------
    points : ndarray of shape (size, dimension)
        Search coordinates.
    scores : ndarray of shape (size,)
        Compare them with ``<``: lower is better, feasible beats infeasible, failures come last.
    outputs : dict of ndarray
        What else the evaluations gave, with a row for each point and NaN where it is unknown:
        "constraints", "objectives" if there are several, and "residuals" for a `Batch.probe`.
        For a `Batch.gradient`, "gradient" has the derivatives by the user's variables: first those
        of the value, then those of each constraint.
    """

    points: Floats
    scores: Scores
    outputs: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def unevaluated(cls, points: Floats) -> Population:
        """Return `points` with the worst score."""
        return cls(points, np.full(len(points), WORST))

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, rows: Any) -> Population:
        if isinstance(rows, _INTEGERS):
            rows = np.array([rows])
        outputs = {name: table[rows] for name, table in self.outputs.items()}
        return Population(self.points[rows], self.scores[rows], outputs)

    def __setitem__(self, rows: Any, other: Population) -> None:
        if isinstance(rows, _INTEGERS):
            rows = [rows]
        self.points[rows] = other.points
        self.scores[rows] = other.scores
        for name, table in self.outputs.items():
            table[rows] = other.outputs.get(name, np.nan)

    def fill(self, rows: Any, other: Population) -> None:
        """Assign to `rows`, and also take on the outputs that only `other` has."""
        for name in other.outputs.keys() - self.outputs.keys():
            self.outputs[name] = self._output(name, other.outputs[name].shape[1])
        self[rows] = other

    def _output(self, name: str, width: int) -> Floats:
        return self.outputs[name] if name in self.outputs else np.full((len(self), width), np.nan)

    @property
    def values(self) -> Floats:
        """Objective values; inf where the evaluation failed or was skipped."""
        return self.scores.imag

    @property
    def violations(self) -> Floats:
        """Total constraint violations; 0 where feasible."""
        return self.scores.real

    def order(self) -> Indices:
        """Return the rows from best to worst."""
        plain = len(self.scores) > _FEW and not self.violations.any()  # real numbers sort faster
        return (self.values if plain else self.scores).argsort(kind="stable")

    def best_row(self) -> int:
        """Return the row of the best member."""
        return int(self.scores.argmin())

    def copy(self) -> Population:
        """Return a population that shares no memory with this one."""
        outputs = {name: table.copy() for name, table in self.outputs.items()}
        return Population(self.points.copy(), self.scores.copy(), outputs)

    def join(self, other: Population | None = None, *more: Population) -> Population:
        """Return the members of all these populations."""
        parts = [self] if other is None else [self, other, *more]
        widths = {name: table.shape[1] for part in parts for name, table in part.outputs.items()}
        return Population(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.scores for part in parts]),
            {
                name: np.concatenate([part._output(name, width) for part in parts])
                for name, width in widths.items()
            },
        )

    def admit(self, foreign: Population) -> None:
        """Put the best of other points in the rows of the worst members, where they are better."""
        count = min(len(foreign), len(self))
        newcomers, rows = foreign[foreign.order()[:count]], self.order()[::-1][:count]
        better = newcomers.scores < self.scores[rows]
        self[rows[better]] = newcomers[better]

    def gains(self, trials: Population) -> Floats:
        """Return how much each trial improves on the member in its row: finite, and 0 if not.

        The gain is in violation where that changed, and otherwise in value. A step away from an
        infinite score counts as much as the largest finite gain.
        """
        change = self.scores - trials.scores
        gains = np.fmax(np.where(change.real == 0, change.imag, change.real), 0.0)
        if gains.max() == np.inf:
            finite = np.isfinite(gains)
            gains[~finite] = gains[finite].max(initial=0.0) or 1.0
        return gains

    def replace(self, trials: Population, first: int = 0, *, ties: bool = True) -> Mask:
        """Put each trial in its parent's row if it is better.

        Parameters
        ----------
        trials : Population
            One trial for each of the rows from `first` on, as many as there are trials.
        first : int, default 0
            The row of the first trial's parent.
        ties : bool, default True
            Whether a trial that equals its parent wins.

        Returns
        -------
        ndarray of bool
            Which trials won.
        """
        parents = self.scores[first : first + len(trials.scores)]
        won = trials.scores <= parents if ties else trials.scores < parents
        rows = won.nonzero()[0]
        if len(rows):
            parents[rows] = trials.scores[rows]
            self.points[first:][rows] = trials.points.take(rows, axis=0)
            for name, table in self.outputs.items():
                table[first:][rows] = (
                    trials.outputs[name][rows] if name in trials.outputs else np.nan
                )
        return won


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
