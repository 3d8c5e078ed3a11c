"""Moved to `skde.persistence`."""

from skde.persistence._files import locked  # noqa: F401
