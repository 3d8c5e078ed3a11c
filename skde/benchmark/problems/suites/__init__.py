"""The test functions, one family to a file."""
