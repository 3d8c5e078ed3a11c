"""The rounds of a halving search, each made from the results of the one before."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator
from sklearn.base import is_classifier

from skde.engine.space import MixedBox, point_key, sample
from skde.tuning._results import Result
from skde.tuning.sklearn._batches import Round
from skde.tuning.sklearn._candidate import Candidate
from skde.tuning.sklearn._cross_validation import Folds
from skde.tuning.sklearn._host import HostFit
from skde.tuning.sklearn._search_loop import SearchLoop

from ._promotion import promote
from ._schedule import SAMPLES, HalvingSchedule
from ._subsamples import Subsamples

_MOST_EARLIER = 100  # results of earlier rounds that guide the next


def rounds(
    search: Any, loop: SearchLoop, schedule: HalvingSchedule, host: HostFit, folds: Folds
) -> Iterator[Round]:
    """Yield each round once `loop` has run the one before."""
    by_samples = search.resource == SAMPLES
    labels = host.y if by_samples and is_classifier(search.estimator) else None
    rng, box = np.random.default_rng(loop.seed), loop.parameters.space
    subsamples = Subsamples(folds, labels, rng)
    startup = search.n_startup_trials
    if startup is None:  # cheap scores mislead, so they guide only half of the first round
        startup = schedule.n_candidates[0] // 2
    given = loop.parameters.given(search.estimator)
    opening = _spread_out(given, min(startup, schedule.n_candidates[0]), box, rng)
    earlier: list[Result] = []
    for index, (count, amount) in enumerate(zip(schedule.n_candidates, schedule.n_resources)):
        plan = Round(
            count,
            subsamples.take(amount / host.n_samples) if by_samples else folds,
            opening,
            n_startup_trials=0,  # the opening takes their place
            index=index,
            fixed={} if by_samples else {search.resource: amount},
            resources=amount,
            earlier=earlier,
        )
        yield plan
        if index + 1 < len(schedule.n_candidates):
            done = [candidate for candidate in loop.finished if candidate.round == index]
            losses = [loop.objectives.losses(candidate)[0] for candidate in done]
            opening = promote(done, losses, schedule.n_candidates[index + 1], box)
            partial = [
                Result(0, done[n].point, (losses[n],), {}, plan.curve(done[n], losses[n]), True)
                for n in np.argsort(losses, kind="stable")[::-1]
            ]
            earlier = [*earlier, *partial][-_MOST_EARLIER:]


def _spread_out(
    given: list[Candidate], count: int, box: MixedBox, rng: Generator
) -> list[Candidate]:
    """Fill up to `count` candidates with the distinct points of a Latin hypercube."""
    if count <= len(given):
        return given
    points = box.named(sample(rng, box, count - len(given), "latinhypercube"))
    taken = {point_key(candidate.point) for candidate in given}
    new = {key: point for point in points if (key := point_key(point)) not in taken}
    return given + [Candidate(point, "start") for point in new.values()]
