"""Fits of a model to data: one global search behind `curve_fit`, `fit` and `fit_many`."""

from ._curve_fit import curve_fit
from ._fit import fit
from ._many import ManyFits, fit_many
from .result._result import FitResult

__all__ = ["FitResult", "ManyFits", "curve_fit", "fit", "fit_many"]
