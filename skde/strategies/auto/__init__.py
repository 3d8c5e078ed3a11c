"""The default strategy: a few searches, one scheduler and one verdict. Start at `_strategy`."""

from ._strategy import Auto

__all__ = ["Auto"]
