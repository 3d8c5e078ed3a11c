"""Runs solvers on problems, counting all of them alike."""
