"""Tuning a table's loss and its cost together."""

from typing import Any

import moocore
import numpy as np
from scipy.stats import rankdata

from skde.engine._checks import one_of
from skde.numerics import Floats

from ._studies import optimize_study
from ._tables import TABLE_TASKS, load_table, suggest_cell, table_seed


def tune_tradeoff(table: str, tuner: Any = "auto", *, budget: int = 200, seed: int = 0) -> Floats:
    """Run one Optuna study of loss against training time, or latency for NAS-Bench-201.

    The study sees the raw values. They are judged as the logarithms of their ranks in the table.

    Parameters
    ----------
    table : str
        One of the tuning tables, such as "hpobench-car".
    tuner : str or Strategy, default "auto"
        "tpe", "gp", "random", or a strategy for `DESampler`.
    budget : int, default 200
        The number of trials.
    seed : int, default 0
        Picks the sampler's draws.

    Returns
    -------
    ndarray of shape (budget,)
        The hypervolume after each trial, as a share of the whole table's.
    """
    ordered, losses = load_table(one_of("table", table, tuple(TABLE_TASKS)))
    _, costs = load_table(table, "latency" if table.startswith("nasbench") else "train_time")
    cells = []

    def objective(trial: Any) -> tuple[float, float]:
        cell = suggest_cell(trial, losses.shape, ordered)
        cells.append(np.ravel_multi_index(cell, losses.shape))
        return losses[cell], costs[cell]

    optimize_study(objective, tuner, budget, table_seed(table, seed), objectives=2)
    ranks = np.column_stack([rankdata(values, "min", axis=None) for values in (losses, costs)])
    unit = np.log(ranks) / np.log(losses.size)
    volumes = [moocore.hypervolume(unit[cells[: n + 1]], ref=[1, 1]) for n in range(budget)]
    return np.array(volumes) / moocore.hypervolume(unit, ref=[1, 1])
