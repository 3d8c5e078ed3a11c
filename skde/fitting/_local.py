"""`curve_fit` outside the search: SciPy's local fit, the choice of a minimum, its covariance."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning, curve_fit

from skde.numerics import Floats
from skde.numerics.covariance import measure_covariance, remarks_on

from ._data import FitData, misfit

_SAME_COVARIANCE = 1e-4  # in units of the standard errors
_TIE = 1e-7  # sums of squares within this share are the same; SciPy stops at 1.5e-8
_EXACT, _EXACT_TIE = 1e-12, 1e-8  # residuals of an exact fit, and of a tie, over the data's norm
_EQUAL, _NEARLY_AS_GOOD = 0.01, 4.0  # in chi-square: a tenth of a standard error, and two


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
            covariance, freedom = measure_covariance(
                self.residuals, p, *limits.T, self.absolute_sigma
            )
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


class Candidates:
    """The minima of the search and of SciPy's fit, with their sums of squares, the best first."""

    def __init__(self, model: LocalModel, found: OptimizeResult, local: ScipyFit | None) -> None:
        self._model, self._errors = model, np.nan_to_num(np.sqrt(found.covariance.diagonal()))
        self._scipys = None if local is None else local.popt
        self._scipys_value = np.inf if local is None else _squares(model.residuals(local.popt))
        fits = [] if local is None else [(self._scipys_value, local.popt)]
        self._fits = sorted([*fits, *zip(found.minima.fun, found.minima.x)], key=lambda fit: fit[0])
        self._least = least = self._fits[0][0]
        signal = _squares(model.data.weighted(model.data.y.ravel()))
        self._tie = _EXACT_TIE**2 * signal if least <= _EXACT**2 * signal else _TIE * least
        # The rise in the sum of squares at one standard error.
        variance = least / (found.fit["degrees_of_freedom"] or 1)
        self._unit = 1.0 if model.absolute_sigma else max(variance, self._tie)

    def nearest_best(self, guess: Floats) -> Floats:
        """Return the nearest of the fits that the data cannot tell from the best."""
        most = min(self._least + _EQUAL * self._unit, self._scipys_value) + self._tie
        equal = [(value, p) for value, p in self._fits if value <= most]
        scale = np.where(guess != 0, np.abs(guess), np.abs([p for _, p in equal]).max(axis=0))
        distances = [_squares((p - guess) / np.where(scale > 0, scale, 1.0)) for _, p in equal]
        nearest = equal[int(np.argmin(distances))][1]
        # That minimum may have been reached several times. SciPy's digits are kept if they will do.
        same = [(value, p) for value, p in equal if not _differ(p, nearest, self._errors)]
        tied = [p for value, p in same if value <= same[0][0] + self._tie]
        return max(tied, key=lambda p: p is self._scipys)

    def rival(self, p: Floats, covariance: Floats) -> Floats | None:
        """Return a fit that is nearly as good, with other parameters and another curve."""
        most, errors = self._least + _NEARLY_AS_GOOD * self._unit, np.sqrt(covariance.diagonal())
        others = [q for value, q in self._fits if value <= most and _differ(q, p, 2 * errors)]
        own = self._model.residuals(p) if others else p
        for other in others:
            theirs = self._model.residuals(other)
            # Within one valley, or with components swapped, the rise is the whole difference.
            rise = abs(_squares(theirs) - _squares(own))
            if abs(_squares(theirs - own) - rise) > 0.1 * self._unit + self._tie:
                return other
        return None


def _differ(first: Floats, second: Floats, errors: Floats) -> bool:
    return bool((np.abs(first - second) - 1e-6 * np.abs(second) > errors).any())


@np.errstate(over="ignore")
def _squares(residuals: Floats) -> float:
    return float(residuals @ residuals)
