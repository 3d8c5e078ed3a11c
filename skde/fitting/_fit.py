"""`fit`, which returns a fit that can be reported."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._constraints import FitConstraints
from ._solve import Settings, solve
from .model._data import read_data, read_loss, require_positive
from .model._model import Model
from .model._parameters import read_parameters
from .result._result import FitResult


def fit(
    model: Callable[..., Any],
    x: Any,
    y: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    p0: Any = None,
    bounds: Any = None,
    fixed: dict[str, float] | None = None,
    constraints: Any = (),
    absolute_sigma: bool = False,
    nan_policy: str | None = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    effort: float = 1,
    rng: Any = 0,
    workers: Any = 1,
) -> FitResult:
    """Fit ``model(x, *parameters)`` to `y` by least squares, globally and with no need of a guess.

    It is the fit of `curve_fit`, with parameters by name and a result that can be reported.

    Parameters
    ----------
    model : callable
        Its signature names the parameters, after its first argument.
    x : array_like or object
        That first argument.
    y : array_like
        The observations, in any shape. Masked ones are left out. Of complex ones both parts count.
    sigma : float or array_like, optional
        The standard deviation of each observation, or their covariance matrix.
    p0 : dict or array_like, optional
        A guess for some of the parameters, or for all in order. Of equally good fits, the one with
        its signs and its order of components is returned.
    bounds : dict or (lower, upper), optional
        A (lower, upper) pair for some of the parameters, with None for no bound; or as `curve_fit`
        takes them.
    fixed : dict, optional
        Parameters to hold, and their values.
    constraints : constraint or sequence of them, optional
        As for `differential_evolution`. Their functions get all parameters in one array, which can
        also be read by name: ``p[0]`` or ``p["rate"]``.
    absolute_sigma : bool, default False
        Take `sigma` as it is. Otherwise it is scaled to match the scatter of the residuals.
    nan_policy : {"raise", "omit"}, optional
        What to do about NaN in the data. By default NaN and inf are refused.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or callable, default "linear"
        A robust loss, as for ``scipy.optimize.least_squares``.
    f_scale : float, default 1
        The size of a weighted residual at which the loss sets in.
    effort : float, default 1
        How hard to search: 4 is four times as long, and 0 is one descent from the guess.
    rng : optional
        The seed of the search. By default it is fixed, so that a call repeats exactly.
    workers : optional
        For a costly model, as in `differential_evolution`. It is then called point by point.

    Returns
    -------
    FitResult
        Print it for a report. Any doubt of the fit is in its ``success`` and ``message``.

    Examples
    --------
    >>> import numpy as np
    >>> def decay(t, height, rate, floor):
    ...     return height * np.exp(-rate * t) + floor
    >>> time = np.linspace(0, 500, 60)
    >>> result = fit(decay, time, decay(time, 3, 0.01, 0.5) + 0.05 * np.sin(time**2))
    >>> round(result.params["rate"], 3), result.success
    (0.01, True)
    """
    parameters = read_parameters(model, p0, bounds, fixed)
    data = read_data(x, y, sigma, None, nan_policy)
    if data.weights is not None and not data.is_correlated:
        require_positive(data.weights)
    count, free = data.counted(data.y.ravel()).size * (1 + np.iscomplexobj(data.y)), parameters.free
    if data.y.size > 1 and count < free.sum():
        raise ValueError(
            f"{free.sum()} free parameters need as many observations; there are {count}"
        )
    settings = Settings.read(absolute_sigma, read_loss(loss, f_scale), effort, rng, workers)
    rules = FitConstraints(constraints, parameters)
    solution = solve(Model(model, data, parameters), settings, rules=rules if rules.items else None)
    return FitResult.of(solution, settings, data.x, x, constraints)
