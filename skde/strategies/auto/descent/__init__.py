"""Local descents on finite differences."""
