"""`auto` for tuning: make many DE trial vectors, and evaluate only the most promising one."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from skde.engine import binomial
from skde.engine.operators._operators import differential, draw_below, draw_between
from skde.numerics import one_thread

from ._history import History
from ._space import Space, name_hash
from ._surrogate import Predictor, Surrogate

START_SIZE = 8
_TRIAL_VECTORS = 192
_LEADERS = 3
_FEWEST_MEMBERS, _MOST_MEMBERS = 10, 30
_MUTATION = _RECOMBINATION = (0.3, 1.0)
_LOCAL_SHARE = 0.4  # of trial vectors are short steps from a leader
_SHORTEST_STEP = 0.1  # as a share of the usual
_JITTER = 0.5  # in steps of a grid, so that a gathered population still reaches its neighbours
_REDRAWS = 1.5  # parameters drawn afresh in the average trial vector
# The standard deviations by which a prediction is taken to be too high, at first and after so many
# results: a short search has no time to explore, and a long one has little else left to do.
_EXPLORATION, _EXPLORATION_AFTER = (1.5, 2.3), (0, 50)
_DRAWS_PER_POINT = 50  # with this many, an unseen point is most unlikely to be missed


@dataclass
class Request:
    """What to propose points for.

    Attributes
    ----------
    serial : int
        The place of the first point in the search. It picks a row of the starting design.
    pending : list of dict
        Points under evaluation, as codes by name.
    busy : collection of int
        Keys to avoid, besides those of the history.
    fixed : dict
        Codes that are already decided.
    since : int
        Earlier records are of another objective, so they guide only until there are enough others.
    """

    space: Space
    serial: int
    rng: Generator
    pending: Sequence[Mapping[str, float]] = ()
    busy: Collection[int] = ()
    fixed: Mapping[str, float] = field(default_factory=dict)
    since: int = 0


class Screening:
    """Proposes points from a history. It keeps no state that the history does not determine."""

    def __init__(self, history: History, seed: int, start_size: int = START_SIZE) -> None:
        self._history, self._seed, self._start_size = history, seed, start_size
        self._surrogate = Surrogate(history)
        self._exhausted: object = None

    @property
    def starting(self) -> bool:
        """Whether there are still too few results to learn from."""
        return len(self._history) < self._start_size

    def start_position(self, name: str, serial: int) -> float:
        """Return one coordinate of a series of Latin hypercubes, which need not know the others."""
        block, row = divmod(serial, self._start_size)
        rng = np.random.default_rng([self._seed, block, name_hash(name)])
        strata = rng.permutation(self._start_size) + rng.random(self._start_size)
        return strata[row] / self._start_size

    def propose(self, request: Request, count: int, repeats: bool = False) -> list[np.ndarray]:
        """Return rows of codes, with values for inactive parameters too.

        Unless `repeats` are allowed, there are fewer than `count` only if no unseen point is left.
        """
        with one_thread, np.errstate(under="ignore"):
            return self._propose(request, count, repeats)

    def _propose(self, request: Request, count: int, repeats: bool) -> list[np.ndarray]:
        space, chosen, busy = request.space, [], set(request.busy)
        since = request.since if len(self._history) - request.since >= self._start_size else 0
        predictor = None if self.starting else self._surrogate.predictor(space, since)
        if predictor is not None and request.pending:
            predictor.expect(space.rows(request.pending))
        for serial in range(request.serial, request.serial + count):
            for positions in self._offers(request, serial, predictor):
                codes = _decode(request, positions)
                codes = codes if repeats else self._unseen(space, codes, busy)
                if len(codes):
                    break
            else:
                break
            row = codes[0] if predictor is None else self._most_promising(predictor, codes)
            chosen.append(row)
            if len(chosen) < count:
                busy.update(space.keys(row[None]))
                if predictor is not None:
                    predictor.expect(row[None])
        return chosen

    def _offers(
        self, request: Request, serial: int, predictor: Predictor | None
    ) -> Iterator[np.ndarray]:
        """Yield sets of positions to choose from, each for when all before it have been seen."""
        space, rng = request.space, request.rng
        if predictor is None:
            yield np.array([[self.start_position(name, serial) for name in space.names]])
        else:
            size = min(_FEWEST_MEMBERS + len(self._history) // 10, _MOST_MEMBERS)
            yield _trial_vectors(rng, space, _population(rng, predictor.positions, size))
        seen = len(self._history.by_key)
        situation = (space.names, space.dimensions, dict(request.fixed), seen, set(request.busy))
        if situation == self._exhausted:
            return
        free = [name not in request.fixed for name in space.names]
        known = seen + len(request.busy) + serial - request.serial + START_SIZE
        draws = _DRAWS_PER_POINT * min(known, math.prod(space.levels[free].tolist()))
        (fallback,) = rng.spawn(1)
        for _ in range(1 + int(draws) // _TRIAL_VECTORS):
            yield fallback.random((_TRIAL_VECTORS, len(space)))
        self._exhausted = situation

    def _most_promising(self, predictor: Predictor, codes: np.ndarray) -> np.ndarray:
        mean, deviation = predictor.predict(codes)
        exploration = np.interp(len(self._history), _EXPLORATION_AFTER, _EXPLORATION)
        return codes[np.argmin(mean - exploration * deviation)]

    def _unseen(self, space: Space, codes: np.ndarray, busy: Collection[int]) -> np.ndarray:
        seen = self._history.by_key
        rows = {key: row for row, key in enumerate(space.keys(codes)) if key not in seen}
        return codes[[row for key, row in rows.items() if key not in busy]]


def _decode(request: Request, positions: np.ndarray) -> np.ndarray:
    codes = request.space.codes(positions)
    for name, code in request.fixed.items():
        codes[:, request.space.columns[name]] = code
    return codes


def _population(rng: Generator, ranked: np.ndarray, size: int) -> np.ndarray:
    """Return the best positions. Inactive parameters come from the best points that have them."""
    members = ranked[:size].copy()
    for column in np.flatnonzero(np.isnan(members).any(axis=0)):
        known = ranked[~np.isnan(ranked[:, column]), column][:_LEADERS]
        missing = np.isnan(members[:, column])
        count = missing.sum()
        members[missing, column] = rng.choice(known, count) if len(known) else rng.random(count)
    return np.clip(members, 0, 1)


def _trial_vectors(rng: Generator, space: Space, members: np.ndarray) -> np.ndarray:
    """Cross current-to-pbest/1 mutants with their leaders. `members` are ranked, the best first."""
    count, size = _TRIAL_VECTORS, len(members)
    shape = (count, len(space))
    leader = draw_below(rng, min(_LEADERS, size), count)
    current, first = draw_below(rng, size, count), draw_below(rng, size, count)
    second = (first + 1 + draw_below(rng, size - 1, count)) % size
    factor = draw_between(rng, _MUTATION, count)
    current = np.where(rng.random(count) < _LOCAL_SHARE, leader, current)
    factor = np.where(current == leader, factor * _SHORTEST_STEP ** rng.random(count), factor)
    mutants = differential(members[current], factor, members, (leader, current), (first, second))
    mutants += _JITTER / space.levels * rng.standard_normal(shape)
    # Categories have no differences, so each is inherited from one of the donors.
    donors = np.stack([leader, leader, leader, current, first], axis=1)
    donor = np.take_along_axis(donors, rng.integers(donors.shape[1], size=shape), axis=1)
    mutants = np.where(space.ordered, mutants, np.take_along_axis(members, donor, axis=0))
    trials = binomial(rng, members[leader], mutants, draw_between(rng, _RECOMBINATION, count))
    free = int(np.count_nonzero(space.levels > 1))
    redrawn = rng.random(shape) < _REDRAWS / max(free, 2)
    # Clipping is the right repair here: the best setting often lies at the end of its range.
    return np.where(redrawn, rng.random(shape), np.clip(trials, 0, 1))
