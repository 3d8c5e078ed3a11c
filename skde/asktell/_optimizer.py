"""The engine's public face: the caller owns the loop."""

from __future__ import annotations

import math
import os
from array import array
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from skde.engine import Box, Strategy
from skde.engine._arguments import FRONT_SIZE, MOST_AT_ONCE, Arguments, read_terms
from skde.engine._batch import Request
from skde.engine._checks import whole_number
from skde.engine._result import make_result
from skde.engine._search import Search
from skde.engine.selection._choice import read_selection
from skde.engine.selection._pareto import MOST_OBJECTIVES
from skde.engine.space._names import Rows
from skde.engine.space._sampling import private_generator
from skde.numerics import Floats, Indices
from skde.persistence._files import read_path
from skde.persistence._format import Content, pack, read_state, unpack
from skde.persistence.migrations._pickles import pickled_optimizer
from skde.strategies._registry import resolve

from ._file import KIND, SavedOptimizer, export_optimizer, receipt, save_optimizer
from ._results import Reader, check_alignment, read_evaluated, read_values

# The arguments that a file keeps as they were given.
_NUMBERS = (
    "maxfev",
    "maxiter",
    "target",
    "patience",
    "tol",
    "atol",
    "population_size",
    "batch_size",
)
_FLAGS = ("noisy", "residuals", "absolute_sigma", "likelihood", "record")
_OWN_STATE = ("_search", "_arguments", "_receipts", "_asked", "_reader")


