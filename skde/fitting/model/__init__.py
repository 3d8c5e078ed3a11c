"""The model, its parameters and its data, as a fit reads and calls them."""
