"""What `auto` runs on a noisy objective."""

from ._strategy import NoisySearch

__all__ = ["NoisySearch"]
