"""Confidence intervals from the profile of a fit.

The profile of a parameter is the least value of the objective when that parameter is held fixed and
the others are fitted again. The interval ends where the profile has risen by a threshold: a
quantile of chi-square for a likelihood or for known sigmas, and of F when the scatter is estimated
from the residuals. The square root of the rise is nearly linear in the parameter, so a few fits
find each end. Each starts from the fits beside it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult, brentq

from skde.engine._checks import read_args, real_number, whole_number
from skde.numerics import Floats
from skde.solver._descend import descend
from skde.solver.constraints._constraints import Constraints

# An interval's end counts as open after so many steps outwards, each at most so many times as far.
_MOST_STEPS, _MOST_GROWTH = 20, 4
_ACCURACY = 1e-4  # of an end's distance from the fit
_SLACK = 0.02  # in chi-square: by how much func may differ from the result, or fall below it
# Another parameter's bound has made an end, if it would otherwise lie so many times as far.
_MADE_BY_BOUND = 10
_ON_BOUND = 1e-9  # of a parameter's scale
_SCALE, _LEAST_SCALE = 100, 1e-4  # of a parameter in a fit: in its errors, and in its size


def profile_intervals(
    func: Callable[..., Any],
    result: OptimizeResult,
    level: float = 0.95,
    *,
    args: Any = (),
    which: Any = None,
    constraints: Any = (),
) -> Floats:
    """Return confidence intervals from the profile of a fit, which need not be symmetric.

    They are those of MINOS for a likelihood, and of lmfit's ``conf_interval`` for least squares.

    Parameters
    ----------
    func : callable
        The function that was fitted. It is called with one point at a time, in this process.
    result : scipy.optimize.OptimizeResult
        From a run with ``residuals=True`` or ``likelihood=True``. Its discrete variables keep
        their values.
    level : float, default 0.95
        The confidence level; 0.6827 corresponds to one standard error.
    args : tuple, optional
        Further arguments of `func`.
    which : int, str or sequence of them, optional
        The positions or names of the parameters to profile. The default is all.
    constraints : constraint or sequence of them, optional
        Those of the fit, if it had any. The profile keeps to them.

    Returns
    -------
    ndarray of shape (N, 2)
        The lower and the upper end for each parameter or element of an array. An end is -inf or
        inf if the interval reaches the bound on that side, or if only another parameter's bound
        ends it. Rows that were not asked for are NaN.

    Raises
    ------
    ValueError
        If `func` does not give ``result.fun`` at ``result.x``, or the profile finds a better fit.

    Examples
    --------
    >>> import numpy as np
    >>> from skde import differential_evolution
    >>> def nll(mean):  # of counting three events
    ...     return mean[0] - 3 * np.log(mean[0])
    >>> result = differential_evolution(nll, [(0.01, 100)], likelihood=True, rng=0)
    >>> profile_intervals(nll, result).round(2)
    array([[0.75, 7.78]])
    """
    if not 0 < real_number("level", level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}")
    if "fit" not in result:
        raise ValueError("result must be of a fit: pass residuals=True or likelihood=True")
    if result.fun_se != 0 or not math.isfinite(result.fun):
        raise ValueError("a profile needs an exact and finite result.fun")
    if isinstance(result.x, list):
        raise ValueError("result.x is an order, which has no intervals")
    fit, args, bounds = result.fit, read_args(args), result.fit["bounds"].copy()
    free, (low, high) = bounds[:, 0] < bounds[:, 1], fit["bounds"].T
    named, shapes = isinstance(result.x, dict), fit.get("shapes", {})
    periodic = fit["periodic"] & free
    columns = _columns(result.x, shapes) if named else {}
    moving = {name: places for name, places in columns.items() if free[places[0]]}
    x = np.where(free, math.nan if named else result.x, low)
    for name, places in moving.items():
        x[places] = np.ravel(result.x[name])
    # A periodic parameter may go half way round.
    bounds[periodic] = x[periodic, None] + np.diff(bounds[periodic]) * [-0.5, 0.5]

    def as_given(row: Floats) -> Any:
        row[periodic] = low[periodic] + (row - low)[periodic] % (high - low)[periodic]
        if not named:
            return row
        return result.x | {
            name: row[places].reshape(shapes[name]) if name in shapes else float(row[places[0]])
            for name, places in moving.items()
        }

    profile = Profile(
        lambda row: func(as_given(row), *args),
        x,
        bounds,
        result.covariance,
        fit["kind"],
        fit.get("degrees_of_freedom"),
        _on_rows(constraints, result, as_given),
    )
    indices = _read_which(which, columns, len(x))
    if not abs(profile.fun - result.fun) <= _SLACK * profile.unit:
        raise ValueError(
            f"func gives {profile.fun} at result.x, but result.fun is {result.fun}; pass the same "
            "func and args as for the fit"
        )
    intervals = np.full((len(x), 2), math.nan)
    for index in indices:
        intervals[index] = profile.interval(index, level)
    return intervals


def _columns(names: Any, shapes: dict[str, tuple[int, ...]]) -> dict[str, list[int]]:
    """Return the positions in a row of each variable: several for an array or an order."""
    positions = itertools.count()
    return {
        name: list(itertools.islice(positions, math.prod(shapes.get(name, ())))) for name in names
    }


def _on_rows(constraints: Any, result: OptimizeResult, as_given: Callable[..., Any]) -> list[Any]:
    """Return the fit's constraints, with functions that take rows of numbers."""
    rules = Constraints(constraints, len(result.fit["bounds"]), None)
    if rules.returned:
        raise ValueError('a profile cannot follow constraints="returned"; pass them as functions')
    if len(rules.items) != len(result.get("constr", ())):
        raise ValueError("constraints must be those of the fit, since the profile follows them")

    def on_row(item: Any) -> Callable[[Floats], Any]:
        return lambda row: item.function(as_given(row), *item.args)

    return [
        LinearConstraint(item.matrix, item.lower, item.upper)
        if item.function is None
        else NonlinearConstraint(on_row(item), item.lower, item.upper)
        for item in rules.items
    ]


