"""What `curve_fit` does with the model outside the search: SciPy's fit, and the covariance."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning, curve_fit

from skde.engine.selection._least_squares import remarks_on
from skde.numerics import Floats
from skde.numerics._jacobian import MeasuredJacobian

from ._data import FitData, misfit

_SAME_COVARIANCE = 1e-4  # in units of the standard errors


class ScipyFit(NamedTuple):
    popt: Floats
    pcov: Floats
    infodict: dict[str, Any]


class LocalModel:
    """Calls the model in this process, and counts the `calls`. `options` are for SciPy.

    Attributes
    ----------
    args : tuple
        The arguments of `misfit` after the parameters.
    """

    def __init__(
        self, f: Callable[..., Any], data: FitData, jac: Any, options: dict[str, Any]
    ) -> None:
        self.data, self.absolute_sigma, self.calls = data, options["absolute_sigma"], 0
        self._f, self._jac = f, jac
        self._options = options | {"jac": self._weighted_jac if callable(jac) else jac}
        self._robust = options.get("loss", "linear") != "linear"
        loss = (options["loss"], options.get("f_scale", 1.0)) if self._robust else ()
        self.args: tuple[Any, ...] = (f, data, *loss)
        self._last: tuple[Floats, Floats] = (np.empty(0), np.empty(0))

    def fit(self, start: Floats) -> ScipyFit | None:
        """Return SciPy's fit from `start`, or None if that fails."""
        zeros = np.zeros(len(self.data.weighted(self.data.y.ravel())))
        quiet = warnings.catch_warnings(action="ignore", category=OptimizeWarning)
        try:
            with quiet, np.errstate(all="ignore"):
                fit = curve_fit(self._misfit, None, zeros, start, full_output=True, **self._options)
        except (ArithmeticError, RuntimeError, ValueError):
            if not self.calls:  # the arguments are at fault, or the model cannot run at all
                raise
            return None
        return ScipyFit(*fit[:3]) if np.isfinite(fit[2]["fvec"]).all() else None

    def residuals(self, p: Floats) -> Floats:
        """Return what the search sees at `p`, or one NaN if the model fails there."""
        if not np.array_equal(p, self._last[0]):  # as in SciPy, no call repeats the last
            self.calls += 1
            try:
                self._last = p, misfit(p, *self.args)
            except Exception:
                self._last = p, np.array([np.nan])
        return self._last[1]

    def covariance(
        self, p: Floats, limits: Floats, found: OptimizeResult, scipys: ScipyFit | None
    ) -> tuple[Floats, list[str]]:
        """Return the covariance at `p`, and why it may lack numbers.

        `found` is the result of the search, and `scipys` is SciPy's fit if that ended at `p`.
        """
        if self._robust:  # SciPy has its own way to weight the Jacobian by a loss
            scipys = scipys or self.fit(p)
            return np.full((len(p), len(p)), np.inf) if scipys is None else scipys.pcov, []
        covariance, freedom = found.covariance, found.fit["degrees_of_freedom"]
        if not np.array_equal(p, found.x):
            jacobian = MeasuredJacobian.at(p, *limits.T)
            while not jacobian.done:
                points = jacobian.points()
                jacobian.add(points, np.array(np.broadcast_arrays(*map(self.residuals, points))))
            covariance, freedom = jacobian.covariance(self.absolute_sigma)
        if scipys is not None and _agree(scipys.pcov, covariance):
            return scipys.pcov, []  # a program that was right keeps its digits
        labels = np.array([f"p[{index}]" for index in range(len(p))])
        return covariance, remarks_on(labels, covariance, freedom == 0 and not self.absolute_sigma)

    def _misfit(self, _: None, *p: float) -> Floats:
        residuals = misfit(np.array(p), self._f, self.data)
        self.calls += 1
        return residuals

    def _weighted_jac(self, _: None, *p: float) -> Floats:
        return self.data.weighted(np.reshape(self._jac(self.data.x, *p), (-1, len(p))))


@np.errstate(all="ignore")
def _agree(theirs: Floats, ours: Floats) -> bool:
    errors = np.sqrt(ours.diagonal())
    return bool((np.abs(theirs - ours) / errors / errors[:, None] <= _SAME_COVARIANCE).all())
