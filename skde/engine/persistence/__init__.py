"""A search's state as plain data. `skde.persistence` has the files that hold it."""
