"""Imports of packages that only an extra installs."""

import importlib
from types import ModuleType

import numpy as np


def require(module: str, extra: str = "benchmark") -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        with np.printoptions():  # importing fcmaes changes how NumPy prints
            return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{package} is needed for this and cannot be imported ({error}). "
            f'In a clone of skde, run: pip install ".[{extra}]"'
        ) from error
