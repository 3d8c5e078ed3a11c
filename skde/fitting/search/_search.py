"""The global search of a fit, and its verdict.

A *round* draws many points, solves each for its linear parameters, breeds from the best, and runs
Levenberg-Marquardt descents from a few. An *attempt* is a series of rounds that breed from the
minima found so far, which mends one peak of several, until that stops paying.

The search ends after one attempt if the best fit leaves only noise. Otherwise the model may not
suit the data, or a better fit may exist. Then fresh attempts follow, until enough of them agree.
Less is asked of a guess whose own fit follows the data closely, and is never beaten.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator

from skde.numerics import EPS, Floats, Mask
from skde.numerics.marquardt import Ends, Squares

from ._patterns import is_white
from ._problem import FitProblem
from ._starts import Starts

# In chi-square: where a descent may stop, minima that are the same, and those kept as rivals.
_CLOSE_ENOUGH, _SAME, NEAR = 0.002, 0.05, 9.0
TIE = 1e-7  # costs within this share are the same; SciPy stops at 1.5e-8
_PROGRESS = 1.0  # in chi-square, by which a round has paid
_STEPS, _FEW_STEPS = 40, 3  # of a descent in a round, and in one that only checks an easy fit
_DRAWS, _DESCENTS = 24, 3  # in the narrowest round
_WIDEST = 4  # times that, where points cost little
_CHEAP_SIZE = 1600  # observations, at which a point in a batch costs about as much as a plain call
_PARENTS, _MOST_KEPT = 6, 24
_AGREEING, _MOST_ATTEMPTS, _MOST_ROUNDS = 3, 8, 40
_MOST_CALLS, _MOST_IN_BATCHES = 30_000, 150_000  # points, after which no round begins
_CLOSE_FIT = 0.03  # a fit that leaves less of the data's variance follows them closely
_FEW_STEPPED = 6  # nonlinear parameters, for which a fresh attempt is cheap
_HOPELESS = 0.1  # the share by which a cost on a sample is above the leader's
_LEAST_FREEDOM = 6  # with fewer spare observations, residuals cannot show that they are noise
_LEAST_EXPLAINED = 30  # in chi-square for each parameter: more than a search can wring from noise


class GlobalSearch:
    """Finds the minima of a problem. `effort` scales how long it goes on.

    Attributes
    ----------
    points, costs : ndarray
        The best minimum and those near it in cost, the best first.
    from_seeds : (ndarray, float)
        The best end of the descents from the seeds, and its cost.
    is_white : bool
        The residuals of the best look like noise.
    """

    def __init__(self, problem: FitProblem, rng: Generator, effort: float) -> None:
        self._problem, self._rng, self._effort = problem, rng, effort
        data, size = problem.model.data, len(problem.parameters.lower)
        self.starts = Starts(problem.axes, data.counted(data.y.ravel()), problem.parameters, rng)
        self.points: Floats = np.empty((0, size))
        self.costs: Floats = np.empty(0)
        self.from_seeds: tuple[Floats, float] = np.empty(0), math.inf
        self.is_white = self._convincing = self._idle_at_best = self._ran_out = False
        self._first_point = problem.model.points
        self._attempts = self._agreeing = self._rounds = 0

    @property
    def least(self) -> float:
        return float(self.costs[0]) if len(self.costs) else math.inf

    @property
    def _is_linear(self) -> bool:
        return len(self._problem.linear.indices) == len(self._problem.parameters.lower)

    @property
    def _is_spent(self) -> bool:
        model = self._problem.model
        most = self._effort * (_MOST_IN_BATCHES if model.broadcasts else _MOST_CALLS)
        return model.exhausted or model.points - self._first_point > most

    @property
    def _bears_out_guess(self) -> bool:
        """Nothing has beaten the descent from a guess, which follows the data closely."""
        own = self.from_seeds[1]
        close = self._problem.parameters.is_guessed and own < _CLOSE_FIT * self._problem.flat_cost
        return close and not self._is_better(self.least, own)

    @property
    def _is_easy(self) -> bool:
        """The guess has led straight to a convincing fit, and nobody has asked for more effort."""
        return self._convincing and self._bears_out_guess and self._effort <= 1

    def run(self, seeds: Floats, broadcast: bool) -> None:
        """Search, beginning with descents from the `seeds`."""
        problem, model = self._problem, self._problem.model
        self._follow(np.empty(0), problem.target)
        works = problem.survey(self.starts, seeds, self._rng, broadcast)
        while works and not (model.exhausted or self._is_settled()):
            before = self.least
            reached = self._attempt(seeds[:0] if self._attempts else seeds)
            self._attempts += 1
            if self._attempts == 1 and len(self.points) and not self._convincing:
                problem.reconsider(self.points[0])  # a fit may show linear ones that chance hid
            self._agreeing *= not self._is_better(self.least, before)
            self._agreeing += reached < math.inf and not self._is_better(self.least, reached)
        self._ran_out = model.exhausted

    def doubt(self, point: Floats) -> str | None:
        """Return why the fit at `point` may not be the global one, if there is a reason."""
        problem = self._problem
        if self._convincing or self._agreeing > 1 or (self._is_linear and len(self.points)):
            return None
        if self._bears_out_guess:
            return None
        cause = "no second attempt found it; a larger effort may"
        if self._ran_out:
            residuals = problem.residuals(point)
            if not problem.exact_cost < problem.cost(residuals) < math.inf:
                return None
            if not self._follow(point, residuals) and is_white(self._signal, problem.axes):
                return None
            cause = "its residuals are not noise, and maxfev left too few calls"
        return f"The search did not confirm that this is the best fit: {cause}"

    def _is_settled(self) -> bool:
        if not self._attempts:
            return False
        if self._is_linear or self._is_spent:
            return True
        if self._convincing:
            return self._attempts >= self._effort
        if self._bears_out_guess:
            few = len(self._problem.squares().stepped) <= _FEW_STEPPED
            return self._attempts >= (1 + few) * self._effort
        most = _MOST_ATTEMPTS * self._effort
        # A fit that leaves a part of the model idle is easy to find, so agreement says less.
        enough = max(2, _AGREEING * self._effort) * (1 + self._idle_at_best)
        return self._attempts >= most or self._agreeing >= enough

    def _is_better(self, cost: float, other: float, margin: float = _SAME) -> bool:
        return cost < math.inf and cost + margin * self._problem.unit(cost) < other

    def _attempt(self, seeds: Floats) -> float:
        """Run rounds until they stop paying or reach the best known; return their least cost."""
        known = self.least
        parents, costs = seeds[:0], self.costs[:0]
        if len(seeds):
            parents, costs = self._round(seeds, parents, costs)
            if len(costs):
                self.from_seeds = parents[0], float(costs[0])
                if self._is_linear:
                    return float(costs[0])
        idle = 0
        for _ in range(_MOST_ROUNDS):
            before = costs[0] if len(costs) else math.inf
            parents, costs = self._round(seeds[:0], parents, costs)
            least = costs[0] if len(costs) else math.inf
            idle = 0 if self._is_better(least, before, _PROGRESS) else idle + 1
            leads = not self._is_better(self.least, least)
            patience = 1 if leads and self._convincing else self._patience()
            agrees = leads and known < math.inf and not self._is_better(least, known)
            if (agrees and not self._convincing) or idle >= patience or self._is_spent:
                break
        return least

    def _patience(self) -> int:
        """Return the rounds in a row without progress that end an attempt."""
        stepped = len(self._problem.squares().stepped)
        if self._bears_out_guess:
            stepped = min(stepped, _FEW_STEPPED - 1)
        return 2 + stepped // 3 if stepped else 0

    def _round(self, seeds: Floats, parents: Floats, costs: Floats) -> tuple[Floats, Floats]:
        """Descend from the `seeds`, or else from new points; return the parents for the next."""
        problem = self._problem
        squares = problem.squares(problem.sample(self._signal, self._rng))
        starts = seeds if len(seeds) else self._choose_starts(squares, parents)
        # Beside a convincing fit, a descent need only show whether it is a rival.
        close = _PROGRESS if self._convincing and not problem.sampled else _CLOSE_ENOUGH
        tolerance = close / min(problem.freedom, squares.target.size)
        if len(seeds) and not problem.sampled:  # shows whether SciPy's fit is at the very minimum
            tolerance = min(tolerance, TIE)
        if problem.sampled:
            ends = self._on_all_data(squares, starts, parents[:1], costs[:1], tolerance)
        else:
            steps = _FEW_STEPS if self._is_easy else _STEPS
            ends = squares.descend(starts, steps, tolerance, costs[0] if len(costs) else math.inf)
        points, reached = self._note(ends.points, ends.costs)
        points, costs = np.vstack([parents, points]), np.append(costs, reached)
        distinct = self._distinct(costs)[:_PARENTS]
        return points[distinct], costs[distinct]

    def _choose_starts(self, squares: Squares, parents: Floats) -> Floats:
        """Return the most promising of fresh points and of two generations of variants."""
        starts, stepped = self.starts, squares.stepped
        if not len(stepped):
            return starts.draw(1)
        width = self._width(squares)
        draws, descents = round(_DRAWS * width), round(_DESCENTS * width)
        # A guess is trusted for its magnitudes, until the fits near it have failed to convince.
        free = not self._problem.parameters.is_guessed or self._attempts > 0
        if self._rounds:
            starts.renew()
        self._rounds += 1
        fresh = starts.around(starts.guess, draws)
        if self._attempts:
            fresh[::2] = starts.draw(len(fresh[::2]))
        fresh, costs = squares.project(fresh)
        chosen = self._pick(fresh, costs, descents // 2 if len(parents) else descents)
        idle = np.zeros(fresh.shape[1], bool)
        if not len(parents):
            parents = fresh[self._distinct(costs)[:_PARENTS]]
        elif not self._convincing:
            idle = self._idle(parents[0])
            if not np.array_equal(parents[0], self._guide):
                self._follow(parents[0], self._problem.residuals(parents[0]))
        if not len(parents) or (self._convincing and (len(stepped) == 1 or self._is_easy)):
            return chosen if len(chosen) else fresh[:1]
        children, costs = squares.project(starts.breed(parents, draws, stepped, idle, free))
        scanned = self._pick(*squares.project(starts.scan(parents[0], stepped)), 2)
        return np.vstack(
            [chosen, self._pick(children, costs, descents), scanned, parents[: not len(chosen)]]
        )

    def _width(self, squares: Squares) -> float:
        """Return the size of a round, in units of the narrowest."""
        cheapness = math.sqrt(_CHEAP_SIZE / squares.target.size) * self._problem.model.broadcasts
        width = min(max(cheapness, 1), _WIDEST) * min((1 + len(squares.stepped)) / 3, _WIDEST)
        return width * (1 if self._convincing else 1 + min(self._attempts, 4) / 2)

    def _pick(self, points: Floats, costs: Floats, count: int) -> Floats:
        """Return the best points, and ever fewer of the following, which vary more."""
        order = self._distinct(costs)
        ranks = np.arange(count)
        ranks = ranks + (len(order) / 3 * (ranks / count) ** 3).astype(int)
        return points[order[ranks[ranks < len(order)]]]

    def _distinct(self, costs: Floats) -> np.ndarray:
        """Return the order of the finite costs, with one place for those that are the same."""
        order = costs.argsort(kind="stable")
        order = order[costs[order] < math.inf]
        ordered = costs[order]
        return order[np.diff(ordered, prepend=-math.inf) > _SAME * ordered / self._problem.freedom]

    def _on_all_data(
        self, squares: Squares, starts: Floats, leader: Floats, cost: Floats, tolerance: float
    ) -> Ends:
        """Descend on a sample; then on all data from the best end, unless it is the leader's."""
        problem = self._problem
        if not len(leader) and len(self.points):
            leader, cost = self.points[:1], self.costs[:1]
        ends = squares.descend(np.vstack([leader, starts]), _STEPS, tolerance, math.inf)
        best = len(leader) + int(ends.costs[len(leader) :].argmin())
        lag = ends.costs[best] / ends.costs[0] - 1 if len(leader) else -math.inf
        if abs(lag) <= _SAME / squares.target.size:
            return Ends(leader, cost, np.ones(1, bool))
        # A seed that is a minimum of all the data is a better start than its end on a sample.
        whole, tried = problem.lean_squares(), [ends.points[best], starts[best - len(leader)]]
        points, costs = whole.project(np.array(tried[: 1 + bool(lag < _HOPELESS)]))
        if lag >= _HOPELESS:
            return Ends(points, costs, np.zeros(1, bool))
        return whole.descend(points[[costs.argmin()]], _STEPS, _CLOSE_ENOUGH / problem.freedom)

    def _note(self, points: Floats, costs: Floats) -> tuple[Floats, Floats]:
        """Keep the ends of descents. A new best one must bear out a plain call, and is examined."""
        problem = self._problem
        while self._is_better(costs.min(), self.least) and not problem.model.exhausted:
            best = int(costs.argmin())
            residuals = problem.residuals(points[best])
            cost = problem.cost(residuals)
            if not self._is_better(costs[best], cost):
                self._examine(points[best], residuals, cost)
                break
            costs[best] = cost
            self._distrust(points[best], cost)
        every, all_costs = np.vstack([self.points, points]), np.append(self.costs, costs)
        order, least = all_costs.argsort(kind="stable"), all_costs.min()
        order = order[all_costs[order] < least + NEAR * problem.unit(least)]
        order = order[_first_of_each(every[order])][:_MOST_KEPT]
        self.points, self.costs = every[order], all_costs[order]
        return points, costs

    def _distrust(self, point: Floats, cost: float) -> None:
        """A plain call has belied a shortcut: find out which, and drop it."""
        problem, model = self._problem, self._problem.model
        if model.broadcasts:
            both = np.vstack([point, self.starts.draw(3)])
            if self._is_better(problem.squares().without_projection().project(both)[1][0], cost):
                model.stop_broadcasting()
        if len(problem.linear.indices):
            problem.reconsider(point)

    def _examine(self, point: Floats, residuals: Floats, cost: float) -> None:
        """Judge a new best fit by its residuals."""
        problem = self._problem
        if problem.precision > 1e3 * EPS:
            problem.remeasure(point)
        has_wave = self._follow(point, residuals)
        exact = cost <= problem.exact_cost
        self.is_white = exact or bool(not has_wave and is_white(self._signal, problem.axes))
        explained = (problem.flat_cost - cost) / problem.unit(cost) / len(point)
        telling = exact or (problem.freedom >= _LEAST_FREEDOM and explained > _LEAST_EXPLAINED)
        self._convincing = self.is_white and telling and (exact or not self._is_on_stairs(point))
        self._idle_at_best = not self.is_white and bool(self._idle(point).any())

    def _follow(self, point: Floats, residuals: Floats) -> bool:
        """Let the residuals at a point guide the starts; tell whether they hold a wave."""
        self._guide, self._signal = point, self._problem.per_observation(residuals)
        return self.starts.attend_to(self._signal)

    def _is_on_stairs(self, point: Floats) -> bool:
        """Tell whether some parameter acts only in jumps, so that no descent has placed it."""
        squares = self._problem.squares(self._problem.surveyed)
        nudges = math.sqrt(squares.precision) * np.eye(len(point))[squares.stepped]
        curves = squares.curves(np.vstack([point, self.starts.fold(point * (1 + nudges))]))
        return bool(((curves[1:] == curves[0]).all(axis=1) & (point[squares.stepped] != 0)).any())

    def _idle(self, point: Floats) -> Mask:
        """Tell which parameters could change by half at next to no cost, as a lost peak's."""
        problem, idle = self._problem, np.zeros(len(point), bool)
        squares = problem.squares(problem.sample(self._signal, self._rng))
        moved = self.starts.fold(point * (1 + 0.5 * np.eye(len(point))[squares.stepped]))
        costs = squares.project(np.vstack([point, moved]))[1]
        idle[squares.stepped] = np.abs(costs[1:] - costs[0]) < problem.unit(costs[0])
        return idle


def _first_of_each(points: Floats) -> np.ndarray:
    """Tell which points are not all but the same as an earlier one."""
    same = (np.abs(points[:, None] - points) <= 3e-3 * np.abs(points)).all(axis=2)
    return np.asarray(~np.tril(same, -1).any(axis=1))
