"""What the user sees while a run goes on: the callback, the progress bar, and advice on workers."""

import inspect
import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from scipy.optimize import OptimizeResult

from skde.engine._arguments import DEFAULT_TOL
from skde.engine._checks import warn
from skde.engine._search import Search
from skde.engine.selection import ParetoSelection
from skde.engine.stopping import relative_spread
from skde.numerics import EPS
from skde.parallel._dispatch import Dispatcher

_REFRESH = 0.1  # seconds
_WORTH_ADVICE = 10.0  # seconds of a run
_CHEAP_STEP = 0.02  # seconds; in shorter steps workers wait for messages, not for each other


class Callback:
    """Calls the user's callback in whichever of SciPy's two forms it has."""

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"callback must be callable, got {function!r}")
        self._function = function
        self._wants_result = wants_result(function)

    def wants_stop(self, result: OptimizeResult, search: Search) -> bool:
        tolerances = search.run.terms.tolerances
        tol = DEFAULT_TOL if tolerances is None else tolerances[0]
        result.convergence = tol / (relative_spread(search.run.population.values) + EPS)
        result.success = True
        try:
            if self._wants_result:
                return bool(self._function(intermediate_result=result))
            return bool(self._function(result.x, result.convergence))
        except StopIteration:
            return True


def wants_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # some built-ins have no signature
        return False


class IdleWatch:
    """Tells the user, once, what to pass if the workers wait for each other most of the time."""

    def __init__(self, workers: Dispatcher) -> None:
        self._workers, self._steps, self._advised = workers, 0, False
        self._start = self._looked_at = self._busy_before = self._offered = 0.0

    def look(self) -> None:
        """Call it after each step. The first, which waits for the workers to start, is left out."""
        now, size = time.monotonic(), self._workers.size()
        if not self._steps:
            self._start, self._busy_before = now, self._workers.busy_seconds
        self._offered += size * (now - max(self._looked_at, self._start))
        self._looked_at, self._steps = now, self._steps + 1
        busy = self._workers.busy_seconds - self._busy_before
        if self._advised or size == 1 or now - self._start < _WORTH_ADVICE:
            return
        if _CHEAP_STEP * self._steps < busy < self._offered / 2:
            self._advised = True
            with suppress(Warning):  # under an "error" filter, advice must not end a good run
                warn(
                    f"the {size} workers have been busy only {busy / self._offered:.0%} of the "
                    f"time; pass updating='async', or batch_size={size} for a repeatable run"
                )


class Progress:
    """A tqdm bar toward the nearest limit, be it of points or of time.

    `standing` returns the points tried and the best value, those of the step under way included.
    """

    def __init__(
        self, search: Search, max_time: float, standing: Callable[[], tuple[int, float]]
    ) -> None:
        from tqdm.auto import tqdm

        self._search, self._max_time, self._standing = search, max_time, standing
        self._start = self._shown_at = time.monotonic()
        self._initial = self._share_spent(search.run.npoints)
        self._bar = tqdm(
            total=1.0,
            initial=self._initial,
            desc=self._text(*standing()),
            bar_format="{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]",
            smoothing=0,
            dynamic_ncols=True,
        )

    def update(self) -> None:
        if time.monotonic() - self._shown_at >= _REFRESH:
            self._measure()
            self._bar.refresh()

    def close(self, finished: bool) -> None:
        self._measure()
        if finished:
            self._bar.n = 1.0
        self._bar.close()

    def _measure(self) -> None:
        self._shown_at = time.monotonic()
        npoints, best = self._standing()
        elapsed = self._shown_at - self._start
        by_time = elapsed / self._max_time if elapsed < self._max_time else 1.0
        self._bar.n = max(self._share_spent(npoints), 1 - (1 - self._initial) * (1 - by_time))
        self._bar.set_description_str(self._text(npoints, best), refresh=False)

    def _share_spent(self, npoints: int) -> float:
        run, search = self._search.run, self._search
        if search.strategy.counts_points:
            iterations = (npoints + run.nrepeats) / run.terms.iteration_points
        else:  # generations differ in size, so take the mean so far for the one under way
            closed = run.nit + bool(len(run.population))
            each = run.npoints / closed if closed else run.size
            iterations = closed + min(1.0, (npoints - run.npoints) / max(each, 1))
        return min(1.0, max(npoints / run.terms.maxfev, iterations / (run.terms.maxiter + 1)))

    def _text(self, npoints: int, best: float) -> str:
        maxfev, selection = self._search.run.terms.maxfev, self._search.run.selection
        found = f"best={best:.6g}"
        if isinstance(selection, ParetoSelection):
            found = f"front of {min(len(selection.front or ()), selection.size)}"
        return f"{npoints}{'' if maxfev == math.inf else f'/{maxfev}'} evals, {found}"
