"""Forwards to `skde.strategies.pareto`."""

from skde.strategies.pareto import FrontSearch

__all__ = ["FrontSearch"]
