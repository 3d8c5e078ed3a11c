"""`curve_fit`, the drop-in for SciPy's."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from skde.engine._checks import whole_number

from ._checkpoint import keeping_calls
from ._scipy import ScipyFitter
from ._solve import Settings, Solution, solve
from .model._calls import quiet
from .model._data import read_data, read_loss
from .model._model import Model
from .model._parameters import read_parameters


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    effort: float = 1,
    rng: Any = 0,
    workers: Any = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ``f(xdata, *p)`` to `ydata` by least squares, globally.

    It takes the arguments of ``scipy.optimize.curve_fit`` and gives its returns, but needs neither
    `p0` nor `bounds`. The fit is never worse than SciPy's from the same `p0`.

    Parameters
    ----------
    f : callable
        The model. The search calls it far from `p0`, and passes over the points where it raises or
        gives NaN. It is also tried with columns of parameters, and with a sample of `xdata`.
    xdata : array_like or object
        Its first argument.
    ydata : array_like
        The observations, in any shape. Masked ones are left out. Of complex ones both parts count.
    p0 : array_like, optional
        A guess. Of equally good fits, the one nearest to it is returned. Without it, the number of
        parameters is read from the signature of `f`.
    sigma : float or array_like, optional
        The standard deviation of each observation, or their covariance matrix.
    absolute_sigma : bool, default False
        Take `sigma` as it is. Otherwise it is scaled to match the scatter of the residuals.
    check_finite : bool, optional
        Refuse data with NaN or inf. This is the default, unless `nan_policy` is given.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Each end is one number, or one for each parameter. Equal ends hold it.
    method, jac, **kwargs : optional
        For SciPy's local fit from `p0`. ``loss`` and ``f_scale`` also hold for the search, and
        ``maxfev`` or ``max_nfev`` limits all calls of `f`.
    full_output : bool, default False
        Also return `infodict`, `mesg` and `ier`.
    nan_policy : {"raise", "omit"}, optional
        What to do about NaN in the data.
    effort : float, default 1
        How hard to search: 4 is four times as long, and 0 is the local fit alone.
    rng : optional
        The seed of the search. By default it is fixed, so that a call repeats exactly.
    workers, checkpoint : optional
        For a costly model, as in `differential_evolution`. It is then called point by point.

    Returns
    -------
    popt : ndarray of shape (N,)
        The parameters.
    pcov : ndarray of shape (N, N)
        Their covariance. The rows and columns of those whose error cannot be estimated are inf,
        and a warning says why. As from SciPy, all are inf if a parameter has no effect at all.
    infodict, mesg, ier
        With `full_output`, as from SciPy. ``infodict["nfev"]`` counts all calls of `f`.

    Raises
    ------
    RuntimeError
        If neither the local fit nor the search converged.

    Warns
    -----
    scipy.optimize.OptimizeWarning
        If a different fit is nearly as good, or the search could not confirm the best one.

    Examples
    --------
    >>> import numpy as np
    >>> time = np.linspace(0, 500, 60)
    >>> signal = 3 * np.exp(-0.01 * time) + 0.5 + 0.05 * np.sin(time**2)
    >>> popt, pcov = curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, time, signal)
    >>> popt.round(2)
    array([2.97, 0.01, 0.51])
    """
    if "args" in kwargs:
        raise ValueError("'args' is not a supported keyword argument.")
    data = read_data(xdata, ydata, sigma, check_finite, nan_policy)
    model = Model(f, data, read_parameters(f, p0, bounds))
    loss = read_loss(kwargs.get("loss", "linear"), kwargs.get("f_scale", 1.0))
    settings = Settings.read(absolute_sigma, loss, effort, rng, workers)
    if most := kwargs.get("max_nfev") or kwargs.get("maxfev"):
        model.most_calls = most if most == math.inf else whole_number("maxfev", int(most))
    scipys = ScipyFitter(
        jac, kwargs | {"method": method, "absolute_sigma": absolute_sigma}, full_output
    )
    with keeping_calls(checkpoint, model, loss) as seeds:
        solution = solve(model, settings, scipys, seeds)
    if not solution.converged:
        raise RuntimeError(f"Optimal parameters not found: {solution.message}")
    pcov = np.where(np.isnan(solution.covariance), np.inf, solution.covariance)
    if solution.lacks:
        pcov = np.full_like(pcov, np.inf) if _has_idle_parameter(solution) else pcov
        _warn(". ".join(["Covariance of the parameters could not be estimated", *solution.lacks]))
    for doubt in solution.doubts:
        _warn(doubt)
    popt = model.parameters.arguments(solution.point)
    if not full_output:
        return popt, pcov
    with quiet():
        infodict = scipys.infodict(solution.problem, solution.point)
    return popt, pcov, infodict | {"nfev": model.calls}, solution.message, 1


def _has_idle_parameter(solution: Solution) -> bool:
    """Tell whether some parameter has no effect at all. SciPy's callers then expect only inf."""
    problem, point = solution.problem, solution.point
    parameters = problem.parameters
    unidentified = np.isinf(solution.covariance.diagonal()[parameters.free])
    others = np.where(point + 1 + np.abs(point) <= parameters.upper, 1, -1) * (1 + np.abs(point))
    moved = (point + np.diag(others)[unidentified]).clip(parameters.lower, parameters.upper)
    with quiet():
        own = problem.residuals(point)
        return any(np.array_equal(problem.residuals(other), own) for other in moved)


def _warn(message: str) -> None:
    warnings.warn(message, OptimizeWarning, stacklevel=3)
