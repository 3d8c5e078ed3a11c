"""The numbers of a fit, and the statistics that follow from them without its model."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from skde.numerics import Floats


@dataclass(eq=False, repr=False)
class FitNumbers:
    """The plain part of a `FitResult`, which describes each attribute."""

    names: list[str]
    x: Floats
    covariance: Floats
    bounds: Floats
    success: bool
    message: str
    residuals: Floats
    degrees_of_freedom: int
    r2: float
    residuals_are_noise: bool
    absolute_sigma: bool
    nfev: int
    model_name: str

    @property
    def params(self) -> dict[str, float]:
        return dict(zip(self.names, self.x.tolist()))

    @property
    def errors(self) -> dict[str, float]:
        return dict(zip(self.names, np.sqrt(self.covariance.diagonal()).tolist()))

    @property
    @np.errstate(all="ignore")
    def correlation(self) -> Floats:
        errors = np.sqrt(self.covariance.diagonal())
        return np.asarray(self.covariance / errors / errors[:, None])

    @property
    def chi2(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def reduced_chi2(self) -> float:
        return self.chi2 / self.degrees_of_freedom if self.degrees_of_freedom else math.nan

    @property
    def aic(self) -> float:
        return self._criterion(2)

    @property
    def bic(self) -> float:
        return self._criterion(math.log(len(self.residuals)))

    def _criterion(self, price: float) -> float:
        count = len(self.residuals)
        fit = count * math.log(self.chi2 / count) if self.chi2 else -math.inf
        return fit + price * (count - self.degrees_of_freedom)
