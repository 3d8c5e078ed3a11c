"""Hyperparameter tuning as a benchmark."""

from ._halving import compare_halving

__all__ = ["compare_halving"]
