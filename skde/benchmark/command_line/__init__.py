"""``python -m skde.benchmark``."""
