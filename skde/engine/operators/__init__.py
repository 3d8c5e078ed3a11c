"""The steps of differential evolution, on whole arrays."""