class Optimizer:
    """Differential evolution by ask and tell, for lab work and schedulers.

    Parameters
    ----------
    bounds : sequence, dict, scipy.optimize.Bounds or None
        As in `differential_evolution`. With a dict, points come and go as lists of dicts.
    strategy : str or Strategy, default "auto"
        A name from `skde.strategies.names`, or a settings object.
    maxfev, maxiter, target, tol, atol, patience : optional
        When to stop, as in `differential_evolution`.
    population_size, init, x0, integrality, log_scale, record : optional
        As in `differential_evolution`.
    batch_size : int, optional
        The number of points that you evaluate at once, such as the wells of a plate. "auto" and
        "screened" fill every batch; other strategies give at most that many.
    residuals : bool, default False
        Each result is a row of residuals, whose sum of squares is minimized.
    absolute_sigma, likelihood : bool, default False
        For the ``covariance`` of a fit, as in `differential_evolution`.
    objectives : int, optional
        Each result is a row of this many objectives, up to 20, and `result` is their front, as
        from `pareto_front`.
    front_size : int, default 100
        The most points in that front.
    noisy : bool, optional
        As in `differential_evolution`. Only "auto" and "screened" look for noise unasked, since
        that takes a batch of one point.
    evaluated : (points, values), (points, values, violations) or table, optional
        Earlier results, as for `offer` or as from `record`.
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
        x0: ArrayLike | Mapping[str, Any] | None = None,
        integrality: ArrayLike | None = None,
        log_scale: ArrayLike | None = None,
        batch_size: int | None = None,
        residuals: bool = False,
        noisy: bool | None = None,
        objectives: int | None = None,
        front_size: int = FRONT_SIZE,
        evaluated: Any = None,
        rng: Any = None,
        patience: int | None = None,
        record: bool = False,
        absolute_sigma: bool = False,
        likelihood: bool = False,
    ) -> None:
        box, settings = Box(bounds, integrality, log_scale, x0), resolve(strategy)
        starts = {
            "init": init if isinstance(init, str) else box.form.read_points("init", init),
            "x0": None if x0 is None else box.form.read_point("x0", x0),
        }
        if noisy is None and not settings.concurrent:  # the caller may count on whole generations
            noisy = False
        given = Arguments(
            **_marked(starts),
            maxfev=maxfev,
            maxiter=maxiter,
            target=target,
            patience=patience,
            tol=tol,
            atol=atol,
            population_size=population_size,
            batch_size=batch_size,
            noisy=noisy,
            residuals=residuals,
            absolute_sigma=absolute_sigma,
            likelihood=likelihood,
            front_size=front_size,
            record=record,
        )
        terms, objectives = read_terms(box, settings, given), _read_objectives(objectives, given)
        selection = read_selection(given, box, settings, several=objectives is not None)
        self._search = Search(box, settings, terms, private_generator(rng), selection)
        self._arguments = {
            **{name: _plain(getattr(given, name), float) for name in _NUMBERS},
            **{name: _plain(getattr(given, name), bool) for name in _FLAGS},
            **box.declared.as_given(),
            **starts,
            "objectives": objectives,
            "front_size": int(front_size),
        }
        self._receipts = array("I")  # a checksum of each `tell` and `offer`
        self._asked: Sequence[int] = ()  # the tickets of the last `ask`
        self._reader = Reader(self._search, objectives)
        if evaluated is not None:
            self._offer(*read_evaluated(box, evaluated))

    @property
    def done(self) -> bool:
        """Whether the search has ended, and no point is out. If not, `ask` has at least one."""
        search = self._search
        search.advance()
        return search.stop is not None and not search.run.tickets.out

    @property
    def pending(self) -> tuple[Indices, Any]:
        """The tickets and the points that have been handed out, and not yet told."""
        run = self._search.run
        return self._shown(Request.joined(run.tickets.outstanding(math.inf), run.box.dimension))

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
        """The best so far, with the fields of `differential_evolution` or `pareto_front`."""
        if not len(self._search.run.best):
            raise RuntimeError("there is no result yet: no point has been evaluated")
        return make_result(self._search, self._search.stop)

    def ask(self, limit: int | None = None) -> Any:
        """Return points to evaluate. Until `tell`, it returns the same ones again.

        Parameters
        ----------
        limit : int, optional
            The most points to return. The rest of the batch comes from later calls, so the limit
            does not change the search.

        Returns
        -------
        ndarray of shape (count, N), or list of dict
            One point in each row. The count varies with the strategy's phase. If points from
            `ask_more` are out, it returns those.

        Raises
        ------
        RuntimeError
            If the search is `done`.
        """
        most = math.inf if limit is None else whole_number("limit", limit, 1)
        search = self._search
        if self.done:
            raise RuntimeError(f"the search has ended: {search.stop}")
        request = search.ask(min(most, len(self._asked) or math.inf))
        self._asked = request.tickets
        return self._shown(request)[1]

    def ask_more(self, count: int = 1) -> tuple[Indices, Any]:
        """Return new points, however many are out. Tell them by ticket, in any order.

        Parameters
        ----------
        count : int, default 1
            The number of points, such as that of the free workers.

        Returns
        -------
        tickets : ndarray of int, shape (count,)
            The numbers to give back to `tell`.
        points : ndarray of shape (count, N), or list of dict
            There are fewer, or none, only when the search needs no more for now.
        """
        return self._shown(self._search.ask_more(whole_number("count", count, 0, MOST_AT_ONCE)))

    def tell(
        self,
        values: ArrayLike,
        violations: ArrayLike | None = None,
        *,
        tickets: ArrayLike | None = None,
    ) -> None:
        """Give the results for the points of the last `ask`, in their order.

        Parameters
        ----------
        values : array_like of shape (count,)
            Objective values, or a row for each point with `residuals` or `objectives`. NaN, None or
            a masked entry marks a failed evaluation, which ranks last.
        violations : array_like of shape (count,) or (count, C), optional
            Constraint values, where 0 or less is satisfied and NaN is not. Points rank first by
            the sum of their positive violations. Give each constraint its own column and keep
            the negative values, so that descents can follow the boundary.
        tickets : int or array_like of int, optional
            The points that these results are for, from `ask_more` or `pending`. With one int,
            `values` and `violations` are those of that point.

        Raises
        ------
        RuntimeError, ValueError
            If nothing was asked, a ticket is not out, or a length is wrong. The state is then
            unchanged.
        """
        run = self._search.run
        if tickets is None and not self._asked:
            advice = "pass tickets=" if run.tickets.out else "no points are waiting for values"
            raise RuntimeError(f"tell needs an ask before it: {advice}")
        numbers = self._asked if tickets is None else self._reader.read_tickets(tickets)
        if not numbers:  # as `ask_more` may give
            if np.size(values):
                raise ValueError("tickets is empty, but values is not")
            return
        labels = None if tickets is None else numbers
        check_alignment(tickets, labels, values=values, violations=violations)
        single = tickets is not None and np.ndim(tickets) == 0
        results = self._reader.read(run.tickets.points(numbers), values, violations, single)
        if self._search.record is not None:
            self._search.record.add(results.evaluated)
        self._receipts.append(receipt(results.evaluated))
        self._search.tell(numbers, *results)
        self._asked = () if tickets is None else sorted({*self._asked} - {*numbers})

    def offer(self, points: Any, values: ArrayLike, violations: ArrayLike | None = None) -> None:
        """Add points that were evaluated elsewhere. They cost none of the budget.

        They count for the best point at once. Before the next batch (for a named strategy, the next
        generation) they replace worse members, up to half of the population.

        Parameters
        ----------
        points : array_like of shape (count, N), or list of dict
            Points within the bounds, with whole numbers for the integer variables.
        values, violations : array_like
            As in `tell`.
        """
        encoded = self._search.run.box.read_evaluated("points", points)
        check_alignment(points, values=values, violations=violations)
        self._offer(encoded, values, violations)

    def _offer(self, points: Floats, values: Any, violations: Any) -> None:
        if len(points):
            evaluated = self._reader.read(points, values, violations).evaluated
            self._receipts.append(receipt(evaluated))
            self._search.offer(evaluated)
        else:
            read_values("values", values, 0, None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state to a file, at any time: also between `ask` and `tell`.

        Parameters
        ----------
        path : path
            The file, which is replaced in one step. It holds arrays and JSON, and no pickle.

        Raises
        ------
        ValueError
            If the file holds results that this optimizer lacks, or is no file of an `Optimizer`.
        """
        save_optimizer(read_path("path", path), self._export())

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        strategy: str | Strategy | None = None,
        *,
        maxfev: int | None = None,
        maxiter: int | None = None,
        patience: int | None = None,
        bounds: Any = None,
    ) -> Self:
        """Return the optimizer that `save` wrote. It goes on exactly as that one would have.

        Parameters
        ----------
        path : path
            The file.
        strategy : Strategy, optional
            Needed only for a strategy of your own, since the file holds no code.
        maxfev, maxiter, patience : int, optional
            New limits, to extend the search.
        bounds : dict, optional
            Needed only if a `Choice` has options other than numbers, strings, None, and lists,
            tuples, dicts and arrays of those.

        Returns
        -------
        Optimizer
            If it was saved after an `ask`, it is ready for the `tell`.

        Raises
        ------
        ValueError
            If the file is damaged, of a newer format, or for another strategy or other bounds.
        """
        file = read_path("path", path)
        saved = SavedOptimizer(read_state(file, KIND), file)
        limits = {"maxfev": maxfev, "maxiter": maxiter, "patience": patience}
        arguments = _arguments_of(saved, bounds)
        arguments |= {name: limit for name, limit in limits.items() if limit is not None}
        optimizer = cls(strategy=saved.strategy(strategy), **arguments)
        optimizer._restore(saved)
        run = optimizer._search.run
        if run.tickets.out and run.npoints + run.tickets.out > run.terms.maxfev:
            raise ValueError(f"maxfev={maxfev} leaves no room for the points already asked for")
        return optimizer

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the content of a checkpoint, and beside it what a checkpoint cannot hold."""
        content = self._export()
        return {
            "checkpoint": pack(KIND, content),
            "strategy": self._search.strategy if content["settings"] is None else None,
            "bounds": self._arguments["bounds"] if content["arguments"]["bounds"] is None else None,
            "attributes": {
                key: value for key, value in vars(self).items() if key not in _OWN_STATE
            },
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        source = "This pickled Optimizer"
        if "checkpoint" in state:
            saved = SavedOptimizer(unpack(state["checkpoint"], KIND, source), source)
            strategy = saved.strategy(state["strategy"])
        else:
            content, strategy = pickled_optimizer(state)
            saved = SavedOptimizer(content, source)
        Optimizer.__init__(self, strategy=strategy, **_arguments_of(saved, state.get("bounds")))
        self._restore(saved)
        vars(self).update(state.get("attributes", {}))

    def _export(self) -> Content:
        face = {"asked": list(self._asked), "widths": self._reader.widths}
        face["receipts"] = np.array(self._receipts, np.uint32)
        return face | export_optimizer(self._search, self._arguments)

    def _restore(self, saved: SavedOptimizer) -> None:
        saved.restore(self._search)
        self._asked, self._receipts = saved.asked, array("I", saved.receipts.tolist())
        self._reader.learn(saved.widths)

    def _shown(self, request: Request) -> tuple[Indices, Any]:
        box = self._search.run.box
        return np.array(request.tickets, np.intp), box.form.points(box.decode(request.points))


def _marked(starts: dict[str, Any]) -> dict[str, Any]:
    """Return ``init`` and ``x0``, which are kept as numbers, in a form that any box reads."""
    return {name: Rows(v) if isinstance(v, np.ndarray) else v for name, v in starts.items()}


def _arguments_of(saved: SavedOptimizer, bounds: Any) -> dict[str, Any]:
    starts = _marked({name: saved.arguments[name] for name in ("init", "x0")})
    return saved.arguments | starts | {"bounds": saved.bounds(bounds)}


def _plain(value: Any, kind: type) -> Any:
    return None if value is None else kind(value)


def _read_objectives(objectives: int | None, given: Arguments) -> int | None:
    """Return the number of objectives, if there are several."""
    if objectives is None or whole_number("objectives", objectives, 1, MOST_OBJECTIVES) == 1:
        return None
    if given.residuals or given.noisy or given.target is not None or given.atol is not None:
        raise ValueError("residuals, noisy, target and atol are for one objective, not for several")
    return int(objectives)
