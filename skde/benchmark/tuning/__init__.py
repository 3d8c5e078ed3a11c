"""Hyperparameter tuning as a benchmark."""

from ._halving import compare_halving
from ._models import compare_models
from ._spaces import tune_space
from ._tables import tune_tradeoff

__all__ = ["compare_halving", "compare_models", "tune_space", "tune_tradeoff"]
