"""Successive halving: many candidates with few resources, then fewer with more."""
