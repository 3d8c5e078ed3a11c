"""Which candidates of a round go on to the next."""

import math

import numpy as np

from skde.engine.space import MixedBox
from skde.tuning.sklearn._candidate import Candidate

_PROMOTED_SHARE = 2 / 3  # of a round; the strategy breeds the rest from them
_FEWEST_PARENTS = 3
_NICHE = 0.15  # the root mean square of differences, as shares of each parameter's range


def promote(
    candidates: list[Candidate], losses: list[float], places: int, box: MixedBox
) -> list[Candidate]:
    """Return the candidates that take some of the next round's `places`, the best first.

    The best few of a guided search are near copies, and the optimum moves as the resources grow.
    So one that lies close to a better promoted one comes after all others that did not fail.
    """
    count = min(places, max(_FEWEST_PARENTS, math.ceil(_PROMOTED_SHARE * places)))
    ranking = np.argsort(losses, kind="stable").tolist()
    positions = box.locate([candidate.point for candidate in candidates])
    leaders: list[int] = []
    for row in ranking:
        if len(leaders) == count or math.isnan(losses[row]):
            break
        if (_distances(box, positions[row], positions[leaders]) >= _NICHE).all():
            leaders.append(row)
    chosen = [candidates[row] for row in dict.fromkeys(leaders + ranking)][:count]
    return [Candidate(each.point, "promoted", given=each.given) for each in chosen]


def _distances(box: MixedBox, one: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Measure by the parameters that `one` has. Other options and missing ones count as 1."""
    gaps = np.where(box.ordered, others - one, others != one)[:, ~np.isnan(one)]
    return np.linalg.norm(np.nan_to_num(gaps, nan=1), axis=1) / math.sqrt(gaps.shape[1] or 1)
