"""`curve_fit`, the drop-in for SciPy's.

SciPy's own local fit runs first, which checks its arguments and makes sure that the answer is never
worse than it was. The solver then searches globally, and the better of the two is returned.
"""

from __future__ import annotations

import inspect
import math
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from skde.engine._checks import float_array
from skde.engine.selection._least_squares import remarks_on
from skde.numerics import Floats
from skde.numerics._jacobian import MeasuredJacobian
from skde.solver._api import differential_evolution

from ._data import FitData, misfit

_TIE = 1e-7  # sums of squares within this share are equal; SciPy stops at 1.5e-8
_EXACT, _EXACT_TIE = 1e-12, 1e-8  # of the data's norm: residuals of an exact fit, and of its equal
_SAME_COVARIANCE = 1e-4
_EQUAL, _NEARLY_AS_GOOD = 0.01, 4.0  # in chi-square: a tenth of a standard error, and two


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
        gives NaN. If it is very slow at such points, give `bounds`.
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
        Each end is one number, or one for each parameter.
    method, jac, **kwargs : optional
        For SciPy's local fit from `p0`. ``loss`` and ``f_scale`` also hold for the search, and
        ``maxfev`` or ``max_nfev`` ends it after the iteration that reaches that many calls.
    full_output : bool, default False
        Also return `infodict`, `mesg` and `ier`.
    nan_policy : {"raise", "omit"}, optional
        What to do about NaN in the data.
    rng : optional
        The seed of the search. By default it is fixed, so that a call repeats exactly.
    workers, checkpoint : optional
        For the search, as in `differential_evolution`.

    Returns
    -------
    popt : ndarray of shape (N,)
        The parameters.
    pcov : ndarray of shape (N, N)
        Their covariance. If any of it cannot be estimated it is all inf, and a warning says why.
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
    array([3.01, 0.01, 0.5 ])
    """
    data = FitData(xdata, ydata, sigma, check_finite, nan_policy)
    guess, limits = _read_parameters(f, p0, bounds)
    absolute_sigma, loss = bool(absolute_sigma), kwargs.get("loss", "linear")
    local = _LocalFit(f, data, jac, absolute_sigma=absolute_sigma, bounds=bounds, method=method)
    first = local.run(guess, kwargs)
    args = (f, data) if loss == "linear" else (f, data, loss, kwargs.get("f_scale", 1.0))
    most = kwargs.get("max_nfev") or kwargs.get("maxfev") or math.inf
    found = differential_evolution(
        misfit,
        limits,
        args,
        x0=None if p0 is None and np.isfinite(limits).all() else guess,
        residuals=True,
        absolute_sigma=absolute_sigma,
        noisy=False,
        on_error="worst",
        callback=lambda intermediate_result: intermediate_result.nfev >= most,
        updating="deferred",
        rng=rng,
        workers=workers,
        checkpoint=checkpoint,
    )
    if first is None and not (found.fun < math.inf and (found.success or found.nfev < most)):
        raise RuntimeError(f"Optimal parameters not found: {found.message}")

    fits = _Fits(found, first, lambda p: local.residuals(p, args), data, absolute_sigma)
    popt = fits.nearest_best(guess)
    if loss == "linear":
        pcov, cause = fits.covariance(popt, limits)
        if first is not None and popt is first[0] and _agree(first[1], pcov):
            pcov = first[1]  # a program that was right keeps its digits
    else:  # SciPy weights the Jacobian by the loss
        again = local.run(popt, kwargs)
        pcov, cause = np.full_like(found.covariance, np.inf) if again is None else again[1], ""
    if not np.isfinite(pcov).all():
        pcov[:] = np.inf
        _warn(f"Covariance of the parameters could not be estimated{cause}")
    if (rival := fits.rival(popt, pcov)) is not None:
        _warn(f"A different fit is nearly as good, at {rival}; give bounds to choose between them")
    elif not found.success:
        _warn(f"The search did not confirm that this is the best fit: {_reason(found, most)}")
    if not full_output:
        return popt, pcov
    last = first if first is not None and popt is first[0] else local.run(popt, kwargs)
    infodict = ({} if last is None else last[2]) | {"fvec": local.residuals(popt, (f, data))}
    return popt, pcov, infodict | {"nfev": found.nfev + local.calls}, _reason(found, most), 1


def _read_parameters(f: Callable[..., Any], p0: Any, bounds: Any) -> tuple[Floats, Floats]:
    """Return the guess, or else SciPy's default one, and a (min, max) row for each parameter."""
    if p0 is not None:
        p0 = float_array("p0", p0).ravel()
        count = len(p0)
    else:
        kinds = [parameter.kind for parameter in inspect.signature(f).parameters.values()]
        count = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters.")
    ends = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    if len(ends) != 2 or not {np.size(end) for end in ends} <= {1, count}:
        raise ValueError(f"bounds must be (lower, upper), each one number or {count}: {bounds!r}")
    low, high = (np.broadcast_to(float_array("bounds", end), count) for end in ends)
    if p0 is None:
        with np.errstate(invalid="ignore"):
            choices = [(low + high) / 2, low + 1, high - 1]
        p0 = np.select(np.isfinite(choices), choices, 1.0)
    return p0, np.column_stack([low, high])


