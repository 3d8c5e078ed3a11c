"""The finished evaluations of a search, in a form that outlives changes of its space.

A pruned trial, or a candidate of an earlier halving round, is a *partial* result. Its *curve* holds
its losses by stage, where a stage is a step or an amount of resources on a logarithmic scale. The
results that went on beyond a stage show how losses there turn into final ones. A result that ended
there is mapped likewise, quantile to quantile, so the two may even be different metrics.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skde.engine import Population, Run
from skde.engine._population import make_scores, total
from skde.engine.selection import ParetoSelection, Selection
from skde.engine.space import Point, point_key
from skde.numerics import Floats, Scores

_STAGES = 48
_LARGEST_LOSS = 1e300  # the engine would end a run at -inf


@dataclass(frozen=True, eq=False)
class Result:
    """One finished evaluation."""

    number: int  # the host's number for it
    point: Point
    losses: tuple[float, ...]  # one for each objective; NaN if it failed
    constraints: Mapping[str, float] = field(default_factory=dict)  # 0 or less is satisfied
    curve: dict[int, float] = field(default_factory=dict)  # its losses along the way, by stage
    partial: bool = False  # it was cut short, so that only its curve counts
    # Each number's place in the range that it then had.
    positions: Point = field(default_factory=dict)

    def codes(self, relative: Collection[str]) -> Point:
        """Return the point, with positions for the `relative` parameters."""
        moved = {name: self.positions[name] for name in relative if name in self.positions}
        return {**self.point, **moved} if moved else self.point

    @property
    def failed(self) -> bool:
        return any(map(math.isnan, self.losses))

    @cached_property
    def violation(self) -> float:
        if self.failed or any(map(math.isnan, self.constraints.values())):
            return math.inf
        return sum((max(value, 0) for value in self.constraints.values()), 0.0)


class TrialResults(list[Result]):
    """Results in order of arrival.

    Attributes
    ----------
    by_key : dict
        The first result of each point.
    settled : dict
        The same, less the points that have only failed once, which may be tried again.
    """

    def __init__(self, objectives: int) -> None:
        self.objectives = objectives
        self.by_key: dict[int, Result] = {}
        self.settled: dict[int, Result] = {}

    def add(self, result: Result, planned_key: int | None = None) -> None:
        """Append a result. A trial that ends early has only a part of its planned point."""
        self.append(result)
        own_key = point_key(result.point)
        for key in {own_key, own_key if planned_key is None else planned_key}:
            first = self.by_key.setdefault(key, result)
            if first is not result or not result.failed:
                self.settled[key] = first


def selection_for(objectives: int) -> Selection:
    return EstimatingSelection() if objectives == 1 else ParetoSelection()


def scored(points: Floats, results: Sequence[Result], for_models: bool = False) -> Population:
    """Return results as the engine takes them.

    The outputs `for_models` depend on the whole set, so they cannot be joined with another's.
    """
    losses = np.maximum([result.losses for result in results], -_LARGEST_LOSS)
    values, outputs = losses[:, 0], {}
    if losses.shape[1] > 1:
        values, outputs = total("objectives", losses), {"objectives": losses}
    elif any(result.curve for result in results):
        curves = np.full((len(results), _STAGES), np.nan)
        for curve, result in zip(curves, results):
            curve[list(result.curve)] = list(result.curve.values())
        ends = np.array([[max(r.curve) if r.partial else np.nan] for r in results])
        values = np.where(np.isnan(ends[:, 0]), values, np.inf)
        outputs = {"curve": curves, "stage": ends}
        if for_models:
            first, last = np.flatnonzero(~np.isnan(curves).all(axis=0))[[0, -1]]
            outputs["fidelity"] = np.nan_to_num((ends - first) / max(last - first, 1), nan=1)
    if for_models and (names := dict.fromkeys(n for each in results for n in each.constraints)):
        rows = [[result.constraints.get(name, np.nan) for name in names] for result in results]
        outputs["constraints"] = np.array(rows, dtype=float)
    violations = np.array([result.violation for result in results])
    return Population(points, make_scores(values, violations), outputs)


def stages(losses: Mapping[int, float]) -> dict[int, float]:
    """Return a curve from losses by step. Each stage is about 40% longer than the one before."""
    return {
        min(round(2 * math.log2(1 + max(step, 0))), _STAGES - 1): loss
        for step, loss in sorted(losses.items())
    }


class EstimatingSelection(Selection):
    """Scores a partial result by an estimate of its full loss, from the others in its set.

    Such a result arrives with an infinite value. The outputs are each result's "curve", and
    the "stage" at which it ended, or NaN if it is complete.
    """

    def note(self, run: Run, evaluated: Population) -> bool:
        self.varied |= _any_partial(evaluated)
        return super().note(run, evaluated)

    @np.errstate(all="ignore")
    def score(self, run: Run, evaluated: Population) -> Scores:
        if not _any_partial(evaluated):
            return evaluated.scores
        ends, curves = evaluated.outputs["stage"][:, 0], evaluated.outputs["curve"]
        losses = np.where(np.isnan(ends), evaluated.values, np.inf)
        for stage in np.unique(ends[~np.isnan(ends)])[::-1].astype(int):
            reported = np.isfinite(curves[:, stage])
            ended, known = reported & (ends == stage), reported & np.isfinite(losses)
            early, later = curves[ended, stage], losses[np.isfinite(losses)]
            if known.any():
                losses[ended] = _mapped(early, curves[known, stage], losses[known])
            elif len(later):  # with nothing to compare them to, they follow the rest
                losses[ended] = later.max() + early - early.min(initial=np.inf)
            else:
                losses[ended] = early
        scores = evaluated.scores.copy()
        scores.imag = np.fmin(losses, np.inf)
        return scores

    def rank(self, run: Run, evaluated: Population) -> None:
        if _any_partial(evaluated) or _any_partial(run.population):
            scores = self.score(run, evaluated.join(run.population))
            evaluated.scores[:], run.population.scores[:] = np.split(scores, [len(evaluated)])


def _mapped(early: Floats, known_early: Floats, known_full: Floats) -> Floats:
    """Match quantiles, and go on in a straight line beyond the worst. None beats the best."""
    known_early, known_full = np.sort(known_early), np.sort(known_full)
    spreads = np.ptp(known_full), np.ptp(known_early)
    slope = spreads[0] / spreads[1] if all(spreads) else 1.0
    beyond = np.maximum(early - known_early[-1], 0)
    return np.interp(early, known_early, known_full) + slope * beyond


def _any_partial(evaluated: Population) -> bool:
    ends = evaluated.outputs.get("stage")
    return ends is not None and not np.isnan(ends).all()
