"""Estimates full results from partial ones: a pruned trial's, or those of an earlier halving round.

A result has a *curve*: its losses by stage, where a stage is a step or an amount of resources on a
logarithmic scale. The results that went on beyond a stage show how losses there turn into final
ones. A result that ended there is mapped likewise, quantile to quantile, so the two may even be
different metrics. Stages are taken from the last to the first, and each builds on the later ones.
"""

import math
from collections.abc import Mapping

import numpy as np

from skde.engine import Population, Run
from skde.engine.selection import Selection
from skde.numerics import Floats, Scores

STAGES = 48


def stages(losses: Mapping[int, float]) -> dict[int, float]:
    """Return a curve from losses by step. Each stage is about 40% longer than the one before."""
    return {
        min(round(2 * math.log2(1 + max(step, 0))), STAGES - 1): loss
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
