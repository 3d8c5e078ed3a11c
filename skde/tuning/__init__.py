"""Hyperparameter tuning: a face each for scikit-learn and Optuna, and what they share."""
