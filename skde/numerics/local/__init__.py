"""Local descents on finite differences: quasi-Newton, SQP and Levenberg-Marquardt. Private."""
