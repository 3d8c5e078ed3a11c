"""The rules that judge whether a population has converged."""
