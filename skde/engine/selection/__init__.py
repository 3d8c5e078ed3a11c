"""How evaluated points are compared, and which of them a search recommends."""

from skde.engine._run import Selection

from ._pareto import ParetoSelection

__all__ = ["ParetoSelection", "Selection"]
