"""The result of `fit`: its numbers, and what follows from them."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
from scipy import special

from skde.engine._checks import real_number
from skde.fitting._constraints import FitConstraints
from skde.fitting._profile import Profile
from skde.fitting._solve import Settings, Solution
from skde.fitting.model._calls import quiet
from skde.fitting.model._data import FitData, Loss, as_numbers, require_positive
from skde.fitting.model._model import Model
from skde.fitting.model._parameters import Parameters, position
from skde.fitting.search._problem import FitProblem
from skde.numerics import Floats
from skde.persistence._files import check_version

from ._numbers import FitNumbers
from ._plot import draw
from ._report import as_html, as_text

_FORMAT_VERSION = 1  # of a pickle
# The steps that carry errors through a function, in standard errors and relative to a parameter.
_SHORTEST_STEP, _LONGEST_STEP, _RELATIVE_STEP = 1e-4, 0.05, 0.01


@dataclass(eq=False, repr=False)
class FitResult(FitNumbers):
    """A model fitted to data. Print it for a report.

    Attributes
    ----------
    params, errors : dict
        The value and the standard error of each parameter, by name. The error is 0 for a fixed
        parameter, inf for one that the data do not identify, and NaN if it could not be measured.
    names : list of str
        The parameters, in the order of the model's signature.
    x : ndarray of shape (N,)
        Their values.
    covariance, correlation : ndarray of shape (N, N)
    bounds : ndarray of shape (N, 2)
    success : bool
        The fit converged, and the search has no reason to doubt that it is the best.
    message : str
        That verdict, or the reason.
    residuals : ndarray
        The model less the data, over `sigma`, for the observations that count.
    degrees_of_freedom : int
        Their number, less that of the parameters that they identify.
    chi2, reduced_chi2, aic, bic, r2 : float
        As lmfit defines them. A robust loss has no part in them.
    residuals_are_noise : bool
        False if they show a trend, a wave or outliers. The errors may then be too small.
    nfev : int
        The calls of the model.
    """

    # The user's own objects. From a pickle they are loaded on first use, so that the numbers can be
    # read where the model's module is missing.
    _given: dict[str, Any] | bytes = field(default_factory=dict)

    @classmethod
    def of(
        cls, solution: Solution, settings: Settings, x: Any, raw_x: Any, constraints: Any
    ) -> FitResult:
        """Describe a solution. `x` is what the model got for the user's `raw_x`."""
        problem, model = solution.problem, solution.problem.model
        data, loss = model.data, settings.loss
        with quiet():
            misses = data.counted(
                model.plain_values(solution.point[None], data)[0] - data.y.ravel()
            )
            observed = data.counted(data.y.ravel())
            r2 = 1 - (np.linalg.norm(misses) / np.linalg.norm(observed - observed.mean())) ** 2
            residuals = problem.residuals(solution.point)
        is_time = isinstance(raw_x, np.ndarray) and raw_x.dtype.kind in "mM"
        given = data._asdict() | {
            "x": x.copy() if isinstance(x, np.ndarray) else x,
            "y": data.y.copy(),
            "model": model.f,
            "loss": None if loss is None else (loss.kind, loss.scale),
            "constraints": constraints,
            "time_unit": raw_x.dtype.str if is_time else None,
        }
        return cls(
            names=problem.parameters.names,
            x=solution.x,
            covariance=solution.covariance,
            bounds=problem.parameters.bounds,
            success=solution.converged and not solution.doubts,
            message=solution.message,
            residuals=residuals,
            degrees_of_freedom=int(solution.freedom),
            r2=float(r2),
            residuals_are_noise=solution.is_white,
            absolute_sigma=settings.absolute_sigma,
            nfev=model.calls,
            model_name=getattr(model.f, "__name__", type(model.f).__name__),
            _given=given,
        )

    def predict(self, x: Any = None) -> np.ndarray:
        """Return the fitted curve.

        Parameters
        ----------
        x : array_like or object, optional
            The model's first argument. The default is that of the data.

        Returns
        -------
        ndarray
        """
        return self._curve(self._read_x(x), self.x)

    def band(
        self, x: Any = None, level: float = 0.95, prediction: bool = False, *, sigma: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a confidence band of the curve, point by point, from the covariance.

        Its width is by Student's t, or by the normal distribution with ``absolute_sigma``.

        Parameters
        ----------
        x : array_like or object, optional
            As for `predict`.
        level : float, default 0.95
            The confidence level.
        prediction : bool, default False
            Give the band for a new observation, which adds its scatter.
        sigma : float or array_like, optional
            The standard deviation of those observations, on the scale of the fit's `sigma`. By
            default that is interpolated along `x`.

        Returns
        -------
        low, high : ndarray
            For a complex model, their real and imaginary parts are two bands.
        """
        share, grid = (1 + _read_level(level)) / 2, self._read_x(x)
        curve, variances = self._propagate(lambda p: self._curve(grid, p))
        if prediction:
            sigma = (
                self._sigma_at(grid)
                if sigma is None
                else require_positive(np.asarray(sigma, float))
            )
            variances = variances + self._scatter * np.square(sigma)
        known = self.absolute_sigma
        quantile = (
            special.ndtri(share) if known else special.stdtrit(self.degrees_of_freedom, share)
        )
        reach = _joined(quantile * np.sqrt(variances))
        return curve - reach, curve + reach

    def derive(self, function: Callable[..., Any]) -> tuple[Any, Any]:
        """Return a function of the parameters and its standard error, to first order.

        Parameters
        ----------
        function : callable
            It takes a dict of the parameters, and returns a number or an array.

        Returns
        -------
        value, error : float or ndarray
        """
        value, variances = self._propagate(lambda p: function(dict(zip(self.names, p))))
        error = _joined(np.sqrt(variances))
        return (value.item(), error.item()) if value.ndim == 0 else (value, error)

    def intervals(
        self, level: float = 0.95, *, which: Any = None
    ) -> dict[str, tuple[float, float]]:
        """Return confidence intervals from the profile of the fit, which need not be symmetric.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level; 0.6827 corresponds to one standard error.
        which : str or sequence of str, optional
            The parameters to profile. The default is all.

        Returns
        -------
        dict
            A (low, high) pair for each name. An end that only a bound makes is -inf or inf.
        """
        names = self.names if which is None else [which] if isinstance(which, str) else list(which)
        indices = [position("which", name, self.names) for name in names]
        level, given = _read_level(level), self._loaded
        if self.r2 == 1 and not self.absolute_sigma:  # the only scatter is rounding
            return {name: (self.params[name],) * 2 for name in names}
        parameters = Parameters(self.names, self.bounds, self.x)
        model = Model(given["model"], self._data, parameters)
        model.most_work = math.inf
        problem = FitProblem(model, given["loss"] and Loss(*given["loss"]))
        with quiet():
            profile = Profile(
                lambda x: problem.roots(x[parameters.free]),
                self.x,
                self.bounds,
                self.covariance,
                "absolute residuals" if self.absolute_sigma else "residuals",
                self.degrees_of_freedom,
                FitConstraints(given["constraints"], parameters).items,
            )
            return {name: profile.interval(index, level) for name, index in zip(names, indices)}

    def plot(self, level: float = 0.95) -> Any:
        """Draw the data, the curve with its band, and the residuals. It needs matplotlib.

        With several predictors, the data are drawn against the fitted values.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the band.

        Returns
        -------
        matplotlib.figure.Figure
            Its ``axes`` are those of the curve and of the residuals.
        """
        return draw(self._data, self.predict, self.band, _read_level(level))

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in self.__dataclass_fields__}
        if isinstance(self._given, dict):  # cloudpickle also takes a lambda
            state["_given"] = cloudpickle.dumps(self._given)
        return state | {"version": _FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version("the pickled fit", state.pop("version"), _FORMAT_VERSION)
        vars(self).update(state)

    @cached_property
    def _loaded(self) -> dict[str, Any]:
        return self._given if isinstance(self._given, dict) else pickle.loads(self._given)

    @property
    def _data(self) -> FitData:
        return FitData(*(self._loaded[name] for name in FitData._fields))

    @property
    def _scatter(self) -> float:
        """The variance of a weighted residual."""
        if self.absolute_sigma or not self.degrees_of_freedom:
            return 1.0 if self.absolute_sigma else math.inf
        loss, squares = self._loaded["loss"], self.residuals**2
        terms = squares if loss is None else Loss(*loss)(squares)[0]
        return float(terms.sum() / self.degrees_of_freedom)

    def _read_x(self, x: Any) -> Any:
        if x is None:
            return self._data.x
        if (unit := self._loaded["time_unit"]) and np.asarray(x).dtype.kind in "mM":
            origin, tick = np.array([0, 1]).astype(unit)
            return (np.asarray(x) - origin) / (tick - origin)
        return as_numbers(x) if isinstance(x, list | tuple | np.ndarray | float | int) else x

    def _curve(self, x: Any, p: Floats) -> np.ndarray:
        curve = np.asarray(self._loaded["model"](x, *p))
        return np.full(np.shape(x)[-1:], curve) if curve.ndim == 0 else curve

    def _sigma_at(self, grid: Any) -> Any:
        data = self._data
        sigmas = data.sigmas()
        if (sigmas == sigmas[0]).all():
            return sigmas[0]
        if grid is data.x and data.used is None:
            return sigmas.reshape(data.y.shape)
        if len(predictors := data.predictors()) != 1:
            raise ValueError("the fit's sigma varies, so a prediction band needs sigma at its x")
        order = predictors[0].argsort()
        return np.interp(np.asarray(grid, float), predictors[0][order], sigmas[order])

    def _propagate(self, function: Callable[[Floats], Any]) -> tuple[np.ndarray, Floats]:
        """Return a function's value at the fit, and the variances of its real and imaginary parts.

        The differences are taken along the principal axes of the errors. Along the parameters'
        own, they would have to cancel to many digits where those are strongly correlated.
        """
        value, errors = np.asarray(function(self.x)), np.sqrt(self.covariance.diagonal())
        variances = np.zeros((1 + np.iscomplexobj(value), *value.shape))
        known = np.flatnonzero((errors > 0) & (errors < math.inf))
        lengths, axes = np.linalg.eigh(self.correlation[np.ix_(known, known)])
        with quiet():
            for length, axis in zip(lengths.clip(0), axes.T):
                direction = np.zeros(len(self.x))
                direction[known] = math.sqrt(length) * axis * errors[known]
                variances += _parts(self._slope(function, direction), len(variances)) ** 2
            for index in np.flatnonzero(~np.isfinite(errors)):
                direction = np.eye(len(self.x))[index] * (abs(self.x[index]) or 1.0)
                depends = _parts(self._slope(function, direction), len(variances)) != 0
                variances += np.where(depends, errors[index], 0.0)
        return value, variances

    def _slope(self, function: Callable[[Floats], Any], direction: Floats) -> np.ndarray:
        """Return a central difference, or a one-sided one if the other side is out of bounds."""
        relative = np.fmin.reduce(_RELATIVE_STEP * np.abs(self.x / direction), initial=math.inf)
        steps = min(max(relative, _SHORTEST_STEP), _LONGEST_STEP) * np.array([1.0, -1.0])
        points = self.x + steps[:, None] * direction
        inside = ((self.bounds[:, 0] <= points) & (points <= self.bounds[:, 1])).all(axis=1)
        steps = steps * inside if inside.any() else steps
        ahead, behind = (np.asarray(function(self.x + step * direction)) for step in steps)
        return np.asarray((ahead - behind) / (steps[0] - steps[1]))


def _parts(values: np.ndarray, count: int) -> Floats:
    return np.array([values.real, values.imag][:count])


def _joined(parts: Floats) -> np.ndarray:
    return np.asarray(parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1])


def _read_level(level: Any) -> float:
    if not 0 < real_number("level", level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}")
    return float(level)
