"""Attempts: each starts afresh and passes through searches until it has found a minimum."""
