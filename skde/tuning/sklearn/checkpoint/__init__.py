"""The file in which a search keeps its finished candidates."""
