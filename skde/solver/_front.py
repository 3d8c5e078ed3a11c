"""`pareto_front`, the solver for several objectives."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from skde.engine import Strategy
from skde.engine._arguments import FRONT_SIZE

from ._call import UNSET, Call
from ._solve import solve


def pareto_front(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: str | Strategy | Callable[..., Any] = "auto",
    *,
    front_size: int = FRONT_SIZE,
    maxfev: int | None = None,
    max_time: float | None = None,
    maxiter: int | None = None,
    tol: float | None = None,
    constraints: Any = (),
    eq_tol: float | None = None,
    integrality: ArrayLike | None = None,
    log_scale: ArrayLike | None = None,
    population_size: int | None = None,
    init: str | ArrayLike = "latinhypercube",
    x0: ArrayLike | Mapping[str, Any] | None = None,
    evaluated: Any = None,
    rng: Any = UNSET,
    vectorized: bool = False,
    workers: Any = 1,
    batch_size: int | None = None,
    updating: str | None = None,
    timeout: float | None = None,
    on_error: str = "raise",
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    history: bool = True,
    patience: int | None = None,
    record: bool = False,
) -> OptimizeResult:
    """Find the best trade-offs between several objectives, all of which are minimized.

    Below, N is the number of variables, M that of the objectives, and S that of a batch's points.

    Parameters
    ----------
    func : callable
        ``func(x, *args)`` returns M numbers, from 2 to 20, in any units. A point has failed unless
        all are finite. With `vectorized` it maps shape (N, S) to (M, S).
    bounds, args, strategy
        As in `differential_evolution`. Every strategy works.
    front_size : int, default 100
        The most points to return, up to 10,000.
    maxfev, max_time, maxiter : optional
        Limits, as in `differential_evolution`. Either of the first two is spent in full, unless
        `tol` is given too.
    tol : float, optional
        Stop, with success, when the last third of the run has added less than this share to the
        front's hypervolume. With no budget the default is 0.001.
    constraints, eq_tol : optional
        As in `differential_evolution`. With ``constraints="returned"``, `func` returns a pair: the
        objectives, and constraint values that must be 0 or less.
    integrality, log_scale, population_size, init, x0, rng : optional
        As in `differential_evolution`.
    evaluated : (X, Y), (X, Y, constraint values) or table, optional
        Earlier results, with a row for each point. They cost none of the budget.
    vectorized, workers, batch_size, updating, timeout, on_error : optional
        How points are evaluated, as in `differential_evolution`.
    checkpoint, checkpoint_every, callback, progress, history : optional
        As in `differential_evolution`. The callback gets the front so far.
    patience : int, optional
        Stop, without success, after this many points in a row that add nothing to the front.
    record : bool, default False
        As in `differential_evolution`, with the columns "fun[0]", "fun[1]" and so on.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``x`` of shape (K, N) and ``fun`` of shape (K, M): feasible points of which none dominates
        another, evenly spread and in the order of the first objective. K is 0 if no point was
        feasible. With named variables, ``x`` is a list of dicts. ``population_energies`` has a row
        of objectives for each member, and ``history`` has no "fun".
        The other fields are as in `differential_evolution`.

    Examples
    --------
    >>> front = pareto_front(lambda x: (x[0] ** 2, (x[0] - 2) ** 2), [(-9, 9)], front_size=3, rng=0)
    >>> front.x.round().ravel() + 0
    array([0., 1., 2.])
    """
    call = Call(
        func=func,
        bounds=bounds,
        args=args,
        strategy=strategy,
        front_size=front_size,
        maxfev=maxfev,
        max_time=max_time,
        maxiter=maxiter,
        tol=tol,
        constraints=constraints,
        eq_tol=eq_tol,
        integrality=integrality,
        log_scale=log_scale,
        population_size=population_size,
        init=init,
        x0=x0,
        evaluated=evaluated,
        rng=rng,
        vectorized=vectorized,
        workers=workers,
        batch_size=batch_size,
        updating=updating,
        timeout=timeout,
        on_error=on_error,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        callback=callback,
        progress=progress,
        history=history,
        patience=patience,
        record=record,
    )
    return solve(call, several=True)
