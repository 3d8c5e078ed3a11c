"""The global search of a fit, from its starts to the plain one of its best minima."""
