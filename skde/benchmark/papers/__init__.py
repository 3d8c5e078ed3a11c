"""The experiments of the five papers, beside their printed figures."""
