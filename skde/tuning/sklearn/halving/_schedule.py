"""The candidates and resources of each round, which are those of ``HalvingRandomSearchCV``."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array

from skde.tuning.sklearn._host import HostFit

SAMPLES = "n_samples"


@dataclass(frozen=True)
class HalvingSchedule:
    """Each field is the fitted attribute of that name, for a space that never runs out."""

    n_candidates: list[int]
    n_resources: list[int]
    min_resources: int
    max_resources: int
    n_required_iterations: int
    n_possible_iterations: int


def read_schedule(
    search: Any, branches: list[Mapping[str, Any]], host: HostFit, n_splits: int
) -> HalvingSchedule:
    """Read the arguments of a halving search."""
    _check_resource(search, branches)
    factor, (least, most) = search.factor, _resource_range(search, host, n_splits)
    count = most // least if search.n_candidates == "exhaust" else search.n_candidates
    count = min(count, _grid_size(branches))
    required = 1 + math.floor(math.log(count, factor))
    if search.min_resources == "exhaust":
        least = max(least, most // factor ** (required - 1))
    possible = 1 + math.floor(math.log(most // least, factor))
    rounds = required if search.aggressive_elimination else min(required, possible)
    # Aggressive elimination stays at the fewest resources until the rest of the rounds can grow.
    waiting = required - possible if search.aggressive_elimination else 0
    resources = [min(int(factor ** max(0, n - waiting) * least), most) for n in range(rounds)]
    if search.resource == SAMPLES and resources[-1] > host.n_samples:
        raise ValueError(f"max_resources is {most}, but there are only {host.n_samples} samples.")
    counts = [count]
    for _ in resources[1:]:
        counts.append(math.ceil(counts[-1] / factor))
    return HalvingSchedule(counts, resources, least, most, required, possible)


def _check_resource(search: Any, branches: list[Mapping[str, Any]]) -> None:
    resource = search.resource
    if search.min_resources == search.n_candidates == "exhaust":
        raise ValueError("n_candidates and min_resources cannot be both set to 'exhaust'.")
    if resource == SAMPLES:
        return
    if resource not in search.estimator.get_params():
        raise ValueError(
            f"Cannot use resource={resource} which is not supported by estimator "
            f"{type(search.estimator).__name__}"
        )
    if search.max_resources == "auto":
        raise ValueError("resource can only be 'n_samples' when max_resources='auto'")
    if any(resource in branch for branch in branches):
        raise ValueError(
            f"Cannot use parameter {resource} as the resource since it is part of the searched "
            "parameters."
        )


def _resource_range(search: Any, host: HostFit, n_splits: int) -> tuple[int, int]:
    least = search.min_resources
    if isinstance(least, str):
        least = 2 * n_splits * _count_classes(search, host) if search.resource == SAMPLES else 1
    most = host.n_samples if search.max_resources == "auto" else search.max_resources
    if least > most:
        raise ValueError(f"min_resources_={least} is greater than max_resources_={most}.")
    return least, most


def _count_classes(search: Any, host: HostFit) -> int:
    if not is_classifier(search.estimator):
        return 1
    if host.y is None:
        raise ValueError("A classifier requires y to be passed, but the target y is None.")
    labels = check_array(host.y, ensure_2d=False, dtype=None, input_name="y")
    check_classification_targets(labels)
    return len(np.unique(labels))


def _grid_size(branches: list[Mapping[str, Any]]) -> Any:
    """Return the number of candidates if the space has nothing but lists, and otherwise inf."""
    sources = [source for branch in branches for source in branch.values()]
    if not all(hasattr(source, "__len__") and not hasattr(source, "rvs") for source in sources):
        return math.inf
    return sum(math.prod(map(len, branch.values())) for branch in branches)
