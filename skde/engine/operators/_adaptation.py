"""Forwards to `skde.engine.operators`."""

from . import DonorArchive as Archive
from . import cauchy_factors, lehmer_mean, normal_rates

__all__ = ["Archive", "cauchy_factors", "lehmer_mean", "normal_rates"]
