"""The strategy for costly objectives and small budgets, and the default of the tuning faces."""

from ._strategy import Screened

__all__ = ["Screened"]
