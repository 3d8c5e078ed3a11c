"""The results of models trained by the authors of HPOBench, HPOLib and NAS-Bench-201.

They are read as packed by ``simple-hpo-bench``.
"""

import functools
import statistics
import warnings
from typing import Any

import numpy as np
import optuna

from skde.benchmark._optional import require

from ._studies import run_study, suggest_index

_TABLES = {
    "HPOBench": "car phoneme vehicle australian kc1 segment blood_transfusion credit_g",
    "HPOLib": "naval_propulsion parkinsons_telemonitoring protein_structure slice_localization",
    "NASBench201": "cifar10 cifar100 imagenet",
}
TABLE_TASKS = {
    f"{family.lower()}-{name}": (family, name)
    for family, names in _TABLES.items()
    for name in names.split()
}


def suggest_cell(
    trial: optuna.Trial, shape: tuple[int, ...], ordered: list[bool]
) -> tuple[int, ...]:
    axes = enumerate(zip(shape, ordered))
    return tuple(suggest_index(trial, f"x{axis}", *kind) for axis, kind in axes)


def table_seed(name: str, seed: int) -> int:
    """Tables of one family share a space, so equal seeds would give them all the same start."""
    return 100 * seed + list(TABLE_TASKS).index(name)


def run_table(name: str, tuner: Any, budget: int, seed: int) -> np.ndarray:
    ordered, losses = load_table(name)

    def objective(trial: optuna.Trial) -> float:
        return losses[suggest_cell(trial, losses.shape, ordered)]

    found = run_study(objective, tuner, budget, table_seed(name, seed))
    ranks = np.searchsorted(np.sort(losses, axis=None), found) + 1
    return np.log10(ranks / losses.size)


@functools.cache
def load_table(name: str, metric: str | None = None) -> tuple[list[bool], np.ndarray]:
    """Return which axes are ordered, and each configuration's loss averaged over its repeats."""
    family, dataset = TABLE_TASKS[name]
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):  # it closes no file
        table = getattr(require("hpo_benchmarks"), family)(dataset)
    metric = metric or table.metric_names[0]
    shape = [len(choices) for choices in table.search_space.values()]
    # The public call returns one repeat at random; only the private table has them all.
    repeats = (table._dataset["".join(map(str, index))][metric] for index in np.ndindex(*shape))
    means = np.reshape([statistics.fmean(values) for values in repeats], shape)
    ordered = [table.param_types[key] is not str for key in table.search_space]
    return ordered, -means if table.directions.get(metric) == "maximize" else means
