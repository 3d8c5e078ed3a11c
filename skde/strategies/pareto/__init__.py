"""What `auto` runs when there are several objectives."""

from ._strategy import FrontSearch

__all__ = ["FrontSearch"]
