"""How evaluated points are compared, and which of them a search recommends."""

from ._pareto import ParetoSelection
from ._scalar import Selection

__all__ = ["ParetoSelection", "Selection"]
