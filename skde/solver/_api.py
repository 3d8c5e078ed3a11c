"""`differential_evolution`, the drop-in for SciPy's."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from skde.engine import Strategy

from ._call import UNSET, Call
from ._solve import solve

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")
_RNG_POSITION = 9


def _positional_rng_is_seed(
    function: Callable[_Parameters, _Result],
) -> Callable[_Parameters, _Result]:
    """SciPy reads its tenth argument as ``seed`` when that is passed by position."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> _Result:
        if len(args) > _RNG_POSITION:
            if "seed" in kwargs:
                raise TypeError("differential_evolution() takes only one of rng and seed")
            kwargs["seed"] = args[_RNG_POSITION]
            args = (*args[:_RNG_POSITION], UNSET, *args[_RNG_POSITION + 1 :])
        return function(*args, **kwargs)

    return wrapper


@_positional_rng_is_seed
def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: str | Strategy | Callable[..., Any] | None = None,
    maxiter: int | None = None,
    popsize: int | None = None,
    tol: float | None = None,
    mutation: float | tuple[float, float] | None = None,
    recombination: float | None = None,
    rng: Any = UNSET,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., Any] = True,
    init: str | ArrayLike = "latinhypercube",
    atol: float | None = None,
    updating: str | None = None,
    workers: Any = 1,
    constraints: Any = (),
    x0: ArrayLike | Mapping[str, Any] | None = None,
    *,
    integrality: ArrayLike | None = None,
    vectorized: bool = False,
    seed: Any = UNSET,
    maxfev: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    population_size: int | None = None,
    log_scale: ArrayLike | None = None,
    eq_tol: float | None = None,
    on_error: str = "raise",
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    progress: bool = False,
    history: bool = True,
    residuals: bool = False,
    noisy: bool | None = None,
    evaluated: Any = None,
    batch_size: int | None = None,
    timeout: float | None = None,
    patience: int | None = None,
    record: bool = False,
    absolute_sigma: bool = False,
    likelihood: bool = False,
    jac: Callable[..., Any] | bool | None = None,
) -> OptimizeResult:
    """Find the global minimum of a function.

    It takes every argument of ``scipy.optimize.differential_evolution``, in the same order. Below,
    N is the number of variables and S the number of points in a batch.

    Parameters
    ----------
    func : callable
        ``func(x, *args)`` returns a number for `x` of shape (N,). NaN ranks last. See `residuals`
        and `constraints` for what else it may return.
    bounds : sequence, dict, scipy.optimize.Bounds or None
        A (min, max) pair, a `Range` or a `Choice` for each variable. Equal ends fix it. Given `x0`,
        an end may be None or inf, and None stands for no bounds at all. With a dict, every point
        is a dict with the same keys: for `func`, for constraint functions, in `x0` and in results.
    args : tuple, optional
        Further arguments of `func`.
    strategy : str, Strategy or callable, optional
        A name from `skde.strategies.names`, a settings object, or SciPy's
        ``strategy(index, population, rng=rng)``. The default is "auto", which SciPy's default
        name "best1bin" also stands for. ``Classic()`` is that algorithm itself.
    maxiter : int, optional
        The most iterations after the first population. For "auto" an iteration is
        ``popsize * N`` points; otherwise it is a generation. The default is 1000, or the paper's
        for a published variant, and no limit if `maxfev` or `max_time` is given.
    popsize : int, optional
        The population is ``popsize * N``, by default 15 N for SciPy's strategies and the paper's
        size for the others. "auto" sizes its own. It counts iterations by this, and so it waits
        longer for a gain if this is larger.
    tol, atol : float, optional
        The precision, ``atol + tol * abs(value)``; with only one, the other is 0.01 or 0. "auto"
        refines and compares its minima to that precision. Other strategies stop once the standard
        deviation of their values is within it. A negative one leaves only the limits to end the
        run. With neither, convergence is judged independently of the objective's offset and scale.
    mutation : float or (float, float), optional
        F for SciPy's strategies, in [0, 2); default (0.5, 1), drawn once a generation. The DE
        within "auto" starts from any other value, as it does from `recombination`.
    recombination : float, optional
        CR for SciPy's strategies, in [0, 1]; default 0.7.
    rng, seed : optional
        `rng` is anything that ``numpy.random.default_rng`` takes; `seed` is the older spelling.
        With neither, ``numpy.random.seed`` governs the run.
    callback : callable, optional
        Called after each iteration as ``callback(intermediate_result=result)`` if that is its only
        parameter, or else as ``callback(x, convergence)``. It stops the run by returning True or
        raising StopIteration; the polish still follows.
    disp : bool, default False
        Print the best value after each iteration.
    polish : bool or callable, default True
        Finish with a descent on finite differences: BFGS, SQP under constraints (also from the
        neighbouring values of integer variables) or Levenberg-Marquardt for residuals. With False
        nothing is evaluated after the search; "auto" still descends within it. A callable takes
        its place, as ``polish(func, x, bounds=..., constraints=...)``, and returns an
        OptimizeResult.
    init : str or array_like of shape (S, N), default "latinhypercube"
        Also "sobol", "halton" or "random"; or at least five points, which are clipped to `bounds`.
    updating : {"immediate", "deferred", "async"}, optional
        For SciPy's strategies, whether a winner acts within its own generation (the default). With
        "async" and any strategy, a free worker gets a point at once and results count as they
        arrive, so a seed does not repeat the run.
    workers : int, map-like, executor or distributed.Client, default 1
        Where `func` and the constraint functions run; -1 is one process for each core. An int
        honours ``joblib.parallel_config``.
    constraints : constraint or sequence of them, optional
        NonlinearConstraint, LinearConstraint, Bounds, or dicts as for ``minimize``. `func` is not
        called where one of their inequalities is broken. With "returned", `func` returns a pair:
        its value, and constraint values that must be 0 or less.
    x0 : array_like of shape (N,) or dict, optional
        A guess, which becomes the first member. Where a bound is missing, the search spreads from
        there, as far as ``1e9 * max(abs(x0), 1)``.
    integrality : array_like of bool, optional
        Which variables are integers.
    vectorized : bool, default False
        `func` maps shape (N, S) to (S,). Residuals and constraint values have shape (M, S). Named
        variables come as a dict of arrays of shape (S,).
    maxfev : int, optional
        The most points to try, polish included. Infeasible points count.
    max_time : float, optional
        The most seconds for this call. An evaluation under way in this process is allowed to
        finish; those in `workers` are given up.
    target : float, optional
        Stop, with success, after the batch in which a feasible value is this low.
    population_size : int, optional
        The number of members, in place of `popsize`.
    log_scale : array_like of bool, optional
        Which variables to search by their logarithm. Their bounds must be positive.
    eq_tol : float, optional
        How closely an equality constraint must hold. The default is 1e-8, or a millionth of the
        constraint's own scale if that is less.
    on_error : {"raise", "worst"}, default "raise"
        With "worst", a point whose evaluation raises, or kills its worker, ranks last and the run
        goes on, unless all points have come to fail.
    checkpoint : path, optional
        A file to save the run to. If it exists, the run resumes from it; larger limits extend a
        finished run. A few stored points are evaluated again, and a file of another function is
        refused.
    checkpoint_every : float, default 60
        Seconds between saves; 0 saves after each batch.
    progress : bool, default False
        Show a progress bar.
    history : bool, default True
        Whether to fill the result's ``history``.
    residuals : bool, default False
        `func` returns an array, whose sum of squares is minimized. Masked entries are left out,
        and of complex ones both parts count.
    noisy : bool, optional
        Whether a point gives another value each time. By default one or two repeats find that out;
        with False no point is repeated. Under noise the run ends by averaging fresh values of `x`.
    evaluated : (X, y), (X, y, constraint values) or table, optional
        Earlier results, with a point in each row of X. Two are evaluated again, as a check,
        and the others cost none of the budget. With `residuals`, y holds rows of them or their sums
        of squares. The third part is for ``constraints="returned"``. A table is a data frame or a
        dict of columns, as from `record`.
    batch_size : int, optional
        The number of points to evaluate at once, up to 100,000. The run then depends on the seed
        and on this number, and not on `workers`.
    timeout : float, optional
        The most seconds for one call of `func` or of the constraint functions. The point then fails
        with TimeoutError, as `on_error` says. A worker process and the programs that it started are
        killed; a thread cannot be, and is left behind.
    patience : int, optional
        Stop, without success, after this many points in a row that give no new best one. The
        polish still follows, and a gain there starts the count again.
    record : bool, default False
        Keep every point that is tried. ``result.evaluations`` is then a dict of columns: each
        variable, "fun", "constraint[0]" and so on, "feasible" and "failed".
    absolute_sigma : bool, default False
        The `residuals` are in units of their known standard deviations, so the ``covariance`` is
        not scaled to match their scatter.
    likelihood : bool, default False
        `func` is minus a log-likelihood, and the result gets the ``covariance`` of its maximum.
    jac : callable or bool, optional
        ``jac(x, *args)`` returns the gradient, in the form of `x`. With True, `func` returns a
        pair: its value and its gradient. Descents then take no finite differences of `func`,
        unless the gradient proves wrong, which draws a warning. ``njev`` counts the gradients. It
        goes with neither `residuals` nor ``constraints="returned"``.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``x``, ``fun``, ``success``, ``message``, ``nit``, ``nfev`` (calls of `func`),
        ``population`` and ``population_energies`` (the best first), as in SciPy; ``jac`` after a
        polish; ``constr``, ``constr_violation`` and ``maxcv`` under constraints. Also ``npoints``
        (points tried), ``nfailed`` (those that gave NaN or raised), ``strategy`` (its name) and
        ``history``: a dict of arrays "generation", "npoints", "fun", "F" and "CR", with an entry
        for each generation, thinned evenly to at most 8193.

        ``minima.x`` and ``minima.fun`` are the distinct minima that were found, the best first.
        ``fun_se`` is the standard error of ``fun``, which is 0 without noise. A fit also has the
        ``residuals`` at `x` and the parameters' ``covariance``, as from ``curve_fit``: inf for a
        parameter that the data do not identify, and NaN where it could not be measured. Its
        ``fit`` holds what `profile_intervals` needs to know of the call.

    Notes
    -----
    An exception from `func`, or Ctrl-C, propagates as itself, with the best result so far in its
    ``skde_result`` attribute (None if no point was evaluated).

    Examples
    --------
    >>> from scipy.optimize import rosen
    >>> result = differential_evolution(rosen, [(-5, 5)] * 5, rng=0)
    >>> result.x.round(4)
    array([1., 1., 1., 1., 1.])
    """
    call = Call(
        func=func,
        bounds=bounds,
        args=args,
        strategy=strategy,
        maxiter=maxiter,
        popsize=popsize,
        tol=tol,
        mutation=mutation,
        recombination=recombination,
        rng=rng,
        callback=callback,
        disp=disp,
        polish=polish,
        init=init,
        atol=atol,
        updating=updating,
        workers=workers,
        constraints=constraints,
        x0=x0,
        integrality=integrality,
        vectorized=vectorized,
        seed=seed,
        maxfev=maxfev,
        max_time=max_time,
        target=target,
        population_size=population_size,
        log_scale=log_scale,
        eq_tol=eq_tol,
        on_error=on_error,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        progress=progress,
        history=history,
        residuals=residuals,
        noisy=noisy,
        evaluated=evaluated,
        batch_size=batch_size,
        timeout=timeout,
        patience=patience,
        record=record,
        absolute_sigma=absolute_sigma,
        likelihood=likelihood,
        jac=jac,
    )
    return solve(call)
