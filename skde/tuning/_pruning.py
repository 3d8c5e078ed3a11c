"""The engine's selection for evaluations that a pruner may cut short."""

import numpy as np

from skde.engine import Population, Run
from skde.engine._population import make_scores
from skde.engine.selection import Selection
from skde.numerics import Scores


class PrunedLast(Selection):
    """Pruned points follow complete ones: those that got furthest first, and then by their loss.

    They arrive with an infinite value, and with their step and loss as the output "pruned".
    """

    def note(self, run: Run, evaluated: Population) -> bool:
        self.varied |= _any_pruned(evaluated)
        return super().note(run, evaluated)

    @np.errstate(all="ignore")
    def score(self, run: Run, evaluated: Population) -> Scores:
        if not _any_pruned(evaluated):
            return evaluated.scores
        steps, losses = evaluated.outputs["pruned"].T
        pruned = ~np.isnan(steps)
        _, ranks = np.unique(make_scores(losses[pruned], -steps[pruned]), return_inverse=True)
        complete = evaluated.values[~pruned & np.isfinite(evaluated.values)]
        worst, spread = (complete.max(), np.ptp(complete)) if len(complete) else (0.0, 0.0)
        scores = evaluated.scores.copy()
        scores.imag[pruned] = worst + (spread or abs(worst) or 1.0) * (1 + ranks / len(ranks))
        return scores

    def rank(self, run: Run, evaluated: Population) -> None:
        if _any_pruned(evaluated) or _any_pruned(run.population):
            scores = self.score(run, evaluated.join(run.population))
            evaluated.scores[:], run.population.scores[:] = np.split(scores, [len(evaluated)])


def _any_pruned(evaluated: Population) -> bool:
    table = evaluated.outputs.get("pruned")
    return table is not None and not np.isnan(table[:, 0]).all()
