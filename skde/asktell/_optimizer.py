"""The engine's public face: the caller owns the loop."""

from __future__ import annotations

import math
import os
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from skde.engine import Box, Population, Strategy
from skde.engine._checks import float_array, whole_number
from skde.engine._population import make_scores
from skde.engine._result import make_result
from skde.engine._search import Search
from skde.engine._terms import read_terms
from skde.engine.persistence._storage import read_path
from skde.engine.space._sampling import private_generator
from skde.numerics import Floats
from skde.strategies._registry import resolve

from ._file import SavedOptimizer, save_optimizer


class Optimizer:
    """Differential evolution by ask and tell, for lab work and schedulers.

    Parameters
    ----------
    bounds : array_like of shape (N, 2) or scipy.optimize.Bounds
        A finite (min, max) pair for each variable.
    strategy : str or Strategy, default "auto"
        A name from `skde.strategies.names`, or a settings object.
    maxfev, maxiter, target, tol, atol : optional
        When to stop, as in `differential_evolution`.
    population_size, init, x0, integrality, log_scale : optional
        As in `differential_evolution`.
    rng : optional
        Anything that ``numpy.random.default_rng`` takes. The same seed and the same values give
        the same points.

    Examples
    --------
    >>> optimizer = Optimizer([(-5, 5)] * 3, maxfev=2000, rng=0)
    >>> while not optimizer.done:
    ...     points = optimizer.ask()
    ...     optimizer.tell(((points - 1) ** 2).sum(axis=1))
    >>> optimizer.result.x.round(3)
    array([1., 1., 1.])
    """

    def __init__(
        self,
        bounds: Any,
        strategy: str | Strategy = "auto",
        *,
        maxfev: int | None = None,
        maxiter: int | None = None,
        target: float | None = None,
        tol: float | None = None,
        atol: float | None = None,
        population_size: int | None = None,
        init: str | ArrayLike = "latinhypercube",
        x0: ArrayLike | None = None,
        integrality: ArrayLike | None = None,
        log_scale: ArrayLike | None = None,
        rng: Any = None,
    ) -> None:
        box, settings = Box(bounds, integrality, log_scale), resolve(strategy)
        init = init if isinstance(init, str) else float_array("init", init)
        x0 = None if x0 is None else float_array("x0", x0)
        given: dict[str, Any] = {
            "maxfev": maxfev,
            "maxiter": maxiter,
            "target": target,
            "tol": tol,
            "atol": atol,
            "population_size": population_size,
        }
        terms = read_terms(box, settings, init=init, x0=x0, **given)
        self._search = Search(box, settings, terms, private_generator(rng))
        self._arguments = {name: None if v is None else float(v) for name, v in given.items()} | {
            "bounds": box.bounds,
            "integrality": box.integrality,
            "log_scale": box.log_scale,
            "init": init,
            "x0": x0,
        }
        self._asked = 0
        # Points that were out for evaluation in a file whose inner state could not be read.
        self._strays: Floats | None = None

    @property
    def done(self) -> bool:
        """Whether the search has ended. If not, `ask` has at least one point."""
        if self._asked:
            return False
        search = self._search
        while search.stop is None and not len(search.ask(1)):
            pass
        return search.stop is not None

    @property
    def phase(self) -> str:
        """The step that the points now asked for belong to, such as "start" or "evolve"."""
        return self._search.phase

    @property
    def generation(self) -> int:
        """The number of finished generations."""
        return self._search.run.generation

    @property
    def result(self) -> OptimizeResult:
        """The best point so far, with the fields that `differential_evolution` returns."""
        if not len(self._search.run.best):
            raise RuntimeError("there is no result yet: no point has been evaluated")
        return make_result(self._search, self._search.stop)

    def ask(self, limit: int | None = None) -> Floats:
        """Return points to evaluate. Until `tell`, it returns the same ones again.

        Parameters
        ----------
        limit : int, optional
            The most points to return. The rest of the batch comes from later calls, so the limit
            does not change the search.

        Returns
        -------
        ndarray of shape (count, N)
            One point in each row. The count varies with the strategy's phase.

        Raises
        ------
        RuntimeError
            If the search is `done`.
        """
        most = math.inf if limit is None else whole_number("limit", limit, 1)
        search = self._search
        if self.done:
            raise RuntimeError(f"the search has ended: {search.stop}")
        if self._strays is not None:
            self._asked = int(min(most, self._asked))
            return search.run.box.decode(self._strays[: self._asked])
        if search.batch is not None and search.batch.sequential:
            most = 1
        points = search.ask(min(most, self._asked or math.inf))
        self._asked = len(points)
        return search.run.box.decode(points)

    def tell(self, values: ArrayLike, violations: ArrayLike | None = None) -> None:
        """Give the results for the points of the last `ask`, in their order.

        Parameters
        ----------
        values : array_like of shape (count,)
            Objective values. NaN or None marks a failed evaluation, which ranks last.
        violations : array_like of shape (count,) or (count, M), optional
            Constraint values, where 0 or less is satisfied and NaN is not. Points rank first by
            the sum of their positive violations.

        Raises
        ------
        RuntimeError, ValueError
            If nothing was asked, or a length is wrong. The state is then unchanged.
        """
        if not self._asked:
            raise RuntimeError("tell needs an ask before it: no points are waiting for values")
        results = _read_results(values, violations, self._asked)
        if self._strays is None:
            self._search.tell(*results)
        else:
            strays = Population(self._strays[: self._asked], make_scores(*results))
            self._search.offer(strays)
            self._search.credit(strays, len(strays), int(np.isnan(results[0]).sum()))
        self._asked, self._strays = 0, None

    def offer(
        self, points: ArrayLike, values: ArrayLike, violations: ArrayLike | None = None
    ) -> None:
        """Add points that were evaluated elsewhere. They cost none of the budget.

        They count for the best point at once, and replace worse members when the next generation
        begins.

        Parameters
        ----------
        points : array_like of shape (count, N)
            Points within the bounds.
        values, violations : array_like
            As in `tell`.
        """
        box = self._search.run.box
        rows = np.atleast_2d(float_array("points", points))
        if not rows.size:
            raise ValueError("points is empty")
        encoded = np.array([box.read_point(f"points[{i}]", row) for i, row in enumerate(rows)])
        scores = make_scores(*_read_results(values, violations, len(rows)))
        self._search.offer(Population(encoded, scores))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state to a file, at any time: also between `ask` and `tell`.

        Parameters
        ----------
        path : path
            The file, which is replaced in one step. It holds arrays and JSON, and no pickle.
        """
        asked = self._strays
        if asked is None and self._asked:
            asked = self._search.ask(self._asked)
        asked = None if asked is None else asked[: self._asked]
        save_optimizer(
            read_path("path", path), self._search, self._arguments, asked, self._strays is not None
        )

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        strategy: str | Strategy | None = None,
        *,
        maxfev: int | None = None,
        maxiter: int | None = None,
    ) -> Self:
        """Return the optimizer that `save` wrote. It goes on exactly as that one would have.

        Parameters
        ----------
        path : path
            The file.
        strategy : Strategy, optional
            Needed only for a strategy of your own, since the file holds no code.
        maxfev, maxiter : int, optional
            New limits, to extend the search.

        Returns
        -------
        Optimizer
            If it was saved after an `ask`, it is ready for the `tell`.

        Raises
        ------
        ValueError
            If the file is damaged, of a newer format, or for another strategy.
        """
        saved = SavedOptimizer(read_path("path", path))
        limits = {"maxfev": maxfev, "maxiter": maxiter}
        arguments = saved.arguments | {name: v for name, v in limits.items() if v is not None}
        optimizer = cls(strategy=saved.strategy(strategy), **arguments)
        whole = saved.restore(optimizer._search) and not saved.strayed
        if saved.asked is not None:
            run = optimizer._search.run
            if run.npoints + len(saved.asked) > run.terms.maxfev:
                raise ValueError(f"maxfev={maxfev} leaves no room for the points already asked for")
            optimizer._asked, optimizer._strays = len(saved.asked), None if whole else saved.asked
        return optimizer


def _read_results(values: Any, violations: Any, count: int) -> tuple[Floats, Floats | None]:
    values = float_array("values", values)
    if values.size != count or values.squeeze().ndim > 1:
        raise ValueError(f"values must have one entry for each of {count} points: {values.shape}")
    if violations is None:
        return values.ravel(), None
    violations = np.atleast_1d(float_array("violations", violations))
    if len(violations) != count or violations.ndim > 2:
        raise ValueError(
            f"violations must have one row for each of {count} points: {violations.shape}"
        )
    return values.ravel(), np.maximum(violations, 0).reshape(count, -1).sum(axis=1)