class _LocalFit:
    """Calls the model in this process, for SciPy's `curve_fit` or for one point, and counts."""

    def __init__(self, f: Callable[..., Any], data: FitData, jac: Any, **options: Any) -> None:
        self._f, self._data, self._jac, self._options = f, data, jac, options
        self.calls = 0
        self._last: tuple[Any, Floats] | None = None

    def run(self, start: Floats, kwargs: dict[str, Any]) -> tuple[Any, ...] | None:
        """Return SciPy's full output, or None if its fit fails."""
        zeros = np.zeros(len(self._data.weighted(self._data.y.ravel())))
        options = self._options | {"jac": self._weighted_jac if callable(self._jac) else self._jac}
        options["full_output"] = True
        quiet = warnings.catch_warnings(action="ignore", category=OptimizeWarning)
        try:
            with quiet, np.errstate(all="ignore"):
                fit = optimize.curve_fit(self._misfit, None, zeros, start, **options, **kwargs)
        except (ArithmeticError, RuntimeError, ValueError):
            if not self.calls:  # the arguments are at fault, or the model cannot run at all
                raise
            return None
        return tuple(fit) if np.isfinite(fit[2]["fvec"]).all() else None

    def residuals(self, p: Floats, args: tuple[Any, ...]) -> Floats:
        """Return what the search sees at `p`, with one NaN if the model fails."""
        key = p.tobytes(), len(args)
        if self._last is None or self._last[0] != key:  # as in SciPy, no call repeats the last
            self.calls += 1
            try:
                self._last = key, misfit(p, *args)
            except Exception:
                self._last = key, np.array([np.nan])
        return self._last[1]

    def _misfit(self, _: None, *p: float) -> Floats:
        residuals = misfit(np.array(p), self._f, self._data)
        self.calls += 1
        return residuals

    def _weighted_jac(self, _: None, *p: float) -> Floats:
        return self._data.weighted(np.reshape(self._jac(self._data.x, *p), (-1, len(p))))


