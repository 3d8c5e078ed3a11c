"""The rounds of a halving search: their sizes, who is promoted, who is new, and their samples.

The numbers of candidates and resources are those of ``HalvingRandomSearchCV``.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from sklearn.base import is_classifier
from sklearn.utils.multiclass import type_of_target

from skde.engine.space import MixedBox, point_key, sample
from skde.tuning._results import Result
from skde.tuning.sklearn._candidate import Candidate
from skde.tuning.sklearn._cross_validation import Folds
from skde.tuning.sklearn._host import HostFit
from skde.tuning.sklearn._parameters import read_branches
from skde.tuning.sklearn._search_loop import Round, SearchLoop

SAMPLES = "n_samples"
_MOST_EARLIER = 100  # results of earlier rounds that guide the next

_PROMOTED_SHARE = 2 / 3  # of a round; the strategy breeds the rest from them
_FEWEST_PARENTS = 3
_NICHE = 0.15  # the root mean square of differences, as shares of each parameter's range

_FEWEST_TEST_ROWS = 10  # scores such as R2 and AUC are undefined on one or two


@dataclass(frozen=True)
class HalvingSchedule:
    """Each field is the fitted attribute of that name, for a space that never runs out."""

    n_candidates: list[int]
    n_resources: list[int]
    n_required_iterations: int
    n_possible_iterations: int


def read_schedule(search: Any, n_samples: int) -> HalvingSchedule:
    """Read the arguments of a halving search, once the host has found its range of resources."""
    branches = read_branches(search.param_distributions)
    if search.resource != SAMPLES and any(search.resource in branch for branch in branches):
        raise ValueError(
            f"Cannot use parameter {search.resource} as the resource since it is part of the "
            "searched parameters."
        )
    factor, least, most = search.factor, search.min_resources_, search.max_resources_
    count = most // least if search.n_candidates == "exhaust" else search.n_candidates
    count = min(count, _grid_size(branches))
    required = 1 + math.floor(math.log(count, factor))
    if search.min_resources == "exhaust":
        least = max(least, most // factor ** (required - 1))
    possible = 1 + math.floor(math.log(most // least, factor))
    rounds = required if search.aggressive_elimination else min(required, possible)
    # Aggressive elimination stays at the fewest resources until the rest of the rounds can grow.
    waiting = required - possible if search.aggressive_elimination else 0
    resources = [min(int(factor ** max(0, n - waiting) * least), most) for n in range(rounds)]
    if search.resource == SAMPLES and resources[-1] > n_samples:
        raise ValueError(f"max_resources is {most}, but there are only {n_samples} samples.")
    counts = [count]
    for _ in resources[1:]:
        counts.append(math.ceil(counts[-1] / factor))
    return HalvingSchedule(counts, resources, required, possible)


def _grid_size(branches: list[Mapping[str, Any]]) -> Any:
    """Return the number of candidates if the space has nothing but lists, and otherwise inf."""
    sources = [source for branch in branches for source in branch.values()]
    if not all(hasattr(source, "__len__") and not hasattr(source, "rvs") for source in sources):
        return math.inf
    return sum(math.prod(map(len, branch.values())) for branch in branches)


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


class Subsamples:
    """Shuffles the folds once, so that a larger part holds every smaller one.

    With `labels` of classes, each part has them in their overall shares, and none is left out.
    """

    def __init__(self, folds: Folds, labels: Any, rng: Generator) -> None:
        stratified = labels is not None and type_of_target(labels) in ("binary", "multiclass")
        classes = np.unique(np.ravel(labels), return_inverse=True)[1] if stratified else None
        self._folds = [[_shuffled(rows, classes, rng) for rows in fold] for fold in folds]

    def take(self, share: float) -> Folds:
        """Return a share of the training and of the test rows of each fold, in their own order."""

        def part(least: int, rows: np.ndarray, order: np.ndarray) -> np.ndarray:
            return rows[np.sort(order[: max(least, int(share * len(rows)))])]

        return [(part(1, *train), part(_FEWEST_TEST_ROWS, *test)) for train, test in self._folds]


def _shuffled(rows: Any, classes: np.ndarray | None, rng: Generator) -> tuple[np.ndarray, ...]:
    """Return the rows, and the order in which to take them."""
    rows = np.asarray(rows)
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    order = rng.permutation(len(rows))
    if classes is None:
        return rows, order
    labels = classes[rows[order]]
    by_class = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)
    # Each class is dealt out evenly from 0 to 1, so any opening stretch has its share of it.
    within = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return rows, order[by_class[np.argsort(within / np.repeat(sizes, sizes), kind="stable")]]
