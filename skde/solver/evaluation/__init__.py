"""Calls to the user's functions."""
