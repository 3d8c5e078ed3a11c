"""The ``settings`` of a run: facts, as JSON, that another run must share to stand in for it.

Only the facts that both sides state are compared, so a later release may add some.
"""

import reprlib
from typing import Any

import numpy as np

Facts = dict[str, Any]

# These are outputs of the user's functions, whose last digits may differ between machines.
CONSTRAINT_SAMPLES, NOISE_SAMPLES = "constraint functions", "noise"
RELEASED_SOLVER = "solver as first stored"


def changes(old: Facts, new: Facts) -> list[str]:
    """Describe each fact that differs."""
    return [
        _change(name, old[name], value)
        for name, value in new.items()
        if name in old and not _same(name, old[name], value)
    ]


def _same(name: str, old: Any, new: Any) -> bool:
    if name in (CONSTRAINT_SAMPLES, NOISE_SAMPLES) and len(old) == len(new):
        return np.allclose(old, new, rtol=1e-9, atol=0)
    return old == new


def _change(name: str, old: Any, new: Any) -> str:
    if name in ("solver", RELEASED_SOLVER):  # of its many arguments, name those that differ
        before, after = old.split(", "), new.split(", ")
        if len(before) == len(after):
            differing = [pair for pair in zip(before, after) if pair[0] != pair[1]]
            old, new = (", ".join(parts) for parts in zip(*differing))
        return f"solver {old}, not {new}"
    if name in (CONSTRAINT_SAMPLES, NOISE_SAMPLES) or "sha256:" in f"{old}{new}":
        return f"other {name}"
    return f"{name} {reprlib.repr(old)}, not {reprlib.repr(new)}"
