"""What is searched, and what has been evaluated there."""

from ._archive import Archive
from ._box import Box
from ._mixed import Condition, MixedBox, Point, point_key
from ._sampling import sample
from ._variables import Choice, Permutation, Range, Variable, is_number, same_value

__all__ = [
    "Archive",
    "Box",
    "Choice",
    "Condition",
    "MixedBox",
    "Permutation",
    "Point",
    "Range",
    "Variable",
    "is_number",
    "point_key",
    "same_value",
    "sample",
]
