"""The Optuna face."""
