"""Fits: the drop-in for SciPy's ``curve_fit``, and intervals from the profile of a fit."""
