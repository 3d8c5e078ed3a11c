"""SciPy's own local fit, which checks its arguments and makes sure that no answer is worse."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import curve_fit

from skde.numerics import Floats

from .search._best import Found
from .search._problem import FitProblem

_ALWAYS_ALLOWED = 200  # calls for the local fit, though they leave none for the search


class _Ended(Exception):
    """The model has failed, or the calls have run out."""


class _Residuals:
    """The function that SciPy fits to zeros. It notes the `best` point, in case SciPy gives up."""

    def __init__(self, problem: FitProblem, start: Floats) -> None:
        self._problem, self.best, self.called = (
            problem,
            Found(start, math.inf, converged=False),
            False,
        )

    def at(self, _: None, *p: Any) -> Any:
        point, model, self.called = np.array(p), self._problem.model, True
        if point.dtype.kind == "c":  # for jac="cs"
            model.calls += 1
            values = np.asarray(model.f(model.data.x, *model.parameters.in_full(point)))
            return model.data.weighted((values - model.data.y).ravel())
        residuals = self._problem.residuals(point)
        if (cost := self._problem.cost(residuals)) < self.best.cost:
            self.best = Found(point, cost, converged=False)
        if model.exhausted or self.best.cost == math.inf:
            raise _Ended
        return residuals


class ScipyFitter:
    """Runs ``scipy.optimize.curve_fit`` on the free parameters, with the caller's `options`."""

    def __init__(self, jac: Any, options: dict[str, Any], full_output: bool) -> None:
        self._jac, self._options, self._full_output = jac, options, full_output
        self._described: tuple[Floats, dict[str, Any]] = np.empty(0), {}

    def first_fit(self, problem: FitProblem, searches: bool) -> Found:
        """Fit from the guess. If a search follows, leave it a part of a limited number of calls."""
        model, most = problem.model, problem.model.most_calls
        if self._counts_differences(problem):
            with model.within(max(most / 2, _ALWAYS_ALLOWED) if searches else most):
                return self._fit(problem, problem.parameters.start)
        model.most_calls = math.inf  # SciPy keeps to the limit by its own way of counting
        try:
            return self._fit(problem, problem.parameters.start)
        finally:
            model.most_calls = most

    def infodict(self, problem: FitProblem, point: Floats) -> dict[str, Any]:
        """Return SciPy's description of the fit at a point."""
        if np.array_equal(point, self._described[0]):
            return self._described[1]
        residuals = problem.residuals(point)
        if len(point):
            self._fit(problem, point)  # for MINPACK's own entries
        return self._described[1] | {"fvec": residuals}

    def _counts_differences(self, problem: FitProblem) -> bool:
        """Tell whether SciPy's limit counts the calls for derivatives, as only MINPACK's does."""
        bounded = np.isfinite([problem.parameters.lower, problem.parameters.upper]).any()
        return (self._options["method"] or ("trf" if bounded else "lm")) == "lm"

    def _fit(self, problem: FitProblem, start: Floats) -> Found:
        parameters, residuals = problem.parameters, _Residuals(problem, start)
        options = self._options | {"bounds": (parameters.lower, parameters.upper)}
        for name in ("x_scale", "diff_step", "diag"):  # those with an entry for each parameter
            if np.shape(options.get(name, 0)) == parameters.free.shape:
                options[name] = np.asarray(options[name])[parameters.free]
        options["jac"] = self._weighted(self._jac, problem) if callable(self._jac) else self._jac
        zeros = np.broadcast_to(0.0, problem.target.shape)
        try:
            point, covariance, infodict, *_ = curve_fit(
                residuals.at, None, zeros, start, full_output=True, check_finite=False, **options
            )
        except (_Ended, ArithmeticError, RuntimeError, ValueError):
            if not residuals.called:  # the arguments are at fault
                raise
            return residuals.best
        if not (cost := problem.cost(infodict["fvec"])) < math.inf:
            return residuals.best
        if self._full_output:
            self._described = point, infodict
        return Found(point, cost, converged=True, covariance=covariance)

    def _weighted(self, jac: Callable[..., Any], problem: FitProblem) -> Callable[..., Floats]:
        data, parameters = problem.model.data, problem.parameters
        by_rows = bool(self._options.get("col_deriv"))

        def weighted(_: None, *p: float) -> Floats:
            slopes, count = jac(data.x, *parameters.in_full(np.array(p))), len(parameters.names)
            rows = np.reshape(slopes, (count, -1)) if by_rows else np.reshape(slopes, (-1, count)).T
            rows = data.weighted(rows[parameters.free])
            return rows if by_rows else rows.T

        return weighted
