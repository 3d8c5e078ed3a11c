"""The versions of ``runs.csv``, and the steps that bring a row from each to the next."""

import json
from collections.abc import Callable
from typing import Any

from ._settings import RELEASED_SOLVER

FORMAT = 2

# In a row of an earlier version these take the defaults of `Record`.
_ADDED_COLUMNS = {2: ("kind", "objectives", "reported_value", "lucky", "returned_value", "front")}


def _to_version_2(fields: dict[str, Any]) -> dict[str, Any]:
    """The solver was its ``repr``. No problem could be spoiled, or return more than a value."""
    settings = json.loads(fields["settings"])
    if "solver" in settings:
        settings[RELEASED_SOLVER] = settings.pop("solver")
    if "bounds" in settings:
        settings |= {"spoil": None, "residuals": False, "reference": None, "returned": False}
    return fields | {"settings": json.dumps(settings)}


_STEPS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {2: _to_version_2}


def columns_added_since(version: int) -> set[str]:
    return {name for added, names in _ADDED_COLUMNS.items() if added > version for name in names}


def migrate(fields: dict[str, Any], version: int) -> dict[str, Any]:
    """Return the fields of a row of `version` as they are today."""
    for target, step in _STEPS.items():
        if target > version:
            fields = step(fields)
    return fields