class _Fits:
    """The minima of the search and the end of the local fit, to choose from."""

    def __init__(
        self,
        found: OptimizeResult,
        first: tuple[Any, ...] | None,
        residuals: Callable[[Floats], Floats],
        data: FitData,
        absolute_sigma: bool,
    ) -> None:
        self._found, self._residuals, self._absolute_sigma = found, residuals, absolute_sigma
        self._fits = list(zip(found.minima.fun, found.minima.x))
        self._local = None if first is None else (_squares(residuals(first[0])), first[0])
        self._fits = sorted([*filter(None, [self._local]), *self._fits], key=lambda fit: fit[0])
        least, signal = self._fits[0][0], _squares(data.weighted(data.y.ravel()))
        self._tie = _EXACT_TIE**2 * signal if least <= _EXACT**2 * signal else _TIE * least
        # The rise in the sum of squares at one standard error.
        freedom = found.fit["degrees_of_freedom"] or 1
        self._unit = 1.0 if absolute_sigma else max(least / freedom, self._tie)

    def nearest_best(self, guess: Floats) -> Floats:
        """Return the nearest of the fits that the data cannot tell from the best."""
        least = self._fits[0][0]
        most = least + max(self._tie, _EQUAL * self._unit)
        if self._local is not None:
            most = min(most, self._local[0] + self._tie)
        equal = [(value, p) for value, p in self._fits if value <= most]
        scale = np.where(guess != 0, np.abs(guess), np.abs([p for _, p in equal]).max(axis=0))
        distances = [_squares((p - guess) / np.where(scale > 0, scale, 1.0)) for _, p in equal]
        nearest = equal[int(np.argmin(distances))][1]
        # One minimum may have been reached several times. SciPy's digits are kept if they will do.
        reach = np.nan_to_num(np.sqrt(self._found.covariance.diagonal())) + 1e-6 * np.abs(nearest)
        same = [(value, p) for value, p in equal if (np.abs(p - nearest) <= reach).all()]
        for fit in same:
            if self._local is not None and fit[1] is self._local[1]:
                return fit[1] if fit[0] <= same[0][0] + self._tie else same[0][1]
        return same[0][1]

    def covariance(self, p: Floats, limits: Floats) -> tuple[Floats, str]:
        """Return the covariance at `p`, and words for why it may lack numbers."""
        covariance, freedom = self._found.covariance.copy(), self._found.fit["degrees_of_freedom"]
        if not np.array_equal(p, self._found.x):
            jacobian = MeasuredJacobian.at(p, *limits.T)
            while not jacobian.done:
                points = jacobian.points()
                rows = [self._residuals(point) for point in points]
                jacobian.add(points, np.array(np.broadcast_arrays(*rows)))
            covariance, freedom = jacobian.covariance(self._absolute_sigma)
        labels = np.array([f"p[{index}]" for index in range(len(p))])
        remarks = remarks_on(labels, covariance, freedom == 0 and not self._absolute_sigma)
        return covariance, "".join(f". {remark}" for remark in remarks)

    def rival(self, p: Floats, covariance: Floats) -> Floats | None:
        """Return a fit that is nearly as good, with other parameters and another curve."""
        near = self._fits[0][0] + _NEARLY_AS_GOOD * self._unit
        reach = 2 * np.sqrt(covariance.diagonal()) + 1e-6 * np.abs(p)
        others = [q for value, q in self._fits if value <= near and (np.abs(q - p) > reach).any()]
        own = self._residuals(p) if others else p
        for other in others:
            theirs = self._residuals(other)
            # Within one valley, or with components swapped, the rise is the whole difference.
            rise = abs(_squares(theirs) - _squares(own))
            if abs(_squares(theirs - own) - rise) > 0.1 * self._unit + self._tie:
                return other
        return None


@np.errstate(all="ignore")
def _agree(theirs: Floats, ours: Floats) -> bool:
    errors = np.sqrt(ours.diagonal())
    return bool((np.abs(theirs - ours) / errors / errors[:, None] <= _SAME_COVARIANCE).all())


def _squares(residuals: Floats) -> float:
    return float(residuals @ residuals)


def _reason(found: OptimizeResult, most: float) -> str:
    return (
        f"It was ended by maxfev={most}."
        if found.nfev >= most and not found.success
        else found.message
    )


def _warn(message: str) -> None:
    warnings.warn(message, OptimizeWarning, stacklevel=3)
