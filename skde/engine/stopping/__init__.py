"""The rules that judge whether a population has converged, for a strategy's own verdict."""

from ._monitor import Monitor, Precision, resolution

__all__ = ["Monitor", "Precision", "resolution"]
