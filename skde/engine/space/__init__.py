"""What is searched, and what has been evaluated there."""

from ._archive import Archive
from ._box import Box
from ._sampling import sample

__all__ = ["Archive", "Box", "sample"]
