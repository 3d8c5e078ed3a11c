"""Which fit `curve_fit` returns, of the minima that the search and SciPy have reached."""

from __future__ import annotations

import numpy as np
from scipy.optimize import OptimizeResult

from skde.numerics import Floats

from ._local import LocalModel, ScipyFit

_TIE = 1e-7  # sums of squares within this share are the same; SciPy stops at 1.5e-8
_EXACT, _EXACT_TIE = 1e-12, 1e-8  # of the data's norm: residuals of an exact fit, and of its equal
_EQUAL, _NEARLY_AS_GOOD = 0.01, 4.0  # in chi-square: a tenth of a standard error, and two


class Candidates:
    """Those minima with their sums of squares, the best first."""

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