def _read_which(which: Any, names: dict[str, list[int]], count: int) -> list[int]:
    entries = range(count) if which is None else [which] if np.ndim(which) == 0 else which
    indices = []
    for entry in entries:
        if isinstance(entry, bool | np.bool_) or (isinstance(entry, str) and entry not in names):
            raise ValueError(f"which must hold positions or names of variables, got {entry!r}")
        if isinstance(entry, str):
            indices += names[entry]
        else:
            indices.append(whole_number("which", entry, -count, count - 1))
    return indices


class _Refit(NamedTuple):
    x: Floats
    root: float  # of the rise, in standard errors
    feasible: bool = True


class Profile:
    """The profiles of a fit at `x`, whose `function` takes one row of numbers.

    `kind` is "residuals", "absolute residuals" or "likelihood", and only the first needs the
    `degrees_of_freedom`. `bounds` has a row for each parameter; they may be infinite or equal.

    Attributes
    ----------
    fun, unit : float
        The value at `x`, and its rise at one standard error.
    """

    def __init__(
        self,
        function: Callable[[Floats], Any],
        x: Floats,
        bounds: Floats,
        covariance: Floats,
        kind: str,
        degrees_of_freedom: int | None = None,
        constraints: Any = (),
    ) -> None:
        self._function, self._x, self._bounds, self._covariance = function, x, bounds, covariance
        self._kind, self._freedom, self._constraints = kind, degrees_of_freedom or 0, constraints
        self._errors = errors = np.sqrt(covariance.diagonal())
        known, sizes = (errors > 0) & (errors < math.inf), np.where(x != 0, np.abs(x), 1.0)
        self._scale = np.where(known, np.maximum(_SCALE * errors, _LEAST_SCALE * np.abs(x)), sizes)
        self.fun = descend(function, x, x, x, residuals=kind != "likelihood").fun
        self.unit = 0.5 if kind == "likelihood" else 1.0
        if kind == "residuals":
            if self._freedom < 1 or not self.fun:
                raise ValueError(
                    "the result shows no scatter of the residuals to judge by; if they are in "
                    "units of their sigma, fit with absolute_sigma=True"
                )
            self.unit = self.fun / self._freedom

    def interval(self, index: int, level: float) -> tuple[float, float]:
        """Return a parameter's interval. An end that only a bound makes is infinite."""
        share, estimated = (1 + level) / 2, self._kind == "residuals"
        quantile = special.stdtrit(self._freedom, share) if estimated else special.ndtri(share)
        return self._end(index, -1, float(quantile)), self._end(index, 1, float(quantile))

    def _end(self, index: int, side: int, quantile: float) -> float:
        """Walk outwards until the profile is above the threshold, and then find the crossing."""
        at, error, (low, high) = self._x[index], self._errors[index], self._bounds[index]
        if low == high or at + error == at:  # its bounds or an equality hold it
            return float(at)
        to_bound = high - at if side > 0 else at - low
        path = {0.0: _Refit(self._x, 0.0)}  # by distance

        def excess(distance: float) -> float:
            if distance not in path:
                path[distance] = self._refit(index, side * distance, path)
            return min(path[distance].root / quantile, 10) - 1

        inside, outside = 0.0, quantile * error / 2
        if not outside < math.inf:
            outside = 0.01 * (abs(at) or min(to_bound, 1))
        for _ in range(_MOST_STEPS):
            outside = min(outside, to_bound)
            if (above := excess(outside)) > 0:
                distance = brentq(excess, inside, outside, xtol=1e-12 * outside, rtol=_ACCURACY)
                if self._is_made_by_bound(index, quantile, path):
                    break
                return float(at + side * distance)
            if outside == to_bound:
                break
            inside, outside = outside, outside * 1.1 / max(1 + above, 1.1 / _MOST_GROWTH)
        return side * math.inf

    def _is_made_by_bound(self, index: int, quantile: float, path: dict[float, _Refit]) -> bool:
        """Tell whether the profile was nearly level until another parameter met its bound."""
        crossing = min(distance for distance, fit in path.items() if fit.root > quantile)
        if not path[crossing].feasible:  # the constraints leave no room, as a bound would
            return True
        if not (held := self._count_held(index, path[crossing].x)):
            return False
        before = sorted(
            d for d in path if d < crossing and self._count_held(index, path[d].x) < held
        )
        root, slope = 0.0, np.nan_to_num(1 / self._errors[index])
        if len(before) > 1:
            root = path[before[-1]].root
            slope = (root - path[before[-2]].root) / (before[-1] - before[-2])
        return bool(root + slope * _MADE_BY_BOUND * crossing < quantile)

    def _count_held(self, index: int, x: Floats) -> int:
        low, high = self._bounds.T
        near = np.minimum(x - low, high - x) <= _ON_BOUND * self._scale_at(x)
        return int(np.delete(near & (low < high), index).sum())

    def _scale_at(self, x: Floats) -> Floats:
        """Return how far each parameter may have to move. One that keeps its sign may shrink."""
        scale, size = self._scale + 10 * np.abs(x - self._x), 10 * np.abs(x)
        signed = (self._bounds[:, 0] < 0) & (self._bounds[:, 1] > 0)
        return np.where(signed | (size < _ON_BOUND * scale), scale, np.minimum(scale, size))

    @np.errstate(all="ignore")
    def _starts(self, index: int, shift: float, path: dict[float, _Refit]) -> Floats:
        """Return guesses for the fit, since the valley may be straight, curved or at a bound."""
        near, *rest = sorted(path, key=lambda distance: abs(distance - abs(shift)))
        last, covariance = path[near].x, self._covariance[index]
        starts = [last, self._x, self._x + shift * covariance / covariance[index]]
        if rest:
            before = path[rest[0]].x
            power = np.log((self._x[index] + shift) / last[index]) / np.log(last / before)[index]
            starts.append(last + (last - before) * (abs(shift) - near) / (near - rest[0]))
            starts.append(last * (last / before) ** power)
        return np.where(np.isfinite(starts), starts, last)

    def _refit(self, index: int, shift: float, path: dict[float, _Refit]) -> _Refit:
        bounds = self._bounds.copy()
        bounds[index] = np.clip(self._x[index] + shift, *bounds[index])
        fit = descend(
            self._function,
            self._starts(index, shift, path),
            *bounds.T,
            residuals=self._kind != "likelihood",
            constraints=self._constraints,
            scale_at=self._scale_at,
        )
        rise = (fit.fun - self.fun) / self.unit if fit.feasible else math.inf
        if rise < -_SLACK:
            raise ValueError(
                f"this is not the best fit: the function gives {fit.fun} at {fit.x}, below "
                f"{self.fun}. Fit again from that point."
            )
        return _Refit(fit.x, math.sqrt(max(rise, 0.0)), fit.feasible)
