"""Moved to `skde.persistence`."""

from skde.persistence._files import blaming, prepare_to_write, read_path  # noqa: F401
from skde.persistence._npz import read_state, write_state  # noqa: F401
