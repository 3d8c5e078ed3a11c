"""The standard strategies that new ones are compared with."""

from ._jde import JDE

__all__ = ["JDE"]
