"""The records of runs, their file, and the tables made from them."""
