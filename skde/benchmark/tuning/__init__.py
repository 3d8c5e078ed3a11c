"""Hyperparameter tuning as a benchmark."""
