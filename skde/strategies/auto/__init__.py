"""The default strategy: a controller, and one file for each of its parts."""

from ._strategy import Auto

__all__ = ["Auto"]
