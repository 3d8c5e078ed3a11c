"""The polish that ends a run."""
